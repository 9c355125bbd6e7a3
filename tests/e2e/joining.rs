//! Two nodes that have been configured apart, and then form a ring.

use crate::support::*;

fn import(node: &Node, serial: u32, line: &str) {
    let text = format!("$ORIGIN corp.test.\n@ 60 SOA ns admin {serial} 1 1 1 1\n NS ns\n{line}\n");
    node.must(&["zone", "import", node.write("corp.zone", text).to_str().unwrap()]);
}

#[apply(e2e_test!)]
fn when_two_rings_join_only_rival_writes_give_way_and_every_node_says_which() {
    let upstream = Upstream::start();
    let mut nodes =
        ["one", "two"].map(|name| Node::new(upstream.addr).with("--name", name).started());
    import(&nodes[0], 900, "old A 192.0.2.1");
    nodes[0].must(&["zone", "delete", "corp.test"]);
    import(&nodes[1], 5, "filed A 192.0.2.2");
    nodes[1].must(&["record", "set", "written.corp.test", "A", "192.0.2.3"]);
    for (node, (listed, verb)) in
        nodes.iter().zip([("one.example", "block"), ("two.example", "allow")])
    {
        node.must(&["blocklist", "add", node.write("hosts", listed).to_str().unwrap()]);
        node.must(&[verb, "rival.example"]);
    }
    nodes.iter_mut().for_each(Node::stop);
    let seed = nodes[0].cluster;
    let nodes = nodes.map(|node| node.in_ring(SECRET, &[seed]).started());

    let notices = [
        "the deletion of the zone corp.test. has given way to a file with serial 5",
        "the rule `block rival.example.` for all clients (written by admin.token on one at ",
        "is now called hosts-",
    ];
    for node in &nodes {
        notices.iter().for_each(|notice| node.wait_for_log(notice));
        wait_until("both lists block", || {
            node.blocks("one.example.") && node.blocks("two.example.")
        });
        assert!(!node.blocks("rival.example."));
        assert_eq!(
            [node.addresses("filed.corp.test."), node.addresses("written.corp.test.")],
            [["192.0.2.2"], ["192.0.2.3"]]
        );
        let status = node.must(&["status"]);
        assert!(notices.iter().all(|notice| status.contains(notice)), "{status}");
    }
    nodes[0].must(&["allow", "rival.example"]);
    assert_eq!(nodes[1].status()["problems"].as_array().unwrap().len(), 2);
}
