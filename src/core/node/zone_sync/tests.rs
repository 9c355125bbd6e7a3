use super::session::{Session, Step};
use super::*;
use crate::core::config::Batch;
use crate::core::node::clock_offset::ClockOffsets;
use crate::core::node::testing::*;
use crate::core::node::timer::Timer;
use crate::core::node::{Action, ClientId, SaveFault};
use crate::core::wire::{EditResult, Message};
use crate::core::zones::tests::{HEAD, content};
use crate::core::zones::{Edit, Selection, Span};
use crate::dns::Type;
use crate::dns::testing::key;

fn results(cx: &mut Context) -> Vec<EditResult> {
    let result =
        |action| if let Action::Edited { result, .. } = action { Some(result) } else { None };
    actions(cx).into_iter().filter_map(result).collect()
}

#[test]
fn a_write_is_served_at_once_and_confirmed_only_if_it_is_saved() {
    for saved in [Ok(()), Err("the disk is full".to_owned())] {
        let mut cx = context(0, &[]);
        let mut zones = ZoneSync::default();
        let data = vec![[192, 0, 2, 1].into()];
        zones.edit(
            &mut cx,
            ClientId(1),
            "test",
            Edit::Set { name: host().name(), rtype: Type::A, ttl: 5, data },
        );
        assert!(zones.answers_for(&host()) && !zones.is_idle());
        assert!(matches!(actions(&mut cx)[..], [Action::Changed(_), Action::Save(_)]));

        zones.saved(
            &mut cx,
            saved.clone().map_err(|cause| SaveFault { cause, is_lost: false, lacks_room: false }),
        );
        assert!(
            matches!(&results(&mut cx)[..], [Ok(report)] if report.is_confirmed() == saved.is_ok())
        );
        assert_eq!(zones.disk_fault(&cx), saved.err());
    }
}

#[test]
fn what_is_kept_for_an_undo_gives_way_on_a_full_disk_and_on_no_other() {
    for lacks_room in [false, true] {
        let (mut cx, mut zones, file) = (context(0, &[]), ZoneSync::default(), content(HEAD));
        let (root, origin) = (file.root(), file.origin.clone());
        zones.execute_batch(&mut cx, None, &Batch::by("test").import(file, false), false);
        zones.execute_batch(&mut cx, None, &Batch::by("test").delete_zone(origin), false);
        zones.saved(&mut cx, Err(SaveFault { cause: String::new(), is_lost: false, lacks_room }));
        assert_eq!(zones.own_records().held_chunk(root).is_none(), lacks_room);
    }
}

#[test]
fn a_purge_is_confirmed_only_once_the_cache_has_been_cleared() {
    let mut cx = context(0, &[]);
    let mut zones = ZoneSync::default();
    zones.edit(&mut cx, ClientId(1), "test", Edit::Purge { name: host().name(), subtree: false });
    assert_eq!([zones.take_new_purges(), zones.take_new_purges()], [true, false]);
    zones.saved(&mut cx, Ok(()));
    assert!(results(&mut cx).is_empty());

    zones.note_purges_cleared(1);
    zones.advance_broadcasts(&mut cx);
    assert!(matches!(&results(&mut cx)[..], [Ok(report)] if report.is_confirmed()));
}

#[test]
fn a_digest_leads_a_peer_to_fetch_the_zone_that_it_lacks() {
    let mut nodes =
        [(0, 1), (1, 0)].map(|(me, other)| (context(me, &[other]), ZoneSync::default()));
    let (cx, zones) = &mut nodes[0];
    zones.load_zones(cx, [&content(HEAD)]);
    let (cx, zones) = &mut nodes[1];
    assert!(!zones.check_caught_up(cx));
    for from in [0, 1].repeat(10) {
        let messages = sent(&mut nodes[from].0);
        let (cx, zones) = &mut nodes[1 - from];
        let offset = ClockOffsets::new().measure(cx, peer(from as u8), cx.now, None);
        for (_, message) in messages {
            let Message::Own(message) = message else { panic!("{message:?}") };
            zones.handle(cx, peer(from as u8), message, Trailer::default(), offset);
        }
        while let Some(Timer::ZoneSync(timer)) = cx.timers.pop_due(cx.now) {
            zones.on_timer(cx, timer);
        }
        zones.advance_attempts(cx);
    }
    let [(_, first), (cx, second)] = &mut nodes;
    assert!(second.answers_for(&key("ns.z", Type::A)) && second.check_caught_up(cx));
    assert_eq!(first.own_records().digest(Span::ALL), second.own_records().digest(Span::ALL));
}

/// Runs a session of `ours` against each state of the peer in turn, one for each reply.
fn pull_through(ours: &OwnRecords, mut states: &[&OwnRecords]) -> Session {
    let (mut session, mut ticket) = (Session::new(false), context(0, &[]));
    while let Step::Ask(request) = session.next_step(ours, ticket.ticket()) {
        let peer = states[0];
        states = &states[usize::from(states.len() > 1)..];
        session.note_revision(peer.batch_revision());
        match request {
            OwnMessage::Compare { spans, .. } => {
                let comparisons =
                    spans.iter().map(|span| peer.describe(*span, Selection::All)).collect();
                let seen = Some(peer.seen().clone().into()).filter(|_| spans == [Span::ALL]);
                session.receive_comparisons(ours, Selection::All, spans, comparisons, seen);
            }
            OwnMessage::WantItems { ids, .. } => {
                let items = ids.iter().filter_map(|id| peer.item(*id)).collect();
                session.receive_items(ours, ids, items);
            }
            other => panic!("{other:?}"),
        }
    }
    session
}

#[test]
fn a_session_ends_with_the_items_and_the_seen_writes_of_one_state_of_its_peer() {
    let mut cx = context(0, &[]);
    let mut peer = ZoneSync::default();
    let mut write = |peer: &mut ZoneSync, name: &str| {
        let data = vec![[192, 0, 2, 1].into()];
        let edit = Edit::Set { name: name.parse().unwrap(), rtype: Type::A, ttl: 5, data };
        peer.execute_batch(&mut cx, None, &Batch::unrecorded("test").records(edit), false);
    };
    write(&mut peer, "a.lan");
    let before = peer.own_records.restarted();
    write(&mut peer, "b.lan");
    let after = &peer.own_records;

    // This node has the second record, which the peer gets between its first two replies.
    let mut ours = OwnRecords::default();
    let second = after.all_items().into_iter().filter(|item| before.item(item.id()).is_none());
    ours.merge(&Vec::from_iter(second), Seen::NOTHING, 0);
    let session = pull_through(&ours, &[&before, after]);
    assert!(*session.seen == *after.seen() && session.absent.is_empty());
    assert_eq!(Vec::from_iter(session.aside.into_values()), before.all_items());
}

#[test]
fn news_from_many_pulls_is_announced_together() {
    let (mut cx, mut zones) = (context(0, &[1, 2]), ZoneSync::default());
    zones.load_zones(&mut cx, [&content(HEAD)]);
    (0..10).for_each(|_| zones.announce_digest(&mut cx));
    assert_eq!(sent(&mut cx).len(), 2);
    cx.now = cx.now + cx.settings.round;
    while let Some(Timer::ZoneSync(timer)) = cx.timers.pop_due(cx.now) {
        zones.on_timer(&mut cx, timer);
    }
    assert_eq!(sent(&mut cx).len(), 2);
}
