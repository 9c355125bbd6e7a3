//! What an exchange makes of each response and each timeout, and what the node remembers of them.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use super::delegation::Host;
use super::exchange::{Answered, Asking, Exchange};
use super::fault::Cause;
use super::query::{Flaw, Form, Received, Sent};
use super::reading::{Reading, read};
use super::servers::{Dialect, FAILING_FOR, LAME_FOR};
use super::walk::Walk;
use super::{Fault, Request, RootState, Step};
use crate::dns::{Fetched, Parts, Rcode, Record, Type};
use crate::util::time::Time;

impl Walk {
    /// Handles the response to the open query at `place`, or the news that it was not delivered.
    pub fn on_event(
        &mut self,
        exchange: &mut Exchange,
        place: usize,
        message: Option<&[u8]>,
    ) -> Option<Result<Answered, Fault>> {
        let received = message.map(|it| exchange.open[place].receive(exchange.question, it));
        if let Some((ignored @ (Received::Stray | Received::OtherCookie), _)) = &received {
            exchange.open[place].got_other_cookie |= matches!(ignored, Received::OtherCookie);
            return None;
        }
        let Sent { ticket, form, at, .. } = exchange.open.remove(place);
        self.port.request(Request::Cancel(ticket));
        let Some((received, cookie)) = received else {
            if form.flaw.is_none() {
                exchange.addresses.candidates.exclude(form.addr);
            }
            self.note_silence(exchange, form, at, Cause::Unreachable);
            return None;
        };
        let memory = &self.recursor.memory;
        memory.health.lock().note_response(&exchange.cut.zone);
        let mut servers = memory.servers.lock();
        let took = (!form.tcp && !form.recurse).then(|| self.now() - at);
        servers.note_response(self.now(), exchange.addresses.candidates.zone_id, form.addr, took);
        let ignores_cookie =
            form.dialect == Dialect::Cookies && cookie.as_ref().is_none_or(Vec::is_empty);
        cookie.inspect(|cookie| servers.note_cookie(form.addr, cookie));
        drop(servers);
        exchange.addresses.can_ask_zone.get_or_insert(true);
        match received {
            Received::Stray | Received::OtherCookie => None,
            Received::Repeat(again, why) => {
                self.trace_query(exchange, form, at, || why.into());
                exchange.repeat = Some(again);
                None
            }
            Received::Malformed => {
                self.on_reading(exchange, form, at, Reading::Unusable(Cause::Malformed))
            }
            Received::Whole(parts) if ignores_cookie && self.may_be_for_cookie(form, &parts) => {
                self.trace_query(exchange, form, at, || format!("{} to a cookie", parts.rcode));
                memory.servers.lock().withhold_cookies(self.now(), form.addr);
                exchange.repeat = Some(Form { dialect: Dialect::Edns, ..form });
                None
            }
            Received::Whole(parts) => {
                let may_mind_cookie = parts.rcode == Rcode::REFUSED && ignores_cookie;
                let reading = self.read_parts(exchange, form, parts);
                let result = self.on_reading(exchange, form, at, reading);
                if may_mind_cookie {
                    exchange.addresses.candidates.leave_last_try(form.addr);
                }
                result
            }
        }
    }

    /// Whether a response that has no cookie may be what it is only because the query had one. A signed
    /// denial is left to validation, which has it asked again unless it is secure.
    fn may_be_for_cookie(&self, form: Form, parts: &Parts) -> bool {
        let is_signed_proof = |it: &Record| matches!(it.covers(), Some(Type::NSEC | Type::NSEC3));
        let is_validated = self.recursor.knowledge.validates
            && !self.job.key().is_unchecked()
            && self.lookups.is_empty()
            && !self.is_groping
            && parts.authorities.iter().any(is_signed_proof);
        match parts.rcode {
            Rcode::NXDOMAIN => !(is_validated && self.job.defer_denial(form.addr)),
            rcode => rcode == Rcode::SERVFAIL,
        }
    }

    fn read_parts(&self, exchange: &Exchange, form: Form, parts: Parts) -> Reading {
        let memory = &self.recursor.memory;
        let has_edns = parts.has_edns;
        let is_resolver = parts.recursive && !parts.authoritative;
        let reading = read(&exchange.cut.zone, exchange.question, exchange.asking, parts);
        let is_usable = !matches!(reading, Reading::Unusable(_));
        if exchange.cut.zone.is_root() && !form.recurse {
            let root = &mut memory.health.lock().counts.root;
            match reading {
                Reading::Cached(_) => *root = RootState::Intercepted,
                Reading::Unusable(_) if is_resolver => *root = RootState::Intercepted,
                Reading::Unusable(_) => {}
                _ => *root = RootState::Reachable,
            }
        }
        if is_usable {
            memory.servers.lock().note_dialect(self.now(), form.addr, form.dialect, has_edns);
        }
        reading
    }

    fn on_reading(
        &mut self,
        exchange: &mut Exchange,
        form: Form,
        sent: Time,
        reading: Reading,
    ) -> Option<Result<Answered, Fault>> {
        self.trace_query(exchange, form, sent, || reading.to_string());
        exchange.addresses.candidates.exclude(form.addr);
        let reading = match reading {
            Reading::Cached(reading) if form.recurse => {
                self.put_last(exchange, form, LAME_FOR);
                *reading
            }
            reading => reading,
        };
        match reading {
            Reading::Referral(referral) => Some(Ok(Answered::Referral(referral))),
            Reading::Answer(fetched, hosts) => {
                self.learn_child_hosts(exchange, hosts);
                Some(Ok(self.accept(exchange, form, fetched)))
            }
            Reading::Empty(fetched) if exchange.asking == Asking::Minimised || form.recurse => {
                Some(Ok(self.accept(exchange, form, fetched)))
            }
            Reading::Empty(_) | Reading::Cached(_) => {
                if matches!(reading, Reading::Cached(_)) {
                    self.put_last(exchange, form, LAME_FOR);
                    exchange.fault = Some(self.fault(exchange, form, Cause::Lame));
                }
                let count = exchange.poor.take().map_or(0, |(.., count)| count);
                exchange.poor = Some((form, reading, count + 1));
                None
            }
            Reading::Unusable(Cause::Aliases) => {
                Some(Err(Fault::new(&exchange.question.name(), Cause::Aliases)))
            }
            Reading::Unusable(cause) => {
                self.recursor.memory.health.lock().counts.unusable += 1;
                let is_lame =
                    matches!(cause, Cause::Lame | Cause::Error(Rcode::REFUSED | Rcode::NOTAUTH));
                self.put_last(exchange, form, if is_lame { LAME_FOR } else { FAILING_FOR });
                let fault = self.fault(exchange, form, cause);
                // A lame server says nothing about the name, so the others need not learn all of it.
                if exchange.asking == Asking::Minimised && !is_lame {
                    return Some(Err(fault));
                }
                exchange.fault = Some(fault);
                None
            }
        }
    }

    pub fn accept(&self, exchange: &Exchange, form: Form, fetched: Fetched) -> Answered {
        if exchange.asking != Asking::Minimised && self.lookups.is_empty() {
            let has_others = exchange.addresses.candidates.has_others_than(form.addr);
            let rtype = exchange.question.rtype();
            self.job.note_supplier(&exchange.cut.zone, rtype, form.addr, has_others);
        }
        let upstream = Some(self.socket_addr(form.addr).to_string().into());
        Answered::Answer(Fetched { upstream, ..fetched })
    }

    /// Keeps the servers that a zone names for itself, in case those that its parent names fail.
    fn learn_child_hosts(&self, exchange: &mut Exchange, mut hosts: Vec<Host>) {
        hosts
            .iter_mut()
            .for_each(|host| self.drop_unusable(&mut host.addrs, &mut exchange.addresses));
        let cut = exchange.cut;
        let is_own = || self.recursor.knowledge.own_referral(&cut.zone, Type::A).is_some();
        if hosts.iter().any(|host| !exchange.addresses.candidates.has(host))
            && !cut.zone.is_root()
            && !is_own()
            && let Some(cut) = cut.with_child_hosts(&hosts)
        {
            self.job.note_cut(&cut);
            self.share(cut.to_fetched(self.now()), None);
        }
    }

    fn put_last(&self, exchange: &Exchange, form: Form, span: Duration) {
        let zone = exchange.addresses.candidates.zone_id;
        self.recursor.memory.servers.lock().put_last(zone, form.addr, self.now() + span);
    }

    pub fn note_silence(&self, exchange: &mut Exchange, form: Form, sent: Time, cause: Cause) {
        self.trace_query(exchange, form, sent, || cause.to_string());
        let memory = &self.recursor.memory;
        if let Some(flaw) = form.flaw {
            // The server has no TCP by which to show that it has stopped giving cookies, or to give a
            // better response.
            let mut again = Form { tcp: false, flaw: None, ..form };
            match flaw {
                Flaw::LacksCookie => memory.servers.lock().note_cookie(form.addr, &[]),
                Flaw::Malformed => again.dialect = Dialect::Plain,
            }
            exchange.repeat = Some(again);
            return;
        }
        let zone = exchange.addresses.candidates.zone_id;
        memory.servers.lock().note_silence(self.now(), zone, form.addr, sent);
        let mut health = memory.health.lock();
        health.note_silence(&exchange.cut.zone);
        health.counts.timeouts += u64::from(cause == Cause::Silent);
        health.counts.unreachable += u64::from(cause == Cause::Unreachable);
        drop(health);
        // A missing address family is the least of the causes.
        if cause == Cause::Silent || exchange.fault.is_none() {
            let fault = self.fault(exchange, form, cause);
            self.note_trouble(fault.clone());
            exchange.fault = Some(fault);
        }
    }

    pub fn note_failure(&self, exchange: &Exchange, fault: &Fault) {
        let counts = &mut self.recursor.memory.health.lock().counts;
        counts.over_budget +=
            u64::from(self.lookups.is_empty() && fault.cause == Cause::OutOfQueries);
        let is_conclusive =
            exchange.asking != Asking::Minimised && fault.cause != Cause::OutOfQueries;
        let is_silent = matches!(fault.cause, Cause::Silent | Cause::Unreachable);
        let is_priming = exchange.asking == Asking::Priming;
        if exchange.cut.zone.is_root()
            && is_conclusive
            && (is_silent || (is_priming && counts.root == RootState::Unknown))
        {
            counts.root = RootState::Unreachable;
        }
    }

    fn fault(&self, exchange: &Exchange, form: Form, cause: Cause) -> Fault {
        Fault { server: Some(form.addr), ..Fault::new(&exchange.cut.zone, cause) }
    }

    pub fn socket_addr(&self, addr: IpAddr) -> SocketAddr {
        SocketAddr::new(addr, self.recursor.settings.port)
    }

    fn trace_query(
        &self,
        exchange: &Exchange,
        form: Form,
        sent: Time,
        result: impl FnOnce() -> String,
    ) {
        let candidates = &exchange.addresses.candidates;
        self.trace(|| Step {
            zone: Some(exchange.cut.zone.to_string()),
            host: candidates.host_of(form.addr).map(|host| candidates.name(host).to_string()),
            server: Some(self.socket_addr(form.addr)),
            transport: Some(if form.tcp { "tcp" } else { "udp" }.into()),
            ..Step::new(exchange.question, "server", self.now() - sent, result())
        });
    }
}
