//! The saved cache, expired answers, and what a node reports about waiting.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use hickory_proto::op::ResponseCode;
use hickory_proto::rr::RecordType;
use hickory_proto::rr::rdata::opt::EdnsOption;

use crate::support::*;

/// A node that has answered these names, and has then been stopped.
fn stopped_after(upstream: &Upstream, names: &[String]) -> Node {
    let mut node = Node::new(upstream.addr).with("--unshared", &names[0]).started();
    spray(std::slice::from_ref(&node), names);
    node.stop();
    node
}

#[apply(e2e_test!)]
fn the_cache_outlasts_a_stop_of_every_node() {
    let (mut nodes, upstream) = ring(3);
    let names = numbered(100);
    spray(&nodes, &names);
    wait_for_copies(&nodes, 300);
    nodes.iter_mut().for_each(Node::stop);
    upstream.fail(Some(ResponseCode::ServFail));
    nodes.iter_mut().for_each(Node::start);
    nodes.iter().for_each(|node| node.wait_for_log("answers from"));
    spray(&nodes, &names);
}

#[apply(e2e_test!)]
fn a_private_file_keeps_unshared_answers_too_and_a_purge_holds_after_a_crash() {
    let upstream = Upstream::start();
    let names = numbered(3);
    let mut node = stopped_after(&upstream, &names);
    assert_eq!(fs::metadata(node.path("data/cache")).unwrap().permissions().mode() & 0o777, 0o600);
    node.start();
    node.wait_for_log("loaded 3 answers");
    stdout(node.run(&["purge", &names[1]]));
    node.kill();
    node.start();
    node.wait_for_log("loaded 2 answers");
    spray(std::slice::from_ref(&node), &names);
    assert_eq!(Vec::from_iter(names.iter().map(|name| upstream.count(name))), [1, 2, 1]);
}

#[apply(e2e_test!)]
fn a_damaged_or_foreign_file_is_skipped_with_a_note_and_then_replaced() {
    let upstream = Upstream::start();
    let names = numbered(3);
    let whole = fs::read(stopped_after(&upstream, &names).path("data/cache")).unwrap();
    let mut node = stopped_after(&upstream, &names);
    let own = fs::read(node.path("data/cache")).unwrap();
    let files = [
        (&whole[..], "it is another node's"),
        (&own[..own.len() - 28], "it is damaged"),
        (b"", "it is not a cache"),
    ];
    for (bytes, note) in files {
        fs::write(node.path("data/cache"), bytes).unwrap();
        node.start();
        node.wait_for_log(note);
        assert_eq!(node.status()["objects"], 0);
        spray(std::slice::from_ref(&node), &names);
        node.stop();
    }
    node.start();
    node.wait_for_log("loaded 3 answers");
}

#[apply(e2e_test!)]
fn after_a_change_of_upstream_the_new_one_is_asked() {
    let [old, new] = [(); 2].map(|()| Upstream::start());
    let names = numbered(2);
    let mut node = stopped_after(&old, &names);
    let flag = node.flags.iter_mut().find(|flag| **flag == old.addr.to_string()).unwrap();
    *flag = new.addr.to_string();
    node.start();
    node.wait_for_log("loaded 2 answers");
    node.addresses(&names[1]);
    assert_eq!(new.count(&names[1]), 1);
}

#[apply(e2e_test!)]
fn a_restart_keeps_only_what_the_upstream_of_the_last_reload_gave() {
    let [old, new] = [(); 2].map(|()| Upstream::start());
    let names = numbered(2);
    let mut node = Node::new("");
    let file = node.write("beehive.toml", format!("upstream = \"{}\"", old.addr));
    node.flags = vec!["--config".into(), file.display().to_string()];
    node.start();
    node.addresses(&names[0]);
    node.write("beehive.toml", format!("upstream = \"{}\"", new.addr));
    node.must(&["reload"]);
    node.addresses(&names[1]);
    node.stop();
    node.start();
    node.wait_for_log("loaded 2 answers");
    assert_eq!([0, 1].map(|index| node.holds(&names[index])), [false, true]);
}

/// Lets the node's answer for `name` expire, and has the upstream fail with these extended errors.
fn expire_and_fail(node: &Node, upstream: &Upstream, name: &str, errors: &'static [u8]) {
    wait_until("it has expired", || !node.holds(name));
    upstream.script(name, move |_, reply| {
        reply.metadata.response_code = ResponseCode::ServFail;
        let options = reply.edns.as_mut().unwrap().options_mut();
        errors.iter().for_each(|code| options.insert(EdnsOption::Unknown(15, vec![0, *code])));
        true
    });
}

#[apply(e2e_test!)]
fn stale_data_is_served_through_an_outage_but_not_once_the_upstream_calls_it_bogus() {
    for (errors, expected) in [(&[9, 22][..], 3), (&[6], 6), (&[7, 22], 7)] {
        let (node, upstream) = lone();
        upstream.set(HOST, vec![a(HOST, 1, "192.0.2.1")]);
        node.addresses(HOST);
        expire_and_fail(&node, &upstream, HOST, errors);
        for _ in 0..2 {
            assert_eq!(extended_error(&node.ask(HOST, RecordType::A)), Some(expected));
        }
    }
}

#[apply(e2e_test!)]
fn a_saved_answer_is_served_expired_after_a_stop_but_not_after_a_crash() {
    let upstream = Upstream::start();
    let mut node = Node::new(upstream.addr).with("--serve-expired", "1h").started();
    upstream.set(HOST, vec![a(HOST, 1, "192.0.2.1")]);
    node.addresses(HOST);
    expire_and_fail(&node, &upstream, HOST, &[6]);
    node.stop();
    for expected in [3, 6] {
        node.start();
        wait_until("it is loaded", || node.status()["objects"] == 1);
        assert_eq!(extended_error(&node.ask(HOST, RecordType::A)), Some(expected));
        node.kill();
    }
}

#[apply(e2e_test!)]
fn an_expired_alias_is_not_served_once_its_target_is_bogus() {
    const ALIAS: &str = "alias.example.";
    let upstream = Upstream::start();
    let node = Node::new(upstream.addr).with("--serve-expired", "1h").started();
    upstream.set(ALIAS, vec![cname(ALIAS, HOST), a(HOST, 1, "192.0.2.1")]);
    node.addresses(ALIAS);
    for (name, errors) in [(HOST, &[6]), (ALIAS, &[22])] {
        expire_and_fail(&node, &upstream, name, errors);
        assert_eq!(node.ask(name, RecordType::A).response_code, ResponseCode::ServFail, "{name}");
    }
}

#[apply(e2e_test!)]
fn turning_the_saved_cache_off_removes_the_file() {
    let upstream = Upstream::start();
    let node = stopped_after(&upstream, &numbered(1));
    let mut node = node.with_switch("--save-cache=false").started();
    node.addresses(HOST);
    node.stop();
    assert!(!node.path("data/cache").exists());
}

#[apply(e2e_test!)]
fn an_expired_answer_is_marked_stale_and_is_then_renewed_on_every_node() {
    let (nodes, upstream) = ring_of(2, |_, node| node.with("--serve-expired", "1h"));
    upstream.set(HOST, vec![a(HOST, 1, "192.0.2.1")]);
    nodes[0].addresses(HOST);
    wait_for_copies(&nodes, 2);
    wait_until("it has expired", || nodes.iter().all(|node| !node.holds(HOST)));
    upstream.set(HOST, vec![a(HOST, 60, "192.0.2.2")]);
    let reply = nodes[1].ask(HOST, RecordType::A);
    assert_eq!((values(&reply), extended_error(&reply)), (vec!["192.0.2.1".into()], Some(3)));
    wait_until("it is renewed", || nodes.iter().all(|node| node.holds(HOST)));
    assert_eq!(nodes[0].addresses(HOST), ["192.0.2.2"]);
}

#[apply(e2e_test!)]
fn status_and_metrics_show_the_waiting_and_what_the_ring_has_saved() {
    let (nodes, _upstream) = ring(2);
    let names = numbered(40);
    spray(&nodes[..1], &names[..20]);
    spray(&nodes[1..], &names[20..]);
    wait_for_copies(&nodes, 80);
    spray(&nodes[..1], &names[20..]);
    let waiting = |field: &str| nodes[0].status()["waiting"][field].as_f64().unwrap();
    assert!(waiting("upstream_percent") == 50.0 && waiting("mean_ms") > 0.0);
    wait_until("the hits are counted", || waiting("ring_saved_seconds") > 0.0);
    assert!(
        stdout(nodes[0].run(&["status"])).contains("50% waited for an upstream; the ring saved")
    );
    assert!(nodes[0].get("/metrics", None).1.contains("\nbeehive_ring_cost_seconds_total "));
}
