//! Some node always holds each floating address, and it moves only when it must.

use std::net::IpAddr;

use super::*;
use crate::lab::sim::subnet::ADDRESSES;

const ADDRESS: IpAddr = ADDRESSES[0];
const PACE: Duration = Duration::from_millis(5);

/// A ring with one address, and its holder.
fn floating(seed: u64, nodes: usize) -> (World, usize) {
    let mut world = ring(seed, nodes, 1, HOUR_TTL);
    world.add_addresses(0, &[ADDRESS]);
    world.run_for(secs(7) + ms(7 * seed));
    let holder = world.server_of(ADDRESS).unwrap();
    (world, holder)
}

impl World {
    /// Has a client ask at the address for this long, and returns the time for which it got no answer.
    fn gap(&mut self, span: Duration) -> Duration {
        let mut lost = Duration::ZERO;
        for _ in 0..span.as_millis() / PACE.as_millis() {
            match self.server_of(ADDRESS) {
                Some(host) => self.ask(host, 0),
                None => lost += PACE,
            }
            self.run_for(PACE);
        }
        lost
    }

    fn machines_with(&self, addr: IpAddr) -> Vec<usize> {
        (0..self.hosts.len()).filter(|host| self.has_address(*host, addr)).collect()
    }

    /// Breaks the links to its peers, and leaves the subnet whole.
    fn cut_from_peers(&mut self, host: usize) {
        (0..self.hosts.len()).for_each(|other| self.network.faults.cut(host, other));
    }
}

#[test]
fn a_holder_that_dies_freezes_or_is_unplugged_is_replaced_within_300_ms() {
    let unplug = |world: &mut World, host| world.network.faults.island = [host].into();
    let faults: [fn(&mut World, usize); 3] = [World::crash, World::freeze, unplug];
    for (seed, has_internet) in (0..18).map(|seed| (seed, seed < 9)) {
        let (mut world, holder) = floating(seed, [2, 3, 10][seed as usize / 3 % 3]);
        world.hosts.iter_mut().for_each(|host| host.reaches_upstream = has_internet);
        assert_eq!(world.gap(secs(5)), Duration::ZERO);
        faults[seed as usize % 3](&mut world, holder);
        let gap = world.gap(secs(5));
        assert!(gap > Duration::ZERO && gap <= ms(300), "seed {seed}: {gap:?}");
        assert_eq!(
            world.has_address(holder, ADDRESS),
            seed % 3 == 2,
            "only a running node keeps it"
        );
        assert_eq!(world.subnet.moves, 2, "seed {seed}");
    }
}

#[test]
fn restarting_every_node_in_turn_loses_no_query() {
    for nodes in [2, 3, 5] {
        let (mut world, _) = floating(1, nodes);
        for host in (0..nodes).cycle().take(2 * nodes) {
            world.leave(host);
            while world.hosts[host].node().is_some() {
                assert_eq!(world.gap(PACE), Duration::ZERO);
            }
            assert_eq!(world.gap(ms(500)), Duration::ZERO);
            world.start(host);
            assert_eq!(world.gap(secs(1)), Duration::ZERO);
        }
    }
}

#[test]
fn a_node_that_keeps_coming_and_going_does_not_drag_the_address_about() {
    let plug = |world: &mut World, _| world.network.faults.island.clear();
    let unplug = |world: &mut World, host| world.network.faults.island = [host].into();
    type Step = fn(&mut World, usize);
    let flaps: [(Step, Step); 3] =
        [(unplug, plug), (World::freeze, World::thaw), (World::crash, World::start)];
    for (case, (go, come)) in flaps.into_iter().enumerate() {
        for (nodes, away, is_holder) in [2, 3]
            .into_iter()
            .flat_map(|nodes| [330, 500, 1_000, 8_000].map(|away| (nodes, away)))
            .flat_map(|(nodes, away)| [(nodes, away, true), (nodes, away, false)])
        {
            let (mut world, holder) = floating(2, nodes);
            let flapping = (holder + usize::from(!is_holder)) % nodes;
            let mut lost = Duration::ZERO;
            for _ in 0..4 {
                go(&mut world, flapping);
                lost += world.gap(ms(away));
                come(&mut world, flapping);
                assert_eq!(world.gap(secs(6)), Duration::ZERO);
            }
            let story = format!("case {case}, {nodes} nodes, {away} ms, {is_holder}: {lost:?}");
            assert!(lost <= ms(300) * is_holder.into(), "{story}");
            let server = world.server_of(ADDRESS).unwrap();
            assert!(server != flapping && world.machines_with(ADDRESS) == [server], "{story}");
        }
    }
}

#[test]
fn addresses_spread_at_once_and_return_only_to_a_node_that_stays() {
    let mut world = ring(3, 2, 1, HOUR_TTL);
    world.add_addresses(0, &ADDRESSES);
    world.run_for(secs(2));
    let is_spread = |world: &World| world.server_of(ADDRESSES[0]) != world.server_of(ADDRESSES[1]);
    assert!(is_spread(&world));
    for (stay, gets_one) in [(15, false), (25, false), (50, false), (170, true)] {
        world.crash(1);
        world.run_for(secs(5));
        world.start(1);
        assert_eq!(world.gap(secs(stay)), Duration::ZERO);
        assert_eq!(is_spread(&world), gets_one, "after {stay} s");
    }
}

#[test]
fn a_node_that_starts_alone_takes_every_address() {
    for has_internet in [true, false] {
        let mut world = ring(4, 3, 1, HOUR_TTL);
        world.add_addresses(0, &ADDRESSES);
        world.run_for(secs(2));
        (0..3).for_each(|host| world.crash(host));
        world.run_for(secs(10));
        world.hosts[2].reaches_upstream = has_internet;
        world.start(2);
        world.run_for(secs(3));
        assert_eq!(ADDRESSES.map(|addr| world.server_of(addr)), [Some(2); 2]);
    }
}

#[test]
fn a_drained_node_holds_an_address_only_if_no_other_can() {
    let (mut world, holder) = floating(5, 2);
    let other = 1 - holder;
    world.set_drained(other, holder, true);
    assert_eq!(world.gap(secs(4)), Duration::ZERO);
    assert_eq!(world.machines_with(ADDRESS), [other]);
    let (.., claim) = world.hosts[holder].node().unwrap().addresses()[0].holder.clone().unwrap();
    assert!(claim.reason.ends_with("was drained"), "{claim:?}");
    world.crash(other);
    assert!(world.gap(secs(4)) <= ms(300));
    world.start(other);
    assert_eq!(world.gap(secs(4)), Duration::ZERO);
    assert_eq!(world.machines_with(ADDRESS), [other]);
}

#[test]
fn a_node_that_is_cut_off_from_peers_and_upstreams_leaves_the_address_to_another_while_there_is_one()
 {
    for (nodes, is_holder) in [(2, true), (2, false), (3, true), (3, false)] {
        let (mut world, holder) = floating(6, nodes);
        let cut = (holder + usize::from(!is_holder)) % nodes;
        world.cut_from_peers(cut);
        assert_eq!(world.gap(secs(3)), Duration::ZERO);
        world.hosts[cut].reaches_upstream = false;
        assert_eq!(world.gap(secs(20)), Duration::ZERO);
        let (server, moves) = (world.server_of(ADDRESS).unwrap(), world.subnet.moves);
        assert!(server != cut && world.machines_with(ADDRESS) == [server], "{nodes} {is_holder}");
        assert_eq!((world.gap(secs(40)), world.subnet.moves), (Duration::ZERO, moves));
        (0..nodes).filter(|host| *host != cut).for_each(|host| world.crash(host));
        assert!(world.gap(secs(6)) < secs(4) && world.server_of(ADDRESS) == Some(cut));
    }
}

#[test]
fn the_address_stays_while_nobody_can_resolve_and_leaves_a_node_that_alone_cannot() {
    let (mut world, holder) = floating(7, 3);
    world.hosts.iter_mut().for_each(|host| host.reaches_upstream = false);
    assert_eq!((world.gap(secs(40)), world.subnet.moves), (Duration::ZERO, 1));
    world.hosts[(holder + 1) % 3].reaches_upstream = true;
    assert_eq!(
        (world.gap(secs(25)), world.server_of(ADDRESS)),
        (Duration::ZERO, Some((holder + 1) % 3))
    );
    world.hosts.iter_mut().for_each(|host| host.reaches_upstream = false);
    (0..3).for_each(|host| world.cut_from_peers(host));
    assert_eq!(world.gap(secs(60)), Duration::ZERO);
}

#[test]
fn beats_are_sent_only_while_there_are_addresses() {
    let rate = |world: &mut World| {
        let before = world.messages_sent();
        world.run_for(secs(10));
        (world.messages_sent() - before) / 10
    };
    // Nodes compare their own records only once they have any.
    let mut plain = ring(8, 3, 1, HOUR_TTL);
    plain.set_drained(0, 0, true);
    plain.run_for(secs(5));
    let (quiet, (mut world, _)) = (rate(&mut plain), floating(8, 3));
    assert!((50..80).contains(&(rate(&mut world) - quiet)));
    let key = crate::core::config::FloatingAddress::key_for(ADDRESS);
    world.apply(
        0,
        crate::core::node::ClientId(0),
        crate::core::config::Batch::by("sim").delete(key),
    );
    world.run_for(secs(1));
    assert_eq!(world.machines_with(ADDRESS), [0; 0]);
    let after = rate(&mut world);
    assert!(after <= quiet + 2, "{after} against {quiet}");
}

#[test]
fn a_flapping_node_does_not_take_the_address_of_a_ring_without_clients() {
    for (nodes, away, links_lag) in [(2, 400, 0), (2, 1_500, 0), (2, 1_500, 3_000), (3, 400, 0)] {
        let (mut world, holder) = floating(9, nodes);
        let flapping = (holder + 1) % nodes;
        for _ in 0..3 {
            (world.network.faults.island, world.subnet.unaware) =
                ([flapping].into(), [flapping].into());
            world.run_for(ms(away));
            (world.network.faults.island, world.subnet.unaware) = Default::default();
            // The subnet is back before the links to its peers are.
            let faults = world.network.faults.clone();
            world.cut_from_peers(flapping);
            world.run_for(ms(links_lag));
            world.network.faults = faults;
            world.run_for(secs(6));
            assert_eq!(world.machines_with(ADDRESS), [holder], "{nodes} nodes, {away} ms");
        }
    }
}

#[test]
fn the_holder_with_the_clients_stays_even_if_the_others_were_cut_off_together() {
    let (mut world, holder) = floating(10, 3);
    for away in [1_500, 3_600] {
        world.network.faults.island = (0..3).filter(|host| *host != holder).collect();
        assert_eq!(world.gap(ms(away)), Duration::ZERO);
        world.network.faults.island.clear();
        assert_eq!(
            (world.gap(secs(6)), world.machines_with(ADDRESS)),
            (Duration::ZERO, vec![holder])
        );
    }
}

#[test]
fn a_node_that_has_yet_to_notice_that_it_is_cut_off_has_the_clients_only_briefly() {
    for (nodes, is_holder) in [(2, true), (2, false), (3, true), (3, false)] {
        let (mut world, holder) = floating(11, nodes);
        let cut = (holder + usize::from(!is_holder)) % nodes;
        world.cut_from_peers(cut);
        world.subnet.unaware.insert(cut);
        let mut served = Duration::ZERO;
        for _ in 0..1_600 {
            assert_eq!(world.gap(PACE), Duration::ZERO);
            served += PACE * (world.server_of(ADDRESS) == Some(cut)).into();
        }
        assert!(served <= ms(if is_holder { 300 } else { 100 }), "{nodes} {is_holder}: {served:?}");
    }
}

#[test]
fn a_holder_that_loses_the_subnet_and_keeps_its_peers_is_replaced() {
    for (nodes, is_holder) in [(2, true), (2, false), (3, true), (3, false)] {
        let (mut world, holder) = floating(12, nodes);
        let lost = (holder + usize::from(!is_holder)) % nodes;
        world.subnet.detached.insert(lost);
        assert!(world.gap(secs(30)) <= secs(2) * is_holder.into());
        let takeovers = world.nodes().map(|node| node.addresses()[0].takeovers).sum::<u64>();
        assert!(takeovers <= 2, "{takeovers}");
        world.subnet.detached.clear();
        assert_eq!(world.gap(secs(10)), Duration::ZERO);
        let server = world.server_of(ADDRESS).unwrap();
        assert!(server != lost && world.machines_with(ADDRESS) == [server], "{nodes} {is_holder}");
    }
}
