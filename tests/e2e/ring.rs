//! Real processes that form a ring.

use nix::sys::signal::Signal;

use crate::support::*;

#[apply(e2e_test!)]
fn five_nodes_act_as_one_cache() {
    let (nodes, upstream) = ring(5);
    let names = numbered(201);
    spray(&nodes, &[&names[..]; 5].concat());
    // A node that stalls on a busy machine is routed around, which may cost a second fetch.
    assert!(upstream.repeats(&names) <= 4);
}

#[apply(e2e_test!)]
fn forty_nodes_route_without_any_knowing_them_all() {
    // On a machine that runs forty nodes, they may well be more than a millisecond apart.
    let (nodes, upstream) = ring_of(40, |_, node| node.with_switch("--fetch-at-home"));
    let names = numbered(201);
    spray(&nodes, &[&names[..]; 2].concat());
    assert!(upstream.repeats(&names) <= 10);
    assert!(nodes.iter().all(|node| node.status()["peers"].as_array().unwrap().len() < 39));
    let home = |node: &Node| node.api(&format!("/v1/explain?name={HOST}"))["home"]["id"].clone();
    wait_until("all agree on a home", || {
        nodes.iter().all(|node| home(node).is_string() && home(node) == home(&nodes[0]))
    });
}

#[apply(e2e_test!)]
fn nodes_start_all_at_once_listing_themselves_and_a_seed_that_is_down() {
    let upstream = Upstream::start();
    let nodes: Vec<_> = (0..6).map(|_| Node::new(upstream.addr)).collect();
    let seeds = [free_addr(), nodes[4].cluster, nodes[5].cluster];
    let mut nodes: Vec<_> = nodes.into_iter().map(|node| node.in_ring(SECRET, &seeds)).collect();
    nodes.iter_mut().for_each(Node::spawn);
    nodes.iter().for_each(|node| node.wait_for_log("is serving"));
    settle(&nodes);
}

#[apply(e2e_test!)]
fn a_node_on_a_wildcard_is_joined_by_name_and_reached_where_it_was_seen() {
    let upstream = Upstream::start();
    let port = free_addr().port();
    let mut first = Node::new(upstream.addr);
    first.cluster = ([0, 0, 0, 0], port).into();
    let second =
        Node::new(upstream.addr).in_ring(SECRET, &[]).with("--join", format!("localhost:{port}"));
    let nodes = [first.in_ring(SECRET, &[]).started(), second.started()];
    settle(&nodes);
    assert_eq!(nodes[1].status()["peers"][0]["addr"], format!("127.0.0.1:{port}"));
}

#[apply(e2e_test!)]
fn a_restarted_first_node_keeps_its_id_and_finds_its_ring() {
    let (mut nodes, _upstream) = ring(3);
    let id = nodes[0].status()["id"].clone();
    let saved = || std::fs::read_to_string(nodes[0].path("data/peers")).unwrap_or_default();
    wait_until("it has saved its peers", || saved().lines().count() == 2);
    // With the others gone and their memory wiped, only the first node can bring them together.
    nodes.iter_mut().for_each(Node::kill);
    for node in &mut nodes[1..] {
        _ = std::fs::remove_file(node.path("data/peers"));
        node.flags.truncate(node.flags.len() - 2);
    }
    nodes.iter_mut().for_each(Node::start);
    settle(&nodes[..]);
    assert_eq!(nodes[0].status()["id"], id);
}

#[apply(e2e_test!)]
fn a_popular_name_reaches_every_node_and_rare_ones_do_not() {
    let (nodes, _upstream) = ring(6);
    let rare = numbered(30);
    spray(&nodes, &rare);
    wait_until("the popular name is everywhere", || {
        spray(&nodes[..1], &vec![HOST.into(); 20]);
        nodes.iter().all(|node| node.holds(HOST))
    });
    assert_eq!(nodes[3].json(&["explain", HOST])["level"], 0);
    wait_until("each rare name has three holders", || {
        rare.iter().all(|name| nodes.iter().filter(|node| node.holds(name)).count() == 3)
    });
}

#[apply(e2e_test!)]
fn a_change_is_pushed_to_nodes_that_did_not_ask() {
    let (nodes, upstream) = ring(5);
    upstream.set(HOST, vec![a(HOST, 4, "192.0.2.1")]);
    let version = |node: &Node| {
        node.api(&format!("/v1/explain?name={HOST}"))["route"][0]["copy"]["version"].clone()
    };
    let keep_busy = || (0..20).for_each(|_| drop(nodes[0].addresses(HOST)));
    wait_until("it is everywhere", || {
        keep_busy();
        nodes.iter().all(|node| node.holds(HOST))
    });
    let old = version(&nodes[0]);
    upstream.set(HOST, vec![a(HOST, 3_600, "192.0.2.2")]);
    wait_until("every node has the new version", || {
        keep_busy();
        nodes.iter().all(|node| version(node).is_string() && version(node) != old)
    });
    upstream.fail(None);
    assert!(nodes.iter().all(|node| node.addresses(HOST) == ["192.0.2.2"]));
}

#[apply(e2e_test!)]
fn a_killed_and_a_frozen_node_lose_no_answer_and_backups_are_restored() {
    let (mut nodes, upstream) = ring(6);
    let names = numbered(200);
    spray(&nodes, &names);
    wait_for_copies(&nodes, 3 * names.len());
    upstream.fail(None);
    nodes[0].kill();
    nodes[1].signal(Signal::SIGSTOP);
    spray(&nodes[2..], &names);
    settle(&nodes[2..]);
    wait_for_copies(&nodes[2..], 3 * names.len());
    nodes[1].signal(Signal::SIGCONT);
    settle(&nodes[1..]);
}

#[apply(e2e_test!)]
fn with_no_peer_reachable_a_node_asks_its_upstream_itself() {
    let (nodes, _upstream) = ring(4);
    nodes[1..].iter().for_each(|node| node.signal(Signal::SIGSTOP));
    spray(&nodes[..1], &numbered(30));
}

#[apply(e2e_test!)]
fn a_rolling_restart_keeps_the_cache() {
    let (mut nodes, upstream) = ring(3);
    let names = numbered(200);
    spray(&nodes, &names);
    wait_for_copies(&nodes, 3 * names.len());
    upstream.fail(None);
    for index in 0..nodes.len() {
        nodes[index].stop();
        nodes[index].start();
        wait_for_copies(&nodes, 3 * names.len());
    }
    spray(&nodes, &names);
    assert!(!nodes[0].log().contains("WARN"));
}

#[apply(e2e_test!)]
fn a_node_with_another_secret_learns_nothing_and_both_logs_say_why() {
    let (nodes, upstream) = ring(2);
    spray(&nodes, &numbered(10));
    let stranger =
        Node::new(upstream.addr).in_ring(&"0f".repeat(32), &[nodes[0].cluster]).started();
    stranger.wait_for_log("another secret");
    nodes[0].wait_for_log("another secret");
    let status = stranger.status();
    assert!(status["ring_size"] == 1 && status["objects"] == 0);
    settle(&nodes);
    spray(&[stranger], &numbered(3));
}

#[apply(e2e_test!)]
fn a_node_with_a_copied_data_directory_takes_a_new_id_and_gets_new_records() {
    let (mut nodes, upstream) = ring(2);
    let id = nodes[1].status()["id"].clone();
    wait_until("the original is clearly older", || {
        nodes[1].status()["uptime_seconds"].as_u64() > Some(4)
    });
    let clone = Node::new(upstream.addr).in_ring(SECRET, &[nodes[0].cluster]);
    std::fs::create_dir(clone.path("data")).unwrap();
    std::fs::copy(nodes[1].path("data/node-id"), clone.path("data/node-id")).unwrap();
    nodes.push(clone.started());
    wait_until("it has restarted", || nodes[2].log().matches("is serving").count() == 2);
    nodes[1].wait_for_log("has this node's id");
    settle(&nodes);
    assert!(nodes[1].status()["id"] == id && nodes[2].status()["id"] != id);
    stdout(nodes[0].run(&["record", "set", "db.lan", "A", "192.0.2.1"]));
    wait_until("it has the record", || nodes[2].addresses("db.lan.") == ["192.0.2.1"]);
}

#[apply(e2e_test!)]
fn explain_names_the_node_and_the_upstream_of_an_answer_after_that_node_has_gone() {
    let (mut nodes, upstream) = ring(3);
    nodes[0].addresses(HOST);
    wait_until("the backups have it", || nodes.iter().all(|node| node.holds(HOST)));
    let copy = |node: &Node| node.json(&["explain", HOST])["route"][0]["copy"].clone();
    let fetcher = copy(&nodes[0])["fetched_by"].clone();
    let place = nodes.iter().position(|node| node.status()["id"] == fetcher).unwrap();
    assert!(nodes[place].status()["totals"]["fetches"].as_u64() > Some(0));
    nodes.remove(place).stop();
    settle(&nodes);
    for node in &nodes {
        assert_eq!(
            [&copy(node)["fetched_by"], &copy(node)["upstream"]],
            [&fetcher, &upstream.addr.to_string().into()]
        );
    }
    let expected = format!("by {:.8} from {}", fetcher.as_str().unwrap(), upstream.addr);
    assert!(stdout(nodes[0].run(&["explain", HOST])).contains(&expected));
}

#[apply(e2e_test!)]
fn an_upstream_that_is_a_member_of_the_ring_is_a_loop_and_fails_no_query() {
    let (mut nodes, _upstream) = ring(1);
    nodes.push(Node::new(nodes[0].dns).in_ring(SECRET, &[nodes[0].cluster]).started());
    settle(&nodes);
    let mut names = numbered(10_000).into_iter();
    wait_until("the loop is found", || {
        spray(&nodes, &Vec::from_iter(names.by_ref().take(2)));
        nodes[1].log().contains("forwarding loop")
    });
    spray(&nodes, &Vec::from_iter(names.take(40)));
}
