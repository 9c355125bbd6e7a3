//! Draining and retiring nodes, and health checks. `scripts/checks/address-test` moves real addresses.

use nix::sys::signal::Signal;

use crate::support::*;

fn named(size: usize) -> (Vec<Node>, Upstream) {
    ring_of(size, |index, node| node.with("--name", format!("n{index}")))
}

#[apply(e2e_test!)]
fn a_drained_node_answers_but_is_not_ready_until_it_is_resumed_even_after_a_restart() {
    let (mut nodes, _upstream) = named(2);
    wait_until("it is ready", || nodes[1].get("/readyz", None).0 == 200);
    assert!(complaint(nodes[0].run(&["node", "drain", "n9"])).contains("no node is called `n9`"));
    assert!(nodes[0].must(&["node", "drain", "n1"]).contains("on 2 nodes"));
    for _ in 0..2 {
        assert!(complaint(nodes[1].run(&["health"])).contains("drained"));
        assert_eq!(nodes[1].addresses(HOST), [address_of(HOST)]);
        nodes[1].wait_for_problem("drained");
        nodes[1].stop();
        nodes[1].start();
    }
    settle(&nodes);
    let listed = nodes[0].json(&["node", "list"]);
    assert_eq!([0, 1].map(|it| listed["nodes"][it]["drained"] == true), [false, true]);
    nodes[0].must(&["node", "resume", &listed["nodes"][1]["id"].as_str().unwrap()[..6]]);
    assert_eq!(nodes[1].must(&["health"]), "ready\n");
}

#[apply(e2e_test!)]
fn a_stop_fails_readiness_first_and_answers_for_the_drain_time() {
    let upstream = Upstream::start();
    let mut node = Node::new(upstream.addr).with("--drain-time", "10m").started();
    node.signal(Signal::SIGTERM);
    wait_until("it is not ready", || node.get("/readyz", None).0 == 503);
    assert_eq!(node.addresses(HOST), [address_of(HOST)]);
    node.stop();

    let mut node = Node::new(upstream.addr).with("--drain-time", "300ms").started();
    node.stop();
}

#[apply(e2e_test!)]
fn a_node_that_is_forgotten_takes_its_warnings_and_local_names_along_and_may_return() {
    let (mut nodes, _upstream) = ring_of(2, |index, node| {
        let hosts = node.write("hosts", format!("10.0.0.{index} host{index}.lan\n"));
        node.with("--name", format!("n{index}")).with("--hosts", hosts.display())
    });
    let warnings = |node: &Node| node.api("/v1/overview")["warnings"].to_string();
    wait_until("its name has come", || nodes[1].addresses("host0.lan.") == ["10.0.0.0"]);
    assert!(complaint(nodes[1].run(&["node", "forget", "n0"])).contains("still in the ring"));
    nodes[0].kill();
    wait_until("it is missed", || warnings(&nodes[1]).contains("is down"));
    assert!(nodes[1].must(&["node", "forget", "n0"]).contains("its local names are gone too"));
    assert_eq!(warnings(&nodes[1]), "[]");
    assert_ne!(nodes[1].addresses("host0.lan."), ["10.0.0.0"]);
    assert_eq!(nodes[1].json(&["node", "list"])["nodes"].as_array().unwrap().len(), 1);

    nodes[0].start();
    wait_until("its name is back", || nodes[1].addresses("host0.lan.") == ["10.0.0.0"]);
    nodes[0].stop();
    wait_until("it is missed again", || warnings(&nodes[1]).contains("has been stopped"));
}

#[apply(e2e_test!)]
fn a_node_can_resolve_while_it_or_a_peer_reaches_an_upstream() {
    let upstreams = [Upstream::start(), Upstream::start()];
    let first = Node::new(upstreams[0].addr).in_ring(SECRET, &[]).started();
    let second = Node::new(upstreams[1].addr).in_ring(SECRET, &[first.cluster]).started();
    let nodes = [first, second];
    settle(&nodes);
    let codes = || [0, 1].map(|it| nodes[it].get("/resolvez", None).0);
    upstreams[0].fail(None);
    wait_until("it has noticed, with no query", || {
        assert_eq!(codes(), [200; 2]);
        nodes[0].status()["upstreams"][0]["healthy"] == false
    });
    upstreams[1].fail(None);
    wait_until("neither can resolve", || codes() == [503; 2]);
    assert!(complaint(nodes[0].run(&["health", "--resolve"])).contains("reaches an upstream"));
    nodes[0].must(&["health"]);
    upstreams[0].fail(Some(ResponseCode::NXDomain));
    wait_until("both can again", || codes() == [200; 2]);
}

#[apply(e2e_test!)]
fn the_first_check_of_an_idle_ring_finds_that_its_upstream_has_gone() {
    let (nodes, upstream) = ring(2);
    upstream.fail(None);
    assert!(complaint(nodes[0].run(&["health", "--resolve"])).contains("reaches an upstream"));
}

#[cfg(target_os = "linux")]
#[apply(e2e_test!)]
fn listen_may_name_an_address_that_the_machine_does_not_have_yet() {
    let absent = format!("203.0.113.53:{}", free_addr().port());
    let node = Node::new(free_addr()).with("--listen", &absent).started();
    node.wait_for_log("does not have the address 203.0.113.53");
    assert!(node.must(&["status"]).contains(&format!("note: this machine does not have {absent}")));
    assert_eq!(node.status()["problems"].to_string(), "[]");
    node.must(&["health"]);
}

#[apply(e2e_test!)]
fn an_address_that_cannot_float_is_refused_with_the_reason() {
    let node = Node::new(free_addr()).started();
    for (words, cause) in [
        ("192.168.1.53/24", "without a prefix length"),
        ("127.0.0.53", "cannot float"),
        ("fe80::53", "cannot float"),
        ("203.0.113.53 --interface a/b", "an interface's name"),
        ("203.0.113.53", "/resolvez"),
    ] {
        let words = Vec::from_iter(["address", "add"].into_iter().chain(words.split(' ')));
        let said = complaint(node.run(&words));
        assert!(said.contains(cause) || !cfg!(target_os = "linux"), "{said}");
    }
    assert_eq!(node.must(&["address", "list"]), "no floating addresses\n");
}
