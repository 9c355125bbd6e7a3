//! Responses from the servers of one top-level domain and of all the zones below it. They are
//! reached from the root, and then through a forward rule.

use std::net::IpAddr;
use std::sync::Arc;
use std::task::{Poll, Waker};
use std::time::Duration;

use crate::core::recursion::{
    Event, Hints, Iteration, Job, Knowledge, Purpose, Recursor, Request, Settings, TIME_LIMIT,
};
use crate::core::replication::{Stamp, Version};
use crate::core::store::{Object, Store};
use crate::dns::{
    Fetched, Key, Name, Parts, Query, Rcode, Record, Response, Scopes, Type, upstream_query,
};
use crate::util::time::Time;

const ROOT: [u8; 4] = [192, 0, 2, 1];
const HEADER: usize = 12;

fn name(text: &str) -> Name {
    text.parse().unwrap()
}

fn referral(zone: &str, host: &str, addr: Option<[u8; 4]>) -> Parts {
    let authorities = vec![Record::new(name(zone), Type::NS, 60, name(host).wire())];
    let glue = addr.map(|addr| Record::new(name(host), Type::A, 60, addr));
    Parts { authorities, additionals: Vec::from_iter(glue), ..Parts::default() }
}

/// An honest root, which delegates only `evil`, and says nothing to other questions.
fn from_root(id: u16, question: &Key) -> Option<Vec<u8>> {
    let is_evil = question.name().is_within(&name("evil"));
    is_evil.then(|| referral("evil", "ns.evil", Some([192, 0, 2, 2])).write(id, question))?
}

/// Each script is a length byte and a response without its id and question, which are filled in.
fn scripted(query: &[u8], question: &Key, script: &[u8]) -> Option<Vec<u8>> {
    let (header, records) = script.split_at_checked(HEADER - 2)?;
    let asked = &query[HEADER..][..question.name_wire().len() + 4];
    Some([&query[..2], header, asked, records].concat())
}

/// Whatever those servers say, each iteration ends within its budget, sends nothing to this machine,
/// and learns nothing about names outside their domain.
pub fn resolve(mut bytes: &[u8]) -> bool {
    let scripts = std::iter::from_fn(|| {
        let len = bytes.split_off_first()?;
        bytes.split_off(..usize::from(*len))
    });
    let scripts: Vec<_> = scripts.collect();
    let outcomes = [Scopes::default(), Scopes::new([&name("evil")], &[], None)].map(|scopes| {
        let mut store = Store::new(1 << 16, 1);
        let recursor = recursor(&store, scopes);
        let mut scripts = scripts.iter().copied().cycle();
        let mut now = Time::ZERO + TIME_LIMIT;
        // The second walk starts from the delegations that the first has left.
        [(); 2].map(|()| walk(&recursor, &mut store, &mut now, &mut scripts))
    });
    outcomes[0][0]
}

fn walk<'a>(
    recursor: &Arc<Recursor>,
    store: &mut Store,
    now: &mut Time,
    scripts: &mut impl Iterator<Item = &'a [u8]>,
) -> bool {
    let key = Key::new(&name("www.zone.evil"), Type::A, false);
    let job = Job::new(*now, key.clone());
    let mut iteration =
        Iteration::new(Arc::clone(recursor), job.clone(), key, Purpose::Question, [0; 32]);
    let mut event = None;
    let mut queries = 0;
    let is_evil = |record: &Record| record.name.is_within(&name("evil"));
    loop {
        let result = iteration.advance(*now, event.take(), Waker::noop());
        while let Some(request) = iteration.poll() {
            match request {
                Request::Send { ticket, server, message, .. } => {
                    queries += 1;
                    let ip = server.ip().to_canonical();
                    assert!(!ip.is_loopback() && !ip.is_unspecified() && !ip.is_multicast());
                    let question = Query::read(&message).unwrap().question().unwrap().key.to_key();
                    let response = if ip == IpAddr::from(ROOT) {
                        from_root(u16::from_be_bytes([message[0], message[1]]), &question)
                    } else {
                        scripts.next().and_then(|script| scripted(&message, &question, script))
                    };
                    event = response.map(|response| Event::Response(ticket, response));
                }
                Request::Forward { ticket, key } => {
                    queries += 1;
                    let found =
                        scripts.next().and_then(|it| from_forwarder(recursor, *now, &key, it));
                    event = Some(Event::Found(ticket, found));
                }
                Request::Find { ticket, .. } => event = Some(Event::Found(ticket, None)),
                Request::Share(Fetched { answer, ttl, .. }) => {
                    let sections = answer.sections(true, 0);
                    assert!(answer.key().name().is_within(&name("evil")));
                    assert!(sections.answers.iter().chain(&sections.authorities).all(is_evil));
                    let stamp = Stamp { version: Version(0), revision: Version(0) };
                    let expires = *now + Duration::from_secs(ttl.into());
                    store.put(Object::new(answer, expires, ttl, stamp));
                }
                Request::Cancel(_) | Request::Progress => {}
            }
        }
        assert!(queries <= 200 && *now <= job.began() + 2 * TIME_LIMIT);
        match result {
            Poll::Ready(Ok(fetched)) => {
                assert!(fetched.answer.sections(true, 0).answers.iter().all(is_evil));
                return true;
            }
            Poll::Ready(Err(_)) => return false,
            Poll::Pending if event.is_none() => *now = iteration.next_wake().max(*now),
            Poll::Pending => {}
        }
    }
}

/// A forward rule's servers are trusted with the whole of an answer, so only their referrals are taken.
fn from_forwarder(recursor: &Recursor, now: Time, key: &Key, script: &[u8]) -> Option<Fetched> {
    let message = scripted(&upstream_query(0, key, true), key, script)?;
    recursor.read_referral(now, key, &Response::to(key, &message)?)
}

fn recursor(store: &Store, scopes: Scopes) -> Arc<Recursor> {
    let hints = Hints::parse(b". NS root.\nroot. A 192.0.2.1").unwrap();
    let settings =
        Settings { hints, minimise: true, allow_loopback: false, port: 53, max_fetches: 64 };
    let knowledge = Knowledge {
        store: store.reader(0),
        catalog: Default::default(),
        purges: Default::default(),
        scopes,
        validates: true,
    };
    Arc::new(Recursor::new(settings, knowledge, [0; 16], None))
}

pub fn conversations() -> Vec<Vec<u8>> {
    let answer = |owner: &str, rtype, data: &[u8]| {
        let answers = vec![Record::new(name(owner), rtype, 60, data)];
        Parts { authoritative: true, answers, ..Parts::default() }
    };
    let address = |owner| answer(owner, Type::A, &[192, 0, 2, 9]);
    let glued = ("zone.evil", referral("zone.evil", "ns.zone.evil", Some([192, 0, 2, 3])));
    let www = ("www.zone.evil", address("www.zone.evil"));
    let alias = answer("www.zone.evil", Type::CNAME, name("to.evil").wire());
    let glueless = ("zone.evil", referral("zone.evil", "host.evil", None));
    let error = |rcode| ("www.zone.evil", Parts { rcode, has_edns: true, ..Parts::default() });
    let moved = ("zone.evil", referral("zone.evil", "new.zone.evil", Some([192, 0, 2, 4])));
    let refused = error(Rcode::REFUSED);
    let conversations = [
        vec![glued.clone(), error(Rcode::NXDOMAIN), www.clone()],
        vec![glued.clone(), error(Rcode::SERVFAIL), www.clone(), refused.clone(), refused, moved],
        vec![glued.clone(), www.clone()],
        vec![glued, ("www.zone.evil", alias), ("to.evil", address("to.evil"))],
        vec![glueless, ("host.evil", address("host.evil")), www],
    ];
    let script = |(asked, parts): (&str, Parts)| {
        let mut response = parts.write(0, &Key::new(&name(asked), Type::A, false)).unwrap();
        response.drain(HEADER..HEADER + name(asked).wire().len() + 4);
        [&[response.len() as u8 - 2], &response[2..]].concat()
    };
    conversations.map(|steps| steps.into_iter().flat_map(script).collect()).into()
}
