//! Asking the servers of one zone one question, until one of them gives a usable response.

use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use rand::RngExt;

use super::addresses::Addresses;
use super::delegation::{Cut, Referral};
use super::fault::Cause;
use super::plan::Plan;
use super::query::{Form, Sent};
use super::quota::Permit;
use super::reading::Reading;
use super::servers::Dialect;
use super::walk::Walk;
use super::{Event, Fault, MAX_OPEN, Request};
use crate::dns::{Fetched, Key};
use crate::util::time::Time;

/// A connection takes another round trip, and may have to repeat its first packet.
const TCP_TIMEOUT: Duration = Duration::from_millis(1_500);
/// How long late responses are waited for when there is nothing left to try.
const LINGER: Duration = Duration::from_millis(700);

pub(super) enum Answered {
    Answer(Fetched),
    Referral(Referral),
    /// The servers have failed, and the parent now names these, or has no such zone.
    Moved(Option<Cut>),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Asking {
    Whole,
    /// The name has been shortened. The first error ends the exchange, since it may be the short name
    /// that the server cannot cope with.
    Minimised,
    Priming,
}

pub(super) struct Exchange<'a> {
    pub cut: &'a Cut,
    pub question: &'a Key,
    pub asking: Asking,
    pub addresses: Addresses,
    /// The queries to which a response is still welcome. The last is the one that is being timed.
    pub open: Vec<Sent>,
    pub repeat: Option<Form>,
    /// The latest response of a low rank, and the number of such responses.
    pub poor: Option<(Form, Reading, usize)>,
    pub timeouts: usize,
    /// When the first query that timed out was sent.
    pub silent_since: Option<Time>,
    pub is_brief: bool,
    pub fault: Option<Fault>,
}

impl Walk {
    pub fn ask<'a>(
        &'a mut self,
        cut: &'a Cut,
        question: &'a Key,
        asking: Asking,
    ) -> BoxFuture<'a, Result<Answered, Fault>> {
        async move {
            let memory = &self.recursor.memory;
            let fetches = self.recursor.settings.max_fetches;
            let Some(permit) = Permit::take(memory, self.now(), &cut.zone, fetches) else {
                memory.health.lock().counts.over_zone_limit += 1;
                return Err(Fault::new(&cut.zone, Cause::Busy));
            };
            let mut exchange = Exchange {
                cut,
                question,
                asking,
                addresses: self.addresses_of(cut, question.rtype()),
                open: Vec::new(),
                repeat: None,
                poor: None,
                timeouts: 0,
                silent_since: None,
                is_brief: permit.is_brief,
                fault: None,
            };
            let result = self.run_exchange(&mut exchange).await;
            self.cancel_all(&mut exchange);
            match &result {
                Ok(_) => {
                    permit.note_answer(self.now());
                    self.note_progress();
                }
                Err(fault) => self.note_failure(&exchange, fault),
            }
            result
        }
        .boxed()
    }

    async fn run_exchange(&mut self, exchange: &mut Exchange<'_>) -> Result<Answered, Fault> {
        let zone = &exchange.cut.zone;
        loop {
            let (form, tries) = match self.plan(exchange).await? {
                Plan::Send(form, tries) => (form, tries),
                Plan::Stop => {
                    if let Some(result) = self.linger(exchange).await {
                        return result;
                    }
                    // A late response may call for the query to be repeated in another form.
                    if exchange.repeat.is_some() {
                        continue;
                    }
                    break;
                }
                Plan::AskParent => {
                    self.cancel_all(exchange);
                    match self.find_move(exchange.cut).await {
                        Some(moved) => return Ok(moved),
                        None => continue,
                    }
                }
            };
            let until = self.send(exchange, form, tries).map_err(|cause| {
                // Servers that have used up the time say more than the time does.
                let earlier = exchange.fault.clone().filter(|_| cause == Cause::OutOfTime);
                earlier.filter(|_| self.lookups.is_empty()).unwrap_or(Fault::new(zone, cause))
            })?;
            if let Some(result) = self.listen(exchange, until, true).await {
                return result;
            }
        }
        self.cancel_all(exchange);
        // After a shortened name, the servers are still to get the whole one.
        if (exchange.asking == Asking::Whole || exchange.addresses.candidates.is_empty())
            && let Some(moved) = self.find_move(exchange.cut).await
        {
            return Ok(moved);
        }
        if let Some((form, Reading::Empty(fetched), _)) = exchange.poor.take() {
            return Ok(self.accept(exchange, form, fetched));
        }
        let cause = match &exchange.addresses {
            all if !all.candidates.is_empty() => Cause::Silent,
            all if all.has_left_names() => Cause::DeletedNames,
            all if all.has_unusable => Cause::LocalAddress,
            _ => Cause::NoAddress,
        };
        Err(exchange.fault.take().unwrap_or(Fault::new(zone, cause)))
    }

    /// Sends a query, and returns the time at which it counts as lost.
    fn send(&mut self, exchange: &mut Exchange, form: Form, tries: u8) -> Result<Time, Cause> {
        let now = self.now();
        if self.timeouts_left == Some(0) {
            return Err(Cause::Slow);
        }
        self.job.spend_query(now)?;
        let memory = &self.recursor.memory;
        let mut servers = memory.servers.lock();
        servers.note_query(now, exchange.addresses.candidates.zone_id, form.addr);
        let has_cookie = form.dialect == Dialect::Cookies;
        let cookie = if has_cookie { servers.cookie(form.addr) } else { Vec::new() };
        // From here on each query cancels an earlier one. If no server is known to be quick, they may
        // all be slow, so the open queries get more time once.
        let lingers = exchange.timeouts == MAX_OPEN && !servers.has_answered(form.addr);
        let timeout = servers.timeout(form.addr, tries.max(lingers.into()));
        drop(servers);
        let counts = &mut memory.health.lock().counts;
        counts.queries += 1;
        counts.tcp_queries += u64::from(form.tcp);

        if exchange.open.len() == MAX_OPEN {
            self.port.request(Request::Cancel(exchange.open.remove(0).ticket));
        }
        let (ticket, id) = (self.port.ticket(), self.rng.random());
        let sent = Sent { ticket, form, at: now, id, cookie, got_other_cookie: false };
        self.port.request(Request::Send {
            ticket: sent.ticket,
            server: self.socket_addr(form.addr),
            tcp: form.tcp,
            message: sent.message(exchange.question),
        });
        exchange.open.push(sent);
        let extra = if form.tcp || form.recurse { TCP_TIMEOUT } else { Duration::ZERO };
        Ok(self.job.deadline().min(now + timeout + extra))
    }

    /// Handles responses until the exchange has a result, the latest query has ended, or `until`.
    async fn listen(
        &mut self,
        exchange: &mut Exchange<'_>,
        until: Time,
        is_timed: bool,
    ) -> Option<Result<Answered, Fault>> {
        let latest = exchange.open.last()?.ticket;
        while exchange.repeat.is_none()
            && exchange.open.last().is_some_and(|it| it.ticket == latest)
        {
            let (ticket, message) = match self.port.event(until).await {
                Some(Event::Response(ticket, message)) => (ticket, Some(message)),
                Some(Event::Unreachable(ticket)) => (ticket, None),
                Some(Event::Found(..)) => continue,
                None if is_timed => {
                    exchange.timeouts += 1;
                    self.timeouts_left = self.timeouts_left.map(|left| left.saturating_sub(1));
                    let Sent { form, at, got_other_cookie, .. } = *exchange.open.last()?;
                    // Had it been forged, the server's own response would have come too.
                    if got_other_cookie {
                        self.recursor.memory.servers.lock().withhold_cookies(self.now(), form.addr);
                    }
                    exchange.silent_since.get_or_insert(at);
                    self.note_silence(exchange, form, at, Cause::Silent);
                    break;
                }
                None => break,
            };
            let Some(place) = exchange.open.iter().position(|sent| sent.ticket == ticket) else {
                continue;
            };
            if let Some(result) = self.on_event(exchange, place, message.as_deref()) {
                return Some(result);
            }
        }
        None
    }

    /// Waits for late responses when there is nothing left to try.
    async fn linger(&mut self, exchange: &mut Exchange<'_>) -> Option<Result<Answered, Fault>> {
        let until = self.job.deadline().min(self.now() + LINGER);
        while !exchange.open.is_empty()
            && exchange.poor.is_none()
            && exchange.repeat.is_none()
            && self.now() < until
        {
            if let Some(result) = self.listen(exchange, until, false).await {
                return Some(result);
            }
        }
        None
    }

    pub fn cancel_all(&self, exchange: &mut Exchange) {
        exchange.open.drain(..).for_each(|sent| self.port.request(Request::Cancel(sent.ticket)));
    }
}
