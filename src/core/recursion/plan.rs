//! What an exchange does next: ask a server, look up an address, turn to the parent, or stop.

use std::net::IpAddr;
use std::time::Duration;

use super::Fault;
use super::addresses::MAX_DEPTH;
use super::candidates::{Next, Rank};
use super::exchange::{Asking, Exchange};
use super::query::Form;
use super::reading::Reading;
use super::servers::{Dialect, Repute};
use super::walk::Walk;

/// After this many responses of a low rank, no better one is sought.
const MAX_POOR: usize = 3;
/// After this many timeouts, a minimised question is given up for the whole name.
const MAX_MINIMISED_TIMEOUTS: usize = 3;
/// Servers that have been silent for this long are not tried to the end before the parent is asked.
const SUSPECT_MOVE_AFTER: Duration = Duration::from_millis(1_500);
/// After more timeouts than this, finding the address of yet another server is no progress.
const EXCUSED_TIMEOUTS: usize = 2;

pub(super) enum Plan {
    /// Send a query, which this server has been sent so often before.
    Send(Form, u8),
    AskParent,
    Stop,
}

impl Walk {
    /// Decides whom to ask next, and looks up addresses where that comes first.
    pub async fn plan(&mut self, exchange: &mut Exchange<'_>) -> Result<Plan, Fault> {
        if let Some(form) = exchange.repeat.take() {
            return Ok(Plan::Send(form, 0));
        }
        if (exchange.asking == Asking::Minimised && exchange.timeouts >= MAX_MINIMISED_TIMEOUTS)
            || (exchange.is_brief && exchange.timeouts > 0)
        {
            self.cancel_all(exchange);
            return Ok(Plan::Stop);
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
                return Ok(
                    form.map_or(Plan::Stop, |form| Plan::Send(Form { recurse: true, ..form }, 1))
                );
            }
            let Some((rank, next)) = next else { return Ok(Plan::Stop) };
            if self.suspects_move(exchange, rank) && self.can_find_move(exchange.cut) {
                return Ok(Plan::AskParent);
            }
            if let Next::Ask(addr, 0) = next
                && self.outranks_glue(&mut exchange.addresses, addr)
            {
                continue;
            }
            exchange.addresses.candidates.mark(next);
            match next {
                Next::Ask(addr, tries) => {
                    return Ok(Plan::Send(self.form_for(exchange, addr, tries), tries));
                }
                Next::LookUp(host, rtype) => {
                    self.cancel_all(exchange);
                    let was_groping = self.is_groping;
                    let excused = if rank == Rank::MissingAddress { EXCUSED_TIMEOUTS } else { 0 };
                    self.is_groping |= exchange.timeouts > excused;
                    let result =
                        self.look_up(&mut exchange.addresses, exchange.cut, host, rtype).await;
                    self.is_groping = was_groping;
                    result?;
                }
                Next::FindGlue(host) => {
                    self.cancel_all(exchange);
                    let was_groping = std::mem::replace(&mut self.is_groping, true);
                    self.find_glue(&mut exchange.addresses, zone, host).await;
                    self.is_groping = was_groping;
                }
            }
        }
    }

    /// Whether to ask the parent before a step of this rank. Silence, of the servers or on the way to
    /// their addresses, could use up the job's time. Servers that a zone has left may also go on
    /// answering, with signatures that no longer hold.
    fn suspects_move(&self, exchange: &Exchange, rank: Rank) -> bool {
        exchange.silent_since.is_some_and(|since| self.now() - since >= SUSPECT_MOVE_AFTER)
            || (exchange.addresses.has_put_off && rank > Rank::MissingAddress)
            || (exchange.fault.is_some() && exchange.open.is_empty() && rank >= Rank::OtherAddress)
            || exchange.addresses.candidates.has_suspects()
    }

    fn choose(&mut self, exchange: &Exchange) -> Option<(Rank, Next)> {
        let all = &exchange.addresses;
        let zone = &exchange.cut.zone;
        // If the zone is itself waiting for this lookup, the outer step tries the other servers.
        let is_free = !self.waiting_zones.contains(zone) && self.lookups.len() < MAX_DEPTH;
        let may_look_up = |host: &_| is_free && all.may_look_up(zone, host);
        let servers = self.recursor.memory.servers.lock();
        let now = self.port.now();
        let likeliest = exchange.is_brief.then(|| all.candidates.last_heard(now, &servers));
        likeliest
            .flatten()
            .or_else(|| all.candidates.next(now, &servers, &mut self.rng, may_look_up))
    }

    /// Some firewalls drop queries that have a cookie. So the last try goes without one, and so does
    /// the second if the server has never answered.
    fn form_for(&self, exchange: &Exchange, addr: IpAddr, tries: u8) -> Form {
        let servers = self.recursor.memory.servers.lock();
        let with_cookie =
            match servers.repute(self.now(), exchange.addresses.candidates.zone_id, addr) {
                Repute::Silent => 0,
                _ if servers.has_answered(addr) => 2,
                _ => 1,
            };
        let dialect = match servers.dialect(self.now(), addr) {
            Dialect::Cookies if tries >= with_cookie && !servers.gives_cookies(addr) => {
                Dialect::Edns
            }
            // The answer may have been bogus for lack of signatures.
            Dialect::Plain if self.job.is_retry() => Dialect::Edns,
            dialect => dialect,
        };
        Form { addr, dialect, tcp: false, recurse: false, has_new_cookie: false, flaw: None }
    }
}
