//! Handles one query on a listener's thread.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use super::miss::{Client, Miss, Route};
use super::query_log::Line;
use super::signed::{self, Transfer};
use super::stages::{Stages, follow};
use super::stats::{Dropped, Origin, Stats};
use super::{Asker, ServerSettings, Shared};
use crate::core::policy::Block;
use crate::core::store::Reader;
use crate::core::wire::Failure;
use crate::dns::{CLASS_CH, CLASS_IN, Ede, Query, Question, Rcode, Reply, Transport, Type};
use crate::net::clock;
use crate::util::time::Time;

/// The CH names that ask for a server's identity: that of RFC 4892, and BIND's older equivalent.
const IDENTITY_NAMES: [&[u8]; 2] = [b"\x02id\x06server\0", b"\x08hostname\x04bind\0"];

#[derive(Clone)]
pub(super) struct Handler {
    pub shared: Arc<Shared>,
    reader: Reader,
    index: usize,
}

/// A message, where it came from, and the settings under which it is handled.
#[derive(Clone, Copy)]
pub(super) struct Request<'a> {
    pub message: &'a [u8],
    pub client: IpAddr,
    pub transport: Transport,
    pub now: Time,
    pub settings: &'a ServerSettings,
}

impl Handler {
    /// `index` picks the counters that this thread uses.
    pub fn new(shared: Arc<Shared>, reader: Reader, index: usize) -> Self {
        Self { shared, reader, index }
    }

    pub fn stats(&self) -> &Stats {
        &self.shared.stats[self.index]
    }

    /// Appends the reply to `out`, or nothing if there is none to give now. For a miss, `route`
    /// says how to reach the client later. A zone transfer is returned for the caller to send.
    pub fn handle(
        &mut self,
        request: Request,
        out: &mut Vec<u8>,
        route: impl FnOnce() -> Option<Route>,
    ) -> Option<Transfer> {
        let Some(query) = Query::read(request.message) else {
            if !self.shared.self_check.echo(request.message, out) {
                self.stats().dropped(Dropped::NotAQuery);
            }
            return None;
        };
        let start = out.len();
        let mut reply = Reply::to(&query, request.transport, out);
        let mut origin = Origin::None;
        let mut transfer = None;
        let mut block = None;
        let mut asker = Asker::of(&query, request.client, request.settings);
        if self.admit(request, &query, &mut reply)
            && (query.signature_at().is_none()
                || signed::authenticate(&self.shared, request, &query, &mut reply))
        {
            reply.extras.nsid = query.wants_nsid().then(|| Arc::clone(&self.shared.name));
            if query.is_update() {
                signed::update(&self.shared, request, &query, &mut reply, route);
            } else if query.is_transfer() {
                transfer = signed::transfer(&self.shared, request, &query, &mut reply);
                origin = if transfer.is_some() { Origin::Own } else { origin };
            } else {
                origin = self.resolve(request, &query, &mut asker, &mut reply, &mut block, route);
            }
        }
        if let Some(rcode) = reply.sent().or(transfer.as_ref().map(|_| Rcode::NOERROR)) {
            let Request { transport, settings, now: asked, .. } = request;
            let (ede, took) = (reply.ede(), Duration::ZERO);
            let Asker { addr: client, hardware, .. } = asker;
            let line = Line { client, hardware, transport, origin, rcode, ede, asked, took, block };
            // A transfer has no reply yet, and its query stands in.
            let message = if transfer.is_some() { request.message } else { &out[start..] };
            self.shared.note(settings, self.stats(), (&query, message), line);
        }
        transfer
    }

    /// Applies the access list, cookies and the rate limit. Returns false if it has written the
    /// reply and the query needs no further handling.
    fn admit(&self, request: Request, query: &Query, reply: &mut Reply) -> bool {
        let Request { message, client, transport, now, settings } = request;
        if !settings.access.allows(client) {
            // Omit the error text, to limit the amplification of a query with a forged source
            // address.
            reply.error(Rcode::REFUSED, Some((Ede::PROHIBITED, "")));
            return false;
        }
        self.shared.recent_clients.note(now, client);
        let unix_time = || (clock::unix_micros() / 1_000_000) as u32;
        let (cookie, valid) = query
            .cookie()
            .and_then(|sent| settings.cookies.exchange(sent, client, unix_time()))
            .unzip();
        reply.extras.cookie = cookie;
        let proven = transport != Transport::Datagram || valid == Some(true);
        if settings.rate.as_ref().is_some_and(|rate| !rate.allows(now, client, proven)) {
            self.stats().dropped(Dropped::OverRate);
            // An unproven address may be forged, so BADCOOKIE or TC lets the real client prove it
            // by retrying with a cookie or over TCP.
            match (proven, cookie) {
                (true, _) => {
                    reply.error(Rcode::REFUSED, Some((Ede::PROHIBITED, "too many queries")))
                }
                (false, Some(_)) => reply.error(Rcode::BADCOOKIE, None),
                (false, None) => reply.truncated(),
            }
        } else if let Some(brought_one) = query.asks_for_cookie(message) {
            reply.error(
                if brought_one && valid != Some(true) { Rcode::BADCOOKIE } else { Rcode::NOERROR },
                None,
            );
        }
        reply.sent().is_none()
    }

    /// Tries each of the [`Stages`], and passes a miss to the node. A hit allocates nothing.
    fn resolve(
        &mut self,
        request: Request,
        query: &Query,
        asker: &mut Asker,
        reply: &mut Reply,
        block: &mut Option<Block>,
        route: impl FnOnce() -> Option<Route>,
    ) -> Origin {
        let Question { mut key, .. } = match query.question() {
            Ok(question)
                if question.class == CLASS_IN
                    && (question.rtype.is_data() || question.rtype == Type::ANY) =>
            {
                question
            }
            other => return self.answer_oddity(other, reply),
        };
        if let Some(devices) =
            request.settings.devices.as_ref().filter(|it| it.needs_hardware(*asker))
        {
            let sightings = &self.shared.sightings;
            let known = sightings.for_query(
                asker.addr,
                request.now,
                devices.may_be_unrecognised(asker.addr),
            );
            match known.ok_or_else(|| sightings.strangers.try_reserve()) {
                Ok(hardware) => asker.hardware = hardware,
                Err(Ok(place)) => {
                    let client =
                        route().map(|route| Client::new(request, *asker, query, reply, route));
                    place.send((
                        asker.addr,
                        client.map(|client| Miss { key: key.to_key(), client }),
                    ));
                    return Origin::None;
                }
                Err(Err(_)) => asker.hardware = sightings.last_known(asker.addr),
            }
        }
        reply.rotate_by(request.now.micros());
        let catalog = self.shared.catalog.read();
        let stages = Stages::new(&catalog, request.settings).for_client(*asker, query.name_wire());
        let origin = loop {
            if let Some(origin) = stages.answer_locally(query, &mut key, reply) {
                break Some(origin);
            }
            let serve = |answer: &_, ttl| stages.answer_from(query, answer, Some(ttl), reply);
            match self.reader.hit(request.now, &key, serve) {
                None => break None,
                Some(None) if reply.is_blocked() => break Some(Origin::Blocked),
                Some(None) => return Origin::Cache,
                Some(Some(target)) if follow(&target, query, &mut key, reply) => {}
                Some(Some(_)) => return Origin::None,
            }
        };
        if let Some(origin) = origin {
            *block = stages.block.take();
            return origin;
        }
        let Request { now, client, transport, .. } = request;
        let misses = &self.shared.misses;
        if let Some((place, route)) =
            misses.reserve(now, client).and_then(|it| Some((it, route()?)))
        {
            let client = Client::new(request, *asker, query, reply, route);
            place.send(Miss { key: key.to_key(), client });
        } else {
            self.stats().dropped(Dropped::MissQueue);
            if transport != Transport::Datagram || misses.tells(now, client) {
                reply.error(Rcode::SERVFAIL, Some(Failure::Overload.explain()));
            }
        }
        Origin::None
    }

    /// Answers a query that is never resolved: a malformed one, or one for a meta type or a class
    /// other than IN.
    fn answer_oddity(&self, question: Result<Question, Rcode>, reply: &mut Reply) -> Origin {
        match question {
            Ok(Question { key, class: CLASS_CH, rtype: Type::TXT | Type::ANY })
                if IDENTITY_NAMES.contains(&key.name_wire()) =>
            {
                reply.chaos_text(&self.shared.name);
                return Origin::BuiltIn;
            }
            Ok(Question { rtype: Type::OPT | Type::TSIG, .. }) => reply.error(Rcode::FORMERR, None),
            Ok(Question { class: CLASS_IN, .. }) => {
                reply.error(Rcode::NOTIMP, Some((Ede::NOT_SUPPORTED, "")))
            }
            Ok(_) => reply.error(Rcode::REFUSED, Some((Ede::NOT_SUPPORTED, ""))),
            Err(rcode) => reply.error(rcode, None),
        }
        Origin::None
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::core::config::{Group, Reach, Rule, Ruling};
    use crate::core::policy::RebindingGuard;
    use crate::core::policy::tests::Policies;
    use crate::core::replication::Stamp;
    use crate::core::store::{Object, Store};
    use crate::dns::testing::{answer, key, query};
    use crate::dns::{self, Scopes};
    use crate::net::server::{Devices, RateLimit, RecentQueries};

    #[test]
    fn neither_a_hit_with_or_without_aliases_nor_a_blocked_name_allocates() {
        let mut store = Store::new(1 << 20, 2);
        store.put(Object::new(
            answer(&key("a.example", Type::A), 1),
            Time::NEVER,
            1,
            Stamp::default(),
        ));
        let alias = key("www.example", Type::A);
        let target = "a.cdn.example".parse::<dns::Name>().unwrap();
        let records = vec![
            dns::Record::new(alias.name(), Type::CNAME, 0, target.wire()),
            dns::Record::new(target, Type::A, 0, [192, 0, 2, 1]),
        ];
        let chain = dns::Answer::new(&alias, &dns::Content::new(Rcode::NOERROR, records)).unwrap();
        store.put(Object::new(chain, Time::NEVER, 1, Stamp::default()));
        let scopes = Scopes::new([], &["lan".parse().unwrap()], None);
        let mut policies =
            Policies::with_list("||ads.example^\n||ad*.cdn.example^\n/^track[0-9]+/");
        let kids = Group::parse("kids".into(), &["02:00:00:00:00:01,tablet.lan".into()]).unwrap();
        policies.put(&Group { has_safe_search: true, ..kids });
        let rule = Rule::new(dns::Name::root(), Some("kids".into()), Ruling::Block);
        let during = Some("daily".parse().unwrap());
        policies.put(&Rule {
            reach: Reach::Pattern("^a\\.[x-z]".into()),
            covers_own_names: true,
            during,
            ..rule
        });
        let settings = ServerSettings {
            scopes,
            recent: RecentQueries::new(10, 0),
            rate: RateLimit::new(1_000),
            rebinding_guard: Some(RebindingGuard::new(&[])),
            policy: policies.policy,
            ..ServerSettings::for_test()
        };
        let (shared, _work, _strangers) = Shared::new(
            settings.clone(),
            crate::core::zones::tests::own_records("").catalog().clone(),
            "n",
            1,
        );
        let client = [10, 0, 0, 1].into();
        shared.sightings.note(
            Time::ZERO,
            client,
            "02:00:00:00:00:01".parse().ok(),
            Duration::from_secs(1),
        );
        let devices =
            Devices::find(&Stages::new(&shared.catalog.read(), &settings), &shared.sightings, None);
        let settings = ServerSettings { devices: devices.map(Arc::new), ..settings };
        let mut handler = Handler::new(shared, store.reader(1), 1);
        let messages = ["A.example.", "www.example.", "x.ads.example.", "track1.example."]
            .map(|name| query(name, Type::A, Some(true)).to_vec().unwrap());
        let mut out = Vec::with_capacity(512);
        let transport = Transport::Datagram;
        let mut ask = || {
            for (records, message) in [1, 2, 1, 1].into_iter().zip(&messages) {
                out.clear();
                let request =
                    Request { message, client, transport, now: Time::ZERO, settings: &settings };
                handler.handle(request, &mut out, || None);
                assert_eq!(out[7], records);
            }
        };
        // The queues of objects with uncollected hits grow once, and then keep their room.
        (0..100).for_each(|_| ask());
        store.collect_hits(2);
        assert_eq!(allocation_counter::measure(|| (0..100).for_each(|_| ask())).count_total, 0);
    }
}
