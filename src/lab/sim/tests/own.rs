use super::*;
use crate::core::node::ClientId;
use crate::core::wire::EditResult;
use crate::core::zones::tests::{HEAD, content};
use crate::core::zones::{Edit, Span};
use crate::dns::Type;
use crate::lab::sim::operator::zone;

pub(super) fn set(name: &str, last: u8) -> Edit {
    Edit::Set {
        name: name.parse().unwrap(),
        rtype: Type::A,
        ttl: 60,
        data: vec![[192, 0, 2, last].into()],
    }
}

impl World {
    pub(super) fn result(&mut self) -> EditResult {
        while self.edited.is_empty() {
            self.step_until(Time::NEVER);
        }
        self.edited.remove(0).1
    }

    pub(super) fn edit(&mut self, host: usize, edit: Edit) -> EditResult {
        self.operate(host, |node, now| node.edit(now, ClientId(0), "sim", edit));
        self.result()
    }

    pub(super) fn purge(&mut self, host: usize, name: &str, subtree: bool) {
        assert!(
            self.edit(host, Edit::Purge { name: name.parse().unwrap(), subtree })
                .unwrap()
                .is_confirmed()
        );
    }

    /// The last byte of the address that each serving node has for `name`.
    pub(super) fn addresses(&self, name: &str) -> Vec<Option<u8>> {
        let name: crate::dns::Name = name.parse().unwrap();
        let last = |node: &crate::core::node::Node| {
            Some(
                node.catalog()
                    .read()
                    .lookup(name.wire(), Type::A, false)?
                    .sections
                    .answers
                    .first()?
                    .data[3],
            )
        };
        self.nodes().map(last).collect()
    }

    pub(super) fn agree(&self) -> bool {
        let digests: std::collections::BTreeSet<_> =
            self.nodes().map(|node| node.own_records().digest(Span::ALL)).collect();
        digests.len() == 1
    }

    pub(super) fn is_current_everywhere(&mut self, name: usize) -> bool {
        let answers = self.spray(vec![name; self.hosts.len()]);
        answers.iter().all(|answer| matches!(&answer.outcome, Outcome::Fresh { answer, .. } if self.authority.is_current(name, answer)))
    }

    /// What all hosts have sent since the last call, beyond their idle traffic in as long a time.
    fn bytes_for(&mut self, span: Duration, deed: impl FnOnce(&mut Self)) -> u64 {
        let sent =
            |world: &Self| world.hosts.iter().map(|host| host.sent.background_bytes).sum::<u64>();
        let start = self.now;
        let before = sent(self);
        deed(self);
        self.run_until(start + span);
        let during = sent(self) - before;
        self.run_for(span);
        during.saturating_sub(sent(self) - before - during)
    }
}

#[test]
fn a_confirmed_change_is_served_by_every_node_and_survives_a_power_cut() {
    for nodes in [1, 5, 60] {
        let mut world = ring(1, nodes, 0, 0);
        world.import(0, zone(1));
        assert_eq!(world.result().unwrap().nodes as usize, nodes);
        assert_eq!(world.addresses("host-9.corp.test"), vec![Some(9); nodes]);
        for last in 1..6 {
            let report =
                world.edit(usize::from(last) % nodes, set("host-9.corp.test", last)).unwrap();
            assert!(
                report.is_confirmed()
                    && world.addresses("host-9.corp.test") == vec![Some(last); nodes]
            );
        }
        (0..nodes).for_each(|host| world.start(host));
        assert_eq!(world.addresses("host-9.corp.test"), vec![Some(5); nodes]);
    }
}

#[test]
fn a_change_is_confirmed_past_frozen_nodes_whichever_is_its_home() {
    for frozen in 1..5 {
        let mut world = ring(1, 5, 0, 0);
        world.freeze(frozen);
        let began = world.now;
        let report = world.edit(0, set("a.lan", 1)).unwrap();
        assert!(
            report.is_confirmed()
                && report.nodes == 4
                && report.notes()[0].contains("cannot be reached")
        );
        assert!(world.now - began < secs(2));
        // The frozen home wakes up to the first command, and must not put it after the second.
        world.edit(0, set("a.lan", 2)).unwrap();
        world.set_skew(frozen, 60_000_000);
        world.thaw(frozen);
        world.run_for(secs(3));
        assert_eq!(world.addresses("a.lan"), [Some(2); 5]);
    }
}

#[test]
fn full_disks_leave_a_change_unconfirmed_until_they_have_room() {
    let mut world = ring(1, 3, 0, 0);
    world.hosts[0].disk.full = true;
    assert!(world.edit(0, set("a.lan", 1)).unwrap().is_confirmed(), "two of three are a majority");
    world.hosts[1].disk.full = true;
    let report = world.edit(0, set("a.lan", 2)).unwrap();
    assert!(!report.is_confirmed() && report.complaint().contains("no space"));

    world.hosts.iter_mut().for_each(|host| host.disk.full = false);
    world.run_for(secs(3));
    (0..3).for_each(|host| world.start(host));
    assert_eq!(world.addresses("a.lan"), [Some(2); 3]);
}

#[test]
fn after_a_partition_the_later_write_of_each_set_wins_and_the_serial_rises_on_both_sides() {
    let mut world = ring(1, 6, 0, 0);
    world.import(0, zone(1));
    world.result().unwrap();
    world.network.faults.island = [0, 1].into();
    for (host, edit) in
        [(0, set("a.corp.test", 1)), (5, set("a.corp.test", 2)), (0, set("b.corp.test", 3))]
    {
        assert!(world.edit(host, edit).unwrap().is_confirmed());
    }
    world.network.faults.island.clear();
    world.run_for(secs(5));
    assert_eq!(
        [world.addresses("a.corp.test"), world.addresses("b.corp.test")],
        [[Some(2); 6], [Some(3); 6]]
    );
    assert!(world.nodes().all(|node| node.catalog().read().zone_summaries()[0].serial == 4));
}

#[test]
fn a_node_that_was_away_fetches_only_the_difference() {
    let mut world = ring(1, 2, 0, 0);
    let large = |serial: u32| {
        content(&format!(
            "{}$GENERATE 1-30000 h$ A 192.0.2.1\nx A 192.0.2.{serial}",
            HEAD.replace(" 10 ", &format!(" {serial} "))
        ))
    };
    let import = |world: &mut World, serial| {
        world.import(0, large(serial));
        assert!(world.result().unwrap().is_confirmed());
    };
    assert!(world.bytes_for(secs(5), |world| import(world, 1)) > 500_000);
    (0..2_000).for_each(|number| drop(world.edit(0, set(&format!("n{number}.lan"), 1))));

    world.crash(1);
    world.run_for(secs(5));
    import(&mut world, 2);
    world.edit(0, Edit::Delete { name: "n7.lan".parse().unwrap(), rtype: None }).unwrap();
    let bytes = world.bytes_for(secs(5), |world| world.start(1));
    assert!(world.agree() && bytes < 30_000, "{bytes} bytes");
    assert_eq!([world.addresses("x.z"), world.addresses("n7.lan")], [[Some(2); 2], [None; 2]]);
}

#[test]
fn thousands_of_zones_reach_a_newcomer() {
    let mut world = ring(1, 1, 0, 0);
    let zones: Vec<_> =
        (0..5_000).map(|number| content(&HEAD.replace("z.", &format!("z{number}.")))).collect();
    world.operate(0, |node, now| drop(node.load_zones(now, &zones)));
    world.add(&[0]);
    world.run_for(secs(1));
    assert!(world.agree() && world.nodes().all(|node| node.status().zones == 5_000));
}

#[test]
fn a_purge_clears_its_name_or_subtree_and_no_other() {
    let mut world = ring(1, 30, 3, HOUR_TTL);
    (0..3).for_each(|name| drop(world.hammer(name, secs(3))));
    (0..3).for_each(|name| world.authority.change(name));
    world.purge(3, "site-0.example", false);
    world.purge(4, "site-1.example", true);
    world.purge(5, "www.site-2.example", false);
    assert_eq!([0, 1, 2].map(|name| world.holders(name).len()), [30, 0, 0]);
    assert!(world.is_current_everywhere(1) && world.is_current_everywhere(2));
    assert_eq!(world.authority.fetches, 5, "what is fetched afterwards is cached again");
}

#[test]
fn a_fetch_in_flight_does_not_bring_a_purged_answer_back() {
    let mut world = ring(1, 5, 1, HOUR_TTL);
    let hosts = world.closest(0);
    world.ask(hosts[4], 0);
    // The answer is fixed when the query reaches an upstream, and then waits for the frozen home.
    world.run_for(ms(5));
    world.freeze(hosts[0]);
    world.run_for(ms(40));
    world.authority.change(0);
    world.operate(hosts[1], |node, now| {
        node.edit(
            now,
            ClientId(0),
            "sim",
            Edit::Purge { name: "example".parse().unwrap(), subtree: true },
        )
    });
    world.run_for(ms(10));
    world.thaw(hosts[0]);
    assert!(world.result().unwrap().is_confirmed());
    world.run_for(secs(1));
    assert!(world.is_current_everywhere(0));
}

#[test]
fn a_node_that_was_away_does_not_bring_a_purged_answer_back_though_its_clock_is_ahead() {
    let mut world = ring(1, 5, 1, HOUR_TTL);
    let hosts = world.closest(0);
    world.network.faults.island = [hosts[0]].into();
    world.set_skew(hosts[0], 3_600_000_000);
    world.resolve(hosts[0], 0);
    world.run_for(secs(5));
    world.authority.change(0);
    world.purge(hosts[1], "www.site-0.example", false);
    world.resolve(hosts[1], 0);
    world.network.faults.island.clear();
    world.run_for(secs(5));
    assert!(world.is_one_ring() && world.is_current_everywhere(0));
}

#[test]
fn purge_markers_are_forgotten_once_nothing_older_can_be_left() {
    let mut world = lan(1, 0, 0);
    world.settings.round = secs(3_600);
    world.grow(1);
    world.purge(0, "example", true);
    world.run_for(secs(4 * 86_400));
    assert!(world.nodes().all(|node| node.own_records().digest(Span::ALL) == 0));
}

#[test]
fn one_disk_of_three_is_no_majority_until_the_ring_has_dropped_the_others() {
    let mut world = ring(1, 3, 0, 0);
    (1..3).for_each(|host| world.crash(host));
    assert!(!world.edit(0, set("a.lan", 1)).unwrap().durable);
    world.run_for(secs(10));
    assert!(world.edit(0, set("a.lan", 1)).unwrap().is_confirmed());
}
