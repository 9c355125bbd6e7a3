//! Responses from the servers of one top-level domain and of all the zones below it.

use std::net::IpAddr;
use std::sync::Arc;
use std::task::{Poll, Waker};

use crate::dns::{Key, Name, Parts, Query, Record, Scopes, Type};
use crate::recursion::{
    Event, Hints, Iteration, Job, Knowledge, Purpose, Recursor, Request, Settings, TIME_LIMIT,
};
use crate::store::Store;
use crate::time::Time;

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

/// Whatever those servers say, the iteration ends within its budget, sends nothing to this machine,
/// and learns nothing about names outside their domain.
pub fn resolve(mut bytes: &[u8]) -> bool {
    let scripts = std::iter::from_fn(|| {
        let len = bytes.split_off_first()?;
        bytes.split_off(..usize::from(*len))
    });
    let scripts: Vec<_> = scripts.collect();
    let mut scripts = scripts.iter().cycle();
    let mut now = Time::ZERO + TIME_LIMIT;
    let key = Key::new(&name("www.zone.evil"), Type::A, false);
    let job = Job::new(now, key.clone());
    let mut iteration = Iteration::new(recursor(), job.clone(), key, Purpose::Question, [0; 32]);
    let mut event = None;
    let mut queries = 0;
    let is_evil = |record: &Record| record.name.is_within(&name("evil"));
    loop {
        let result = iteration.advance(now, event.take(), Waker::noop());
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
                Request::Find { ticket, .. } => event = Some(Event::Found(ticket, None)),
                Request::Share(fetched) => {
                    let sections = fetched.answer.sections(true, 0);
                    assert!(fetched.answer.key().name().is_within(&name("evil")));
                    assert!(sections.answers.iter().chain(&sections.authorities).all(is_evil));
                }
                Request::Forward { .. } | Request::Cancel(_) => {}
            }
        }
        assert!(queries <= 200 && now <= job.began() + 2 * TIME_LIMIT);
        match result {
            Poll::Ready(Ok(fetched)) => {
                assert!(fetched.answer.sections(true, 0).answers.iter().all(is_evil));
                return true;
            }
            Poll::Ready(Err(_)) => return false,
            Poll::Pending if event.is_none() => now = now.max(iteration.next_wake()),
            Poll::Pending => {}
        }
    }
}

fn recursor() -> Arc<Recursor> {
    let hints = Hints::parse(b". NS root.\nroot. A 192.0.2.1").unwrap();
    let settings =
        Settings { hints, minimise: true, allow_loopback: false, port: 53, max_fetches: 64 };
    let knowledge = Knowledge {
        store: Store::new(0, 1).reader(0),
        catalog: Default::default(),
        purges: Default::default(),
        scopes: Scopes::default(),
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
    let conversations = [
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
