use std::time::Duration;

use super::pending::Step;
use super::timeouts::*;
use super::*;
use crate::core::node::clock_offset::ClockOffsets;
use crate::core::node::stall::Stalls;
use crate::core::node::testing::*;
use crate::core::node::timer::Timer;
use crate::core::node::{Action, ClientId, Outcome};
use crate::core::store::Object;
use crate::core::wire::{Failure, Lookup, Message, OnMiss, Reply, Trailer};
use crate::dns::testing::{answer, key};
use crate::dns::{Answer, Content, Rcode, Record, Type};

struct NoOwnNames;

impl OwnNames for NoOwnNames {
    fn is_own(&self, _: &Key) -> bool {
        false
    }

    fn is_in_home_domain(&self, key: &Key) -> bool {
        key.name_wire().ends_with(b"\x03lan\0")
    }
}

struct Rig {
    cx: Context,
    cache: Cache,
    replication: Replication,
    resolver: Resolver,
}

impl Rig {
    fn new(me: u8, others: &[u8]) -> Self {
        let mut cx = context(me, others);
        let replication = Replication::new(&mut cx);
        Self { cache: cache(&cx), replication, resolver: Resolver::default(), cx }
    }

    fn run(&mut self, call: impl FnOnce(&mut Resolver, &mut Env)) -> Vec<Action> {
        let Self { cx, cache, replication, resolver } = self;
        call(resolver, &mut Env { cx, cache, replication, near: &mut NoNear, own: &NoOwnNames });
        actions(cx)
    }

    fn query(&mut self, client: usize) -> Vec<Action> {
        self.run(|it, env| it.query(env, ClientId(client), host()))
    }
}

fn lookup(actions: &[Action]) -> Option<(Peer, OnMiss)> {
    let [Action::Send { to, envelope }] = actions else { return None };
    let Message::Lookup(Lookup { on_miss, .. }) = envelope.message else { return None };
    Some(((0..4).map(peer).find(|peer| peer.addr == *to)?, on_miss))
}

#[test]
fn a_query_that_meets_only_silence_takes_each_step_at_its_time() {
    let start = Time::ZERO;
    let mut query = PendingQuery::new(start, start, false);
    let mut now = start;
    let mut stalls = Stalls::NONE;
    let mut steps = Vec::new();
    while steps.last().is_none_or(|(_, step)| *step != Step::GiveUp) {
        let step = query.step(now, &stalls);
        steps.push((now - start, step));
        match step {
            Step::AskRing => query.asked_ring(now),
            Step::AskUpstream => assert!(query.start_upstream()),
            _ => now = query.next_wake(now, &stalls),
        }
    }
    steps.retain(|(_, step)| *step != Step::Wait);
    let expected = [
        (Duration::ZERO, Step::AskRing),
        (RING_IS_SILENT, Step::AskUpstream),
        (SERVE_STALE, Step::ServeStale),
        (GIVE_UP, Step::GiveUp),
    ];
    assert_eq!(steps, expected);
    stalls.note_wake(start, start + SERVE_STALE);
    assert_eq!(query.step(start + GIVE_UP, &stalls), Step::ServeStale, "after a stall");
}

#[test]
fn clients_of_one_question_share_a_fetch_and_each_gets_one_answer() {
    let mut home = Rig::new(0, &[]);
    assert!(matches!(home.query(1)[..], [Action::Fetch(_)]));
    assert!(home.query(2).is_empty());
    let answers = home.run(|it, env| it.fetched(env, &host(), Ok(fetched(1, 60))));
    assert!(matches!(
        answers[..],
        [
            Action::Answer { client: ClientId(1), outcome: Outcome::Fresh { ttl: 60, .. } },
            Action::Answer { client: ClientId(2), outcome: Outcome::Fresh { ttl: 60, .. } },
        ]
    ));
    assert_eq!((home.resolver.waiting_clients(), home.resolver.open_fetches()), (0, 0));
}

#[test]
fn a_home_whose_upstreams_fail_has_its_nearest_neighbour_fetch() {
    let mut home = Rig::new(0, &[1, 2]);
    home.cx.now = Time::ZERO + Duration::from_secs(1);
    assert!(matches!(home.query(1)[..], [Action::Fetch(_)]));
    let next = home.run(|it, env| it.fetched(env, &host(), Err(Failure::Network)));
    assert_eq!(lookup(&next), Some((peer(1), OnMiss::Fetch)));
}

#[test]
fn a_lookup_that_the_home_does_not_take_is_routed_around_it() {
    let mut asker = Rig::new(3, &[0, 1]);
    asker.cx.now = Time::ZERO + Duration::from_secs(1);
    assert_eq!(lookup(&asker.query(1)), Some((peer(0), OnMiss::Route)));
    let mut timers = std::iter::from_fn(|| asker.cx.timers.pop_due(Time::ZERO + GIVE_UP));
    let Some(Timer::Hop(ticket)) = timers.find(|timer| matches!(timer, Timer::Hop(_))) else {
        panic!("no timer is set for the hop")
    };
    let next = asker.run(|it, env| it.on_hop_timer(env, ticket));
    assert_eq!(lookup(&next), Some((peer(1), OnMiss::Route)));
}

#[test]
fn a_peer_is_not_sent_an_expired_alias_whose_target_has_turned_out_bogus() {
    for is_bogus in [false, true] {
        let mut home = Rig::new(0, &[1]);
        let target = key("target.example", Type::A);
        let records = vec![
            Record::new(host().name(), Type::CNAME, 0, target.name_wire()),
            Record::new(target.name(), Type::A, 0, [192, 0, 2, 1]),
        ];
        let alias = Answer::new(&host(), &Content::new(Rcode::NOERROR, records)).unwrap();
        for (answer, lifetime) in [(alias, 60), (answer(&target, 1), u32::from(!is_bogus))] {
            let object = Object::new(answer, Time::ZERO, lifetime, replica(1).lease.stamp);
            home.cache.keep(&mut home.cx, object);
        }
        // The first lookup waits for the fetch to turn slow, and the second finds it so.
        let mut said = Vec::new();
        for _ in 0..2 {
            let (ticket, patience) = (home.cx.ticket(), Default::default());
            let on_miss = OnMiss::Fetch;
            let lookup = Lookup { ticket, key: host(), hops: 1, on_miss, onward: false, patience };
            said.extend(home.run(|it, env| it.on_lookup(env, peer(1), lookup)));
            if home.cx.now == Time::ZERO {
                home.cx.now = Time::ZERO + SERVE_STALE;
                said.extend(home.run(|it, env| it.on_fetch_timer(env, &host())));
            }
        }
        let has_copy = said.iter().filter_map(|action| {
            let Action::Send { envelope, .. } = action else { return None };
            let Message::Reply { reply: Reply::Slow { stale }, .. } = &envelope.message else {
                return None;
            };
            Some(stale.is_some())
        });
        assert_eq!(Vec::from_iter(has_copy), [!is_bogus; 2]);
    }
}

#[test]
fn a_failure_is_cached_for_longer_each_time_it_repeats() {
    let mut failures = Failures::default();
    let mut now = Time::ZERO;
    for seconds in [2, 4, 8, 8] {
        failures.note_failure(now, &host(), Failure::Silence);
        now = now + Duration::from_secs(seconds);
        assert_eq!(
            failures.cached(now - Duration::from_millis(1), &host()),
            Some(Failure::Cached(None))
        );
        assert!(failures.cached(now, &host()).is_none() && failures.is_troubled(now, &host()));
    }
    failures.note_success(&host());
    assert!(!failures.is_troubled(now, &host()));
}

#[test]
fn only_a_recursion_that_got_further_until_its_time_ran_out_is_tried_again_at_once() {
    for (seconds, is_tried_again) in [(10, true), (6, false)] {
        let mut home = Rig::new(0, &[]);
        home.query(1);
        for second in (2..=seconds).step_by(2) {
            home.cx.now = Time::ZERO + Duration::from_secs(second);
            home.run(|it, env| it.fetch_progressed(env, &host()));
            assert!(home.run(|it, env| it.advance(env, &host())).is_empty());
        }
        let failed = home.run(|it, env| it.fetched(env, &host(), Err(Failure::Upstream(None))));
        assert!(matches!(failed[..], [Action::Answer { outcome: Outcome::Failed(_), .. }]));
        assert_eq!(matches!(home.query(2)[..], [Action::Fetch(_)]), is_tried_again);
    }
}

#[test]
fn a_fetch_that_is_asked_again_is_not_abandoned_for_the_time_that_it_took_before() {
    let mut home = Rig::new(0, &[]);
    let at = |seconds| Time::ZERO + Duration::from_secs(seconds);
    home.query(1);
    home.cx.stalls.note_pause(at(1), Duration::from_secs(1));
    home.cx.now = at(3);
    let again = home.run(|it, env| it.fetched(env, &host(), Ok(fetched(1, 60))));
    assert!(matches!(again[..], [Action::Fetch(_)]));
    for (seconds, open) in [(7, 1), (8, 0)] {
        home.cx.now = at(seconds);
        home.run(|it, env| it.on_fetch_timer(env, &host()));
        assert_eq!(home.resolver.open_fetches(), open);
    }
}

#[test]
fn a_name_in_a_home_domain_fails_within_half_a_second_and_its_late_answer_is_cached() {
    let printer = key("printer.lan", Type::A);
    let mut node = Rig::new(0, &[]);
    let ask = |node: &mut Rig| node.run(|it, env| it.query(env, ClientId(1), printer.clone()));
    assert!(matches!(ask(&mut node)[..], [Action::Fetch(_)]));
    node.cx.now = Time::ZERO + Duration::from_millis(400);
    assert!(node.run(|it, env| it.advance(env, &printer)).is_empty());

    node.cx.now = Time::ZERO + Duration::from_millis(500);
    for actions in [node.run(|it, env| it.advance(env, &printer)), ask(&mut node)] {
        assert!(matches!(actions[..], [Action::Answer { outcome: Outcome::Failed(_), .. }]));
    }
    let late = crate::dns::Fetched::new(answer(&printer, 1), 0);
    node.run(|it, env| it.fetched(env, &printer, Ok(late)));
    assert!(matches!(ask(&mut node)[..], [Action::Answer { outcome: Outcome::Fresh { .. }, .. }]));
}

#[test]
fn only_a_report_of_progress_makes_a_client_wait_longer() {
    for has_progressed in [false, true] {
        let mut asker = Rig::new(1, &[0]);
        let [Action::Send { envelope, .. }] = &asker.query(1)[..] else { panic!() };
        let Message::Lookup(Lookup { ticket, .. }) = envelope.message else { panic!() };
        for after in [FETCH_IS_SLOW, SERVE_STALE] {
            asker.cx.now = Time::ZERO + after;
            let now = asker.cx.now;
            let offset = ClockOffsets::new().measure(&asker.cx, peer(0), now, None);
            let trailer = Trailer { has_progressed, ..Trailer::default() };
            let slow = Reply::Slow { stale: None };
            asker.run(|it, env| it.on_reply(env, peer(0), ticket, slow, trailer, offset));
        }
        asker.cx.now = Time::ZERO + GIVE_UP;
        let said = asker.run(|it, env| it.advance(env, &host()));
        assert_eq!(said.iter().any(|it| matches!(it, Action::Answer { .. })), !has_progressed);
    }
}
