use super::*;
use crate::core::node::testing::*;
use crate::core::node::timer::Timer;
use crate::core::wire::Message;
use crate::util::time::Time;

struct Rig {
    cx: Context,
    cache: Cache,
    replication: Replication,
}

impl Rig {
    fn new(me: u8, others: &[u8]) -> Self {
        let mut cx = context(me, others);
        Self { cache: cache(&cx), replication: Replication::new(&mut cx), cx }
    }

    /// Returns each update that `call` has led to, with the number of the peer that it goes to.
    fn run(&mut self, call: impl FnOnce(&mut Replication, &mut Env)) -> Vec<(u8, Update)> {
        let Self { cx, cache, replication } = self;
        call(replication, &mut Env { cx, cache, near: &mut NoNear });
        replication.on_flush_timer(cx);
        let updates = |(to, message)| match message {
            Message::Batch { updates, .. } => updates.iter().map(|it| (to, it.clone())).collect(),
            _ => Vec::new(),
        };
        let mut updates: Vec<_> = sent(cx).into_iter().flat_map(updates).collect();
        updates.sort_by_key(|(to, _)| *to);
        updates
    }

    fn publish(&mut self, last_byte: u8) -> Vec<(u8, Update)> {
        self.run(|it, env| _ = it.publish_fetched(env, fetched(last_byte, 60)))
    }

    fn accept(&mut self, version: u8, hold: Hold) -> Vec<(u8, Update)> {
        self.run(|it, env| it.accept(env, peer(1), replica(version), hold))
    }

    fn held_version(&self) -> Option<u64> {
        self.cache.find(&host()).map(|(_, object)| object.stamp.version.0)
    }
}

#[test]
fn a_home_sends_its_backups_new_data_and_only_renews_the_same() {
    let mut home = Rig::new(0, &[1, 2, 3]);
    assert!(matches!(home.publish(1)[..], [(1, Update::Custody(_)), (2, Update::Custody(_))]));
    assert!(matches!(
        home.publish(1)[..],
        [(1, Update::Renewal { .. }), (2, Update::Renewal { .. })]
    ));
    assert!(matches!(home.publish(2)[..], [(1, Update::Custody(_)), (2, Update::Custody(_))]));
}

#[test]
fn another_node_offers_what_it_has_fetched_to_the_home_and_keeps_no_copy() {
    let mut other = Rig::new(3, &[0, 1, 2]);
    assert!(matches!(other.publish(1)[..], [(0, Update::Offer { .. })]));
    assert_eq!(other.held_version(), None);
}

#[test]
fn a_copy_that_is_not_needed_is_kept_only_in_custody() {
    let mut other = Rig::new(3, &[0, 1, 2]);
    other.accept(1, Hold::IfNeeded);
    assert_eq!(other.held_version(), None);
    other.accept(1, Hold::InCustody);
    assert_eq!(other.held_version(), Some(1));
}

#[test]
fn the_sender_of_an_older_copy_is_sent_the_newer_one() {
    let mut backup = Rig::new(2, &[0, 1]);
    assert!(backup.accept(5, Hold::IfNeeded).is_empty());
    let corrections = backup.accept(4, Hold::IfNeeded);
    assert!(
        matches!(&corrections[..], [(1, Update::Custody(copy))] if copy.answer == replica(5).answer)
    );
    assert_eq!(backup.held_version(), Some(5));
}

#[test]
fn a_batch_is_sent_until_it_is_acknowledged_or_has_had_its_tries() {
    for (acknowledged, sends, dropped) in [(true, 1, 0), (false, 4, 2)] {
        let mut cx = context(0, &[1]);
        let mut delivery = Delivery::default();
        for version in [1, 2] {
            delivery.post(&mut cx, Target::Peer(peer(1)), Update::Copy(replica(version)));
        }
        let mut batches = Vec::new();
        while cx.timers.next() < Time::NEVER {
            cx.now = cx.timers.next();
            match cx.timers.pop_due(cx.now) {
                Some(Timer::Resend(ticket)) => delivery.resend(&mut cx, ticket),
                _ => delivery.flush(&mut cx),
            }
            batches.extend(sent(&mut cx));
            if let [(1, Message::Batch { ticket, .. })] = batches[..]
                && acknowledged
            {
                delivery.on_ack(&mut cx, peer(1), ticket);
            }
        }
        assert_eq!((batches.len(), cx.counters.dropped_updates), (sends, dropped));
        assert_eq!(delivery.backlog(), 0);
    }
}
