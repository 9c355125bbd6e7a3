//! Asking the servers of one zone one question, until one of them gives a usable response.

use std::net::IpAddr;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use rand::RngExt;

use super::addresses::{Addresses, MAX_DEPTH};
use super::candidates::{Next, Rank};
use super::delegation::{Cut, Referral};
use super::fault::Cause;
use super::query::{Form, Sent};
use super::quota::Permit;
use super::reading::Reading;
use super::servers::Dialect;
use super::walk::Walk;
use super::{Event, Fault, MAX_OPEN, Request};
use crate::dns::{Fetched, Key};
use crate::time::Time;

/// A connection takes another round trip, and may have to repeat its first packet.
const TCP_TIMEOUT: Duration = Duration::from_millis(1_500);
/// How long late responses are waited for when there is nothing left to try.
const LINGER: Duration = Duration::from_millis(700);
/// After this many responses of a low rank, no better one is sought.
const MAX_POOR: usize = 3;
/// After this many timeouts, a minimised question is given up for the whole name.
const MAX_MINIMISED_TIMEOUTS: usize = 3;

pub(super) enum Answered {
    Answer(Fetched),
    Referral(Referral),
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
    timeouts: usize,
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
                fault: None,
            };
            let result = self.run_exchange(&mut exchange).await;
            self.cancel_all(&mut exchange);
            match &result {
                Ok(_) => permit.note_answer(self.now()),
                Err(fault) => self.note_failure(&exchange, fault),
            }
            result
        }
        .boxed()
    }

    async fn run_exchange(&mut self, exchange: &mut Exchange<'_>) -> Result<Answered, Fault> {
        let zone = &exchange.cut.zone;
        while let Some((form, tries)) = self.next_query(exchange).await? {
            let until = self.send(exchange, form, tries).map_err(|cause| {
                // Servers that have used up the time say more than the time does.
                let earlier = exchange.fault.clone().filter(|_| cause == Cause::OutOfTime);
                earlier.filter(|_| self.lookups.is_empty()).unwrap_or(Fault::new(zone, cause))
            })?;
            if let Some(result) = self.listen(exchange, until, true).await {
                return result;
            }
        }
        let until = self.job.deadline().min(self.now() + LINGER);
        while !exchange.open.is_empty() && exchange.poor.is_none() && self.now() < until {
            if let Some(result) = self.listen(exchange, until, false).await {
                return result;
            }
        }
        if let Some((form, Reading::Empty(fetched), _)) = exchange.poor.take() {
            return Ok(self.accept(exchange, form, fetched));
        }
        let cause = match &exchange.addresses {
            all if !all.candidates.is_empty() => Cause::Silent,
            all if all.has_unusable => Cause::LocalAddress,
            _ => Cause::NoAddress,
        };
        Err(exchange.fault.take().unwrap_or(Fault::new(zone, cause)))
    }

    /// Decides whom to ask next, and looks up addresses where that comes first.
    async fn next_query(
        &mut self,
        exchange: &mut Exchange<'_>,
    ) -> Result<Option<(Form, u8)>, Fault> {
        if let Some(form) = exchange.repeat.take() {
            return Ok(Some((form, 0)));
        }
        if exchange.asking == Asking::Minimised && exchange.timeouts >= MAX_MINIMISED_TIMEOUTS {
            self.cancel_all(exchange);
            return Ok(None);
        }
        let zone = &exchange.cut.zone;
        loop {
            let next = self.choose(exchange);
            let is_worthwhile =
                |count| count < MAX_POOR && next.is_some_and(|it| it.0 <= Rank::FromChild);
            if let Some((form, reading, count)) = &exchange.poor
                && !is_worthwhile(*count)
            {
                let form = matches!(reading, Reading::Cached(_)).then_some(*form);
                exchange.poor.take_if(|_| form.is_some());
                return Ok(form.map(|form| (Form { recurse: true, ..form }, 1)));
            }
            let Some((_, next)) = next else { return Ok(None) };
            if let Next::Ask(addr, 0) = next
                && self.outranks_glue(&mut exchange.addresses, addr)
            {
                continue;
            }
            exchange.addresses.candidates.mark(next);
            match next {
                Next::Ask(addr, tries) => return Ok(Some((self.form_for(addr, tries), tries))),
                Next::LookUp(host, rtype) => {
                    self.cancel_all(exchange);
                    self.look_up(&mut exchange.addresses, zone, host, rtype).await?;
                }
                Next::FindGlue(host) => {
                    self.cancel_all(exchange);
                    self.find_glue(&mut exchange.addresses, zone, host).await;
                }
            }
        }
    }

    fn choose(&mut self, exchange: &Exchange) -> Option<(Rank, Next)> {
        let all = &exchange.addresses;
        let zone = &exchange.cut.zone;
        // If the zone is itself waiting for this lookup, the outer step tries the other servers.
        let is_free = !self.waiting_zones.contains(zone) && self.lookups.len() < MAX_DEPTH;
        let may_look_up = |host: &_| is_free && all.may_look_up(zone, host);
        let servers = self.recursor.memory.servers.lock();
        let rtype = exchange.question.rtype();
        all.candidates.next(self.port.now(), rtype, &servers, &mut self.rng, may_look_up)
    }

    /// Some firewalls drop queries that have a cookie. So the last try goes without one, and so does
    /// the second if the server has never answered.
    fn form_for(&self, addr: IpAddr, tries: u8) -> Form {
        let servers = self.recursor.memory.servers.lock();
        let with_cookie = if servers.has_answered(addr) { 2 } else { 1 };
        let dialect = match servers.dialect(self.now(), addr) {
            Dialect::Cookies if tries >= with_cookie && !servers.gives_cookies(addr) => {
                Dialect::Edns
            }
            // The answer may have been bogus for lack of signatures.
            Dialect::Plain if self.job.is_retry() => Dialect::Edns,
            dialect => dialect,
        };
        Form {
            addr,
            dialect,
            tcp: false,
            recurse: false,
            has_new_cookie: false,
            lacks_cookie: false,
        }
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
        let sent =
            Sent { ticket: self.port.ticket(), form, at: now, id: self.rng.random(), cookie };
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
                    let Sent { form, at, .. } = *exchange.open.last()?;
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

    fn cancel_all(&self, exchange: &mut Exchange) {
        exchange.open.drain(..).for_each(|sent| self.port.request(Request::Cancel(sent.ticket)));
    }
}
