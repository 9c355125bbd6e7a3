//! Settings that are given to the whole ring.

use std::net::UdpSocket;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::support::*;

const WWW: &str = "www.example.";

/// A ring whose nodes have no upstream of their own, and the one that it has been given.
pub fn bare_ring(size: usize, adjust: impl Fn(usize, Node) -> Node) -> (Vec<Node>, Upstream) {
    let (upstream, mut nodes) = (Upstream::start(), Vec::<Node>::new());
    for index in 0..size {
        let seeds = Vec::from_iter(nodes.first().map(|first| first.cluster));
        nodes.push(adjust(index, Node::without_upstream().in_ring(SECRET, &seeds)).started());
    }
    settle(&nodes);
    set(&nodes[0], "upstream", upstream.addr);
    (nodes, upstream)
}

#[track_caller]
fn set(node: &Node, key: &str, value: impl ToString) -> String {
    node.must(&["config", "set", key, &value.to_string()])
}

#[track_caller]
fn refusal(node: &Node, key: &str, value: impl ToString) -> String {
    complaint(node.run(&["config", "set", key, &value.to_string()]))
}

fn upstream_with(address: &str) -> Upstream {
    let upstream = Upstream::start();
    upstream.set(WWW, vec![a(WWW, 3_600, address)]);
    upstream
}

fn upstreams(node: &Node) -> String {
    node.status()["upstreams"][0]["addr"].as_str().unwrap_or_default().into()
}

fn has_problem(node: &Node, kind: &str) -> bool {
    node.status()["problems"].as_array().unwrap().iter().any(|it| it["kind"] == kind)
}

#[apply(e2e_test!)]
fn a_new_upstream_or_rule_takes_the_place_of_the_former_at_once_and_no_query_fails() {
    let ((nodes, _first), is_done) = (bare_ring(3, |_, node| node), AtomicBool::new(false));
    let addresses = ["192.0.2.1", "192.0.2.2", "192.0.2.3", "192.0.2.4"];
    let servers = addresses.map(upstream_with);
    std::thread::scope(|scope| {
        for (number, node) in nodes.iter().enumerate() {
            let names = (0..)
                .map(move |it| format!("n{it}.client{number}.example."))
                .take_while(|_| !is_done.load(Ordering::Relaxed));
            scope.spawn(move || {
                names.for_each(|name| assert_eq!(node.addresses(&name), [address_of(&name)]))
            });
        }
        let changes = scope.spawn(|| {
            for round in 0..12 {
                let (server, node) = (&servers[round % 4], &nodes[round % 3]);
                match round {
                    ..8 => set(node, "upstream", server.addr),
                    _ => set(node, "forward", format!("example={}", server.addr)),
                };
                crate::own::assert_everywhere(&nodes, WWW, &[addresses[round % 4]]);
            }
        });
        let result = changes.join();
        is_done.store(true, Ordering::Relaxed);
        result.unwrap();
    });
}

#[apply(e2e_test!)]
fn a_query_that_waits_for_the_former_upstream_is_answered_by_the_new_one() {
    let ((nodes, first), second) = (bare_ring(1, |_, node| node), upstream_with("192.0.2.2"));
    first.script(WWW, |_, _| false);
    std::thread::scope(|scope| {
        let asking = scope.spawn(|| nodes[0].addresses(WWW));
        wait_until("it waits", || first.count(WWW) > 0);
        set(&nodes[0], "upstream", second.addr);
        assert_eq!(asking.join().unwrap(), ["192.0.2.2"]);
    });
}

#[apply(e2e_test!)]
fn a_newcomer_and_a_node_that_restarts_alone_have_the_rings_settings() {
    let (mut nodes, upstream) = bare_ring(1, |_, node| node);
    for (key, value) in [
        ("serve-expired", "1h"),
        ("target-hops", "1.5"),
        ("latency-bound", "20ms"),
        ("max-ttl", "100"),
    ] {
        set(&nodes[0], key, value);
    }
    let has_them = |node: &Node| {
        let status = node.status();
        status["waiting"]["serve_expired_seconds"] == 3_600
            && status["target_hops"] == 1.5
            && status["nearby"]["latency_bound_ms"] == 20.0
    };
    assert!(has_them(&nodes[0]));
    let mut newcomer = Node::without_upstream().in_ring(SECRET, &[nodes[0].cluster]).started();
    wait_until("the newcomer has them", || has_them(&newcomer));
    assert!(nodes[0].must(&["config", "unset", "hot-rate"]).contains("had no hot-rate"));
    nodes[0].kill();
    newcomer.kill();
    newcomer.start();
    assert!(newcomer.ask(WWW, RecordType::A).answers[0].ttl <= 100 && upstream.count(WWW) == 1);
}

#[apply(e2e_test!)]
fn a_change_that_would_stop_dns_is_refused_unless_it_is_forced() {
    let (nodes, upstream) = bare_ring(2, |_, node| node);
    let (dead, node) = (free_addr(), &nodes[0]);
    for (key, value, cause) in [
        ("upstream", format!("{},{dead}", upstream.addr), "no node gets an answer from"),
        ("upstream", nodes[1].dns.to_string(), "makes a loop"),
        ("forward", format!("lan={dead}"), "(for lan.)"),
        ("dnssec", "true".into(), "fail validation"),
        ("min-ttl", "2d".into(), "invalid value `2d`"),
        ("listen", "127.0.0.1".into(), "of one node"),
    ] {
        let refusal = refusal(node, key, value);
        assert!(refusal.contains(cause), "{refusal}");
    }
    assert!(complaint(node.run(&["config", "unset", "upstream"])).contains("there is no upstream"));
    spray(&nodes, &numbered(4));
    assert!(
        node.must(&["config", "set", "upstream", &dead.to_string(), "--force"])
            .contains("forced, although")
    );
    assert_eq!(upstreams(&nodes[1]), dead.to_string());
}

#[apply(e2e_test!)]
fn an_access_list_is_checked_against_the_clients_of_every_node() {
    let (nodes, _upstream) = bare_ring(2, |_, node| node);
    let ask_from = |client: &str, node: &Node| {
        let (socket, mut reply) = (UdpSocket::bind((client, 0)).unwrap(), [0; 512]);
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket.send_to(&query("localhost.", RecordType::A).to_vec().unwrap(), node.dns).unwrap();
        socket.recv(&mut reply).unwrap();
        reply[3] & 0xf
    };
    ask_from("127.0.0.1", &nodes[0]);
    for last in 1..=6 {
        ask_from(&format!("127.0.9.{last}"), &nodes[1]);
    }
    assert!(
        refusal(&nodes[0], "allow", "127.0.0.1").contains("clients of the last hour: 127.0.9.")
    );
    assert!(set(&nodes[0], "allow", "127.0.9.0/24").contains("shuts out 1 of"));
    assert_eq!([ask_from("127.0.0.1", &nodes[1]), ask_from("127.0.9.1", &nodes[1])], [5, 0]);
}

#[apply(e2e_test!)]
fn a_file_that_a_setting_names_goes_to_every_node() {
    let (nodes, upstream) = bare_ring(2, |_, node| node);
    let [root, wrong] = [1, 2].map(|seed| Zone::with_key(".", ZoneKey::Ed25519(seed)));
    root.publish(&[&root], &[], None, &upstream);
    upstream.set(WWW, root.sign(a(WWW, 60, "192.0.2.1")));
    let file = nodes[0].write("anchor", root.anchor());
    set(&nodes[0], "trust-anchor", file.display());
    std::fs::remove_file(file).unwrap();
    set(&nodes[0], "dnssec", "on");
    assert!(crate::dnssec::verdict(&nodes[1], WWW).1);
    assert!(
        refusal(&nodes[0], "trust-anchor", nodes[0].write("anchor", wrong.anchor()).display())
            .contains("fail validation")
    );
    assert!(
        refusal(&nodes[0], "trust-anchor", nodes[0].write("bad", "\nno").display())
            .contains("/bad:2: ")
    );
}

#[apply(e2e_test!)]
fn a_nodes_own_setting_wins_until_it_is_taken_out_of_its_file() {
    let own = upstream_with("192.0.2.9");
    let text = format!("upstream = '{}'\nmin-ttl = 7\n", own.addr);
    let (nodes, _upstream) = bare_ring(2, |index, mut node| {
        node.variables.push(("BEEHIVE_CLIENT_RATE", "500".into()));
        let file = node.write("node.toml", if index == 1 { &text } else { "min-ttl = 7" });
        node.with("--config", file.display()).with("--name", format!("n{index}"))
    });
    assert_eq!(
        [nodes[1].addresses(WWW), nodes[0].addresses(WWW)],
        [["192.0.2.9".into()], [address_of(WWW)]]
    );
    let listing = nodes[0].must(&["config", "list"]);
    assert!(
        listing.contains(&format!("n1 (file: {})", own.addr))
            && listing.contains("n0 (variable: 500), n1"),
        "{listing}"
    );

    let adopted = nodes[0].must(&["config", "adopt"]);
    assert!(
        adopted.starts_with("set client-rate, min-ttl on 2 nodes\nupstream is left out"),
        "{adopted}"
    );
    assert_eq!(std::fs::read_to_string(nodes[1].path("node.toml")).unwrap(), text);
    nodes[1].write("node.toml", "");
    nodes[1].must(&["reload"]);
    assert_eq!(nodes[1].addresses(WWW), [address_of(WWW)]);
    wait_until("they agree", || !has_problem(&nodes[0], "setting"));
}

#[apply(e2e_test!)]
fn a_node_that_cannot_use_a_setting_keeps_what_worked_and_says_so() {
    let (mut nodes, first) =
        bare_ring(2, |index, node| if index == 1 { node.with("--max-ttl", 100) } else { node });
    assert!(set(&nodes[0], "min-ttl", 200).contains("cannot use the ring's min-ttl"));
    assert!(has_problem(&nodes[1], "ring_setting") && !has_problem(&nodes[0], "ring_setting"));
    nodes[0].must(&["config", "unset", "min-ttl"]);
    assert!(!has_problem(&nodes[1], "ring_setting"));

    nodes[1].stop();
    let second = Upstream::start();
    set(&nodes[0], "upstream", second.addr);
    second.fail(Some(ResponseCode::Refused));
    for _ in 0..2 {
        nodes[1].start();
        nodes[1].wait_for_log("cannot use the ring's upstream, and keeps what it had");
        assert_eq!(upstreams(&nodes[1]), first.addr.to_string());
        wait_until("it has noted that", || nodes[1].path("data/kept-settings.json").exists());
        nodes[1].kill();
    }
    nodes[1].start();
    nodes[1].wait_for_log("keeps what it had");
    second.otherwise(|_, _| true);
    wait_until("it has tried again", || upstreams(&nodes[1]) == second.addr.to_string());
    wait_until("the note is gone", || !nodes[1].path("data/kept-settings.json").exists());
}

#[apply(e2e_test!)]
fn a_node_keeps_a_forward_rule_or_an_unset_upstream_that_it_cannot_do_without() {
    let (mut nodes, first) = bare_ring(2, |_, node| node);
    let [old, new] = ["192.0.2.1", "192.0.2.2"].map(upstream_with);
    set(&nodes[0], "unshared", "example");
    set(&nodes[0], "forward", format!("example={}", old.addr));
    nodes[1].stop();
    set(&nodes[0], "forward", format!("example={}", new.addr));
    new.fail(Some(ResponseCode::Refused));
    nodes[1].start();
    nodes[1].wait_for_log("cannot use the ring's forward, and keeps what it had");
    assert_eq!(nodes[1].addresses(WWW), ["192.0.2.1"]);

    nodes[0].must(&["config", "unset", "upstream", "--force"]);
    assert!(nodes[0].must(&["config", "list"]).contains("cannot use the ring's upstream"));
    assert_eq!(upstreams(&nodes[0]), first.addr.to_string());
}

#[apply(e2e_test!)]
fn a_reload_does_not_give_up_a_working_upstream_for_a_dead_one_of_the_rings() {
    let own = upstream_with("192.0.2.9");
    let (nodes, upstream) = bare_ring(1, |_, node| {
        let file = node.write("node.toml", format!("upstream = '{}'", own.addr));
        node.with("--config", file.display())
    });
    upstream.fail(Some(ResponseCode::Refused));
    nodes[0].write("node.toml", "");
    assert!(complaint(nodes[0].run(&["reload"])).contains("needs its own upstream"));
    assert_eq!(nodes[0].addresses(WWW), ["192.0.2.9"]);
}

#[apply(e2e_test!)]
fn answers_from_before_the_ring_had_an_upstream_do_not_return_when_it_is_unset() {
    let (first, second) = (upstream_with("192.0.2.1"), upstream_with("192.0.2.2"));
    let node = Node::without_upstream().in_ring(SECRET, &[]);
    let file = node.write("node.toml", format!("upstream = '{}'", first.addr));
    let node = node.with("--config", file.display()).started();
    assert_eq!(node.addresses(WWW), ["192.0.2.1"]);
    node.must(&["config", "adopt"]);
    node.write("node.toml", format!("upstream = '{}'", second.addr));
    node.must(&["reload"]);
    node.must(&["config", "unset", "upstream", "--force"]);
    assert_eq!(node.addresses(WWW), ["192.0.2.2"]);
}
