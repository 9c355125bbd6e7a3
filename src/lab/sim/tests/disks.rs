//! Writes while disks hang.

use super::own::set;
use super::*;
use crate::core::wire::Trouble;

#[test]
fn one_disk_that_hangs_fails_no_write_and_is_named() {
    for sick in 0..5 {
        let mut world = ring(1, 5, 0, 0);
        world.set_disk_hangs(sick, true);
        for last in 0..5 {
            let began = world.now;
            let report = world.edit(last, set("a.lan", last as u8)).unwrap();
            assert!(report.is_confirmed() && report.nodes == 5, "{report:?}");
            assert!(
                matches!(report.troubles[..], [(Trouble::Disk(_), peer)] if peer == world.hosts[sick].peer)
            );
            assert!(world.now - began < if last == 0 { secs(2) } else { ms(100) });
        }
        world.run_for(secs(5));
        assert!(
            world.hosts[sick].node().unwrap().disk_fault().is_some_and(|it| it.contains("hangs"))
        );
        world.set_disk_hangs(sick, false);
        world.run_for(secs(1));
        assert!(world.nodes().all(|node| node.disk_fault().is_none()));
        world.start(sick);
        assert_eq!(world.addresses("a.lan"), [Some(4); 5]);
    }
}

#[test]
fn a_write_waits_for_slow_disks_that_it_needs_and_fails_if_they_hang() {
    for (nodes, hang_for) in [(1, 3), (3, 3), (1, 60), (3, 60)] {
        let mut world = ring(1, nodes, 0, 0);
        (0..nodes).for_each(|host| world.set_disk_hangs(host, true));
        world.operate(0, |node, now| {
            node.edit(now, crate::core::node::ClientId(0), "sim", set("a.lan", 1))
        });
        world.run_for(secs(hang_for));
        (0..nodes).for_each(|host| world.set_disk_hangs(host, false));
        let report = world.result().unwrap();
        assert_eq!(report.is_confirmed(), hang_for == 3, "{report:?}");
        assert!(report.is_confirmed() || report.complaint().contains("its disk is slow"));
    }
}
