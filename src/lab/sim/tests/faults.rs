use super::*;
use crate::core::config::{Batch, ConfigError};
use crate::core::node::Node;
use crate::core::policy::NewList;
use crate::core::wire::{Envelope, Message, OwnMessage};
use crate::core::zones::Item;
use crate::lab::sim::campaign::{Campaign, Features};
use crate::lab::sim::list_server;
use crate::lab::sim::scenarios::faults;

#[test]
fn the_promises_hold_through_a_quick_set_of_campaigns() {
    let report = faults(1..31, Features::default(), &|_| ());
    assert!(report.failures.is_empty(), "{:#?}", report.failures);
    assert!(report.queries > 15_000 && report.confirmed_updates > 500 && report.near_copies == 0);
    assert!(report.confirmed_policy_changes > 100 && report.list_downloads > 30);
}

#[test]
fn the_promises_hold_with_a_latency_bound_and_watermarks() {
    let report = faults(1..16, Features { nearby: true, recurse: false }, &|_| ());
    assert!(report.failures.is_empty(), "{:#?}", report.failures);
    assert!(report.near_copies > 100);
}

#[test]
fn the_promises_hold_on_nodes_that_recurse() {
    for (seeds, nearby) in [(1..10, false), (11..15, true)] {
        let report = faults(seeds, Features { nearby, recurse: true }, &|_| ());
        assert!(report.failures.is_empty(), "{:#?}", report.failures);
        assert!(report.name_server_queries > 1_000);
    }
}

#[test]
fn the_promises_hold_in_campaigns_that_reach_rare_orders_of_events() {
    // A broadcast for a zone version that is gone, a newcomer as home, renewals that race a purge,
    // and a delete that reaches a node which holds a record from two writers ago.
    replay(&[167, 249, 982, 712, 1_046, 1_779]);
}

#[test]
fn the_promises_hold_when_addresses_are_contested_and_markers_are_late() {
    // A holder that a drained node cannot hear, forty nodes behind slow links, a hidden record that a deletion
    // uncovers, and a copy from before a purge that comes before the marker does.
    replay(&[2_633, 105, 904, 2_655]);
}

#[test]
fn a_batch_stays_whole_when_a_sets_history_no_longer_names_it() {
    replay(&[1_698]);
}

#[test]
fn a_name_that_is_purged_more_often_than_it_can_be_fetched_is_still_answered() {
    replay(&[612]);
}

#[test]
fn a_node_catches_up_although_the_peer_that_it_pulls_from_restarts() {
    replay(&[684]);
}

fn replay(seeds: &[u64]) {
    replay_with(Features::default(), seeds);
}

fn replay_with(features: Features, seeds: &[u64]) {
    for seed in seeds {
        assert_eq!(Campaign::new(*seed, features).run(), Ok(()), "seed {seed}");
    }
}

fn loaded() -> Campaign {
    let mut campaign = Campaign::new(1, Features::default());
    campaign.load(secs(10)).unwrap();
    campaign.world.check_healed().unwrap();
    campaign
}

#[test]
fn the_checks_notice_a_ring_that_has_not_healed() {
    let mut campaign = loaded();
    campaign.world.network.faults.island = [0].into();
    campaign.load(secs(10)).unwrap();
    assert_eq!(campaign.world.check_healed().unwrap_err(), "there is not one ring");
}

#[test]
fn the_checks_notice_an_answer_that_outlives_its_ttl_or_is_wrong() {
    let mut campaign = loaded();
    campaign.watch.purged.clear();
    let name = (0..).find(|name| !campaign.world.holders(*name).is_empty()).unwrap();
    for (asked, extra, expected) in
        [(name, 2, "served past its TTL"), (name + 1, 0, "a wrong answer")]
    {
        let mut answered = campaign.world.resolve(0, name);
        answered.query.name = asked;
        if let Outcome::Fresh { ttl, .. } = &mut answered.outcome {
            *ttl += 2 * extra;
        }
        campaign.world.answered.push(answered);
        assert!(
            campaign.watch.run_for(&mut campaign.world, ms(1)).unwrap_err().starts_with(expected)
        );
    }
}

/// Whether some campaign that has been changed by `change` ends with this fault.
fn finds(seeds: impl Iterator<Item = u64>, fault: &str, change: impl Fn(&mut Campaign)) -> bool {
    seeds.into_iter().any(|seed| {
        let mut campaign = Campaign::new(seed, Features::default());
        change(&mut campaign);
        campaign.run().is_err_and(|found| found.starts_with(fault))
    })
}

/// The seeds of small rings with an operator who changes the configuration.
fn with_blocker() -> impl Iterator<Item = u64> {
    (1..200).filter(|seed| seed % 6 < 2 && seed % 5 != 0)
}

#[test]
fn the_checks_notice_when_record_sets_lose_their_histories() {
    let without_histories = |mut envelope: Envelope| {
        if let Message::Own(OwnMessage::Items { items, .. }) = &mut envelope.message {
            items.iter_mut().for_each(|item| *item = Item::from_row(&item.encode()).unwrap());
        }
        envelope
    };
    let change = |campaign: &mut Campaign| campaign.world.network.tamper = Some(without_histories);
    assert!(finds(2..6, "a", change));
}

/// As with data format 2, a list's text and then its definition are written apart. The definition does
/// not name the text, and nothing but its name says which list it is.
fn add_in_two_writes(
    node: &Node,
    now: Time,
    new: &NewList,
) -> Result<(Batch, Option<Batch>), ConfigError> {
    let list = node.policy().define(new);
    let received = list_server::read(node, now, &new.location);
    let text = node.policy().with_text(Batch::automatic("sim"), &list, &received)?;
    Ok((text, Some(Batch::by("sim").put(&list)?)))
}

#[test]
fn the_checks_notice_both_ways_in_which_two_writes_for_a_list_lose_data() {
    let change =
        |campaign: &mut Campaign| campaign.blocker.as_mut().unwrap().add_list = add_in_two_writes;
    assert!(finds(with_blocker(), "a list from /", change));
    assert!(finds(with_blocker(), "a confirmed list was lost", change));
}

#[test]
fn the_checks_notice_a_batch_that_is_applied_in_part() {
    let without_entries = |mut envelope: Envelope| {
        if let Message::Own(OwnMessage::Items { items, .. }) = &mut envelope.message {
            items.retain(|item| !matches!(item, Item::Entry(_)) && !item.is_mirror());
        }
        envelope
    };
    let change = |campaign: &mut Campaign| campaign.world.network.tamper = Some(without_entries);
    assert!(finds(with_blocker(), "a batch is applied in part", change));
}

/// In each of these, a home fails a lookup while the asking node's own upstream is slow but working.
#[test]
fn a_slow_upstream_gets_as_long_as_on_a_lone_node_before_stale_data_is_served() {
    replay(&[276, 779, 1_024]);
}

/// In the first, a paused home wakes to a command that was long since carried out elsewhere. In the
/// second, a node cannot learn in time what a deletion covers.
#[test]
fn neither_a_paused_home_nor_a_lossy_link_undoes_a_confirmed_write() {
    replay(&[1_864, 2_144]);
}

/// Here a node that hears nothing makes an answer go back and forth over slow links.
#[test]
fn link_delays_do_not_add_up_in_an_answers_expiry() {
    replay(&[2_907]);
}

/// In the first two, a node hears of a purge only from a copy that it does not keep. In the third,
/// the ring's time steps a year ahead just after a purge.
#[test]
fn an_older_copy_does_not_follow_a_purged_one() {
    replay(&[1_149, 2_535, 2_963]);
}

/// In the first, resends of outdated copies keep reaching a home. In the second, a node learns of its
/// pause well after it has resumed, with a query open.
#[test]
fn heavy_loss_feeds_no_storm_and_a_pause_prolongs_no_query() {
    replay_with(Features { nearby: false, recurse: true }, &[435, 440]);
}
