//! `--history`, `beehive log`, and the overview of the ring.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::support::*;

fn ring_with_history(size: usize) -> (Vec<Node>, Upstream) {
    ring_of(size, |index, node| node.with("--history", 50).with("--name", format!("n{index}")))
}

/// The values of one field, joined by spaces.
fn column(rows: &Value, field: &str) -> String {
    Vec::from_iter(rows.as_array().unwrap().iter().map(|row| row[field].as_str().unwrap()))
        .join(" ")
}

fn names(node: &Node, flags: &str) -> String {
    column(&node.json(&Vec::from_iter(format!("log {flags}").split(' ')))["queries"], "name")
}

#[apply(e2e_test!)]
fn the_queries_of_all_nodes_are_merged_in_order_and_can_be_filtered() {
    let (nodes, upstream) = ring_with_history(3);
    nodes[0].must(&["block", "ads.example"]);
    nodes[0].must(&["record", "set", "laptop.lan", "A", "127.0.0.1"]);
    nodes[2].ask("One.seen.example.", RecordType::A);
    nodes[0].ask("x.ads.example.", RecordType::AAAA);
    nodes[1].ask("two.seen.example.", RecordType::A);
    upstream.fail(Some(ResponseCode::ServFail));
    over_tcp(nodes[2].dns, &query("unseen.example.", RecordType::A));

    let log = nodes[1].json(&["log"]);
    assert_eq!(column(&log["queries"], "node"), "n2 n0 n1 n2");
    assert_eq!(column(&log["queries"], "source"), "legacy blocked legacy none");
    let failed = &log["queries"][3];
    assert_eq!(
        ["client", "client_name", "transport", "type", "rcode"].map(|field| &failed[field]),
        ["127.0.0.1", "laptop.lan", "tcp", "A", "SERVFAIL"]
    );
    assert!(failed["reason"].is_string(), "{failed}");
    for (flags, expected) in [
        ("--name SEEN.example", "one.seen.example. two.seen.example."),
        ("--blocked", "x.ads.example."),
        ("--rcode servfail", "unseen.example."),
        ("--client laptop.lan -n 2", "two.seen.example. unseen.example."),
        ("--client 127.0.0.0/8 --blocked", "x.ads.example."),
        ("--client 127.0.0.2", ""),
    ] {
        assert_eq!(names(&nodes[0], flags), expected, "{flags}");
    }
    assert_eq!(
        column(&nodes[0].api("/v1/log?search=WO.se")["queries"], "name"),
        "two.seen.example."
    );
    assert!(nodes[0].must(&["log"]).contains("n0    laptop.lan (127.0.0.1)  x.ads.example."));
    assert!(complaint(nodes[0].run(&["log", "--client", "nobody.lan"])).contains("not an address"));

    (0..60).for_each(|_| _ = nodes[0].ask("laptop.lan.", RecordType::A));
    assert_eq!(names(&nodes[1], "--name lan").split(' ').count(), 50);
}

#[apply(e2e_test!)]
fn nodes_that_do_not_reply_or_keep_no_history_are_named() {
    assert!(complaint(lone().0.run(&["log"])).contains("--history"));
    let adjust = |index, node: Node| {
        node.with("--history", if index == 1 { 0 } else { 9 }).with("--name", format!("n{index}"))
    };
    let (nodes, _upstream) = ring_of(3, adjust);
    assert_eq!(nodes[0].json(&["log"])["without_history"], json!(["n1"]));
    nodes[2].signal(Signal::SIGSTOP);
    for _ in 0..2 {
        let said = String::from_utf8(nodes[0].run(&["log"]).stderr).unwrap();
        assert!(said.contains(&format!("warning: n2 at {}", nodes[2].cluster)), "{said}");
        wait_until("the node is dropped", || nodes[0].status()["ring_size"] == 2);
    }
    nodes[2].signal(Signal::SIGCONT);
    wait_until("it is back", || nodes[0].json(&["log"])["silent"] == json!([]));
}

#[apply(e2e_test!)]
fn following_shows_each_query_once_even_across_a_restart() {
    let (mut nodes, _upstream) = ring_with_history(2);
    nodes[1].ask("n0.example.", RecordType::A);
    let mut command = beehive();
    command.args(["log", "--follow", "--json", "--admin", &nodes[0].admin.to_string()]);
    let token = nodes[0].write("token", nodes[0].token());
    let mut child = command.arg("--token-file").arg(token).stdout(Stdio::piped()).spawn().unwrap();
    let lines = BufReader::new(child.stdout.take().unwrap()).lines().map_while(Result::ok);
    let (sender, shown) = std::sync::mpsc::channel();
    std::thread::spawn(move || lines.for_each(|line| _ = sender.send(line)));
    let mut seen = Vec::new();
    for (number, name) in numbered(5).iter().enumerate().skip(1) {
        seen.extend(
            shown.recv_timeout(PATIENCE).map(|it| serde_json::from_str::<Value>(&it).unwrap()),
        );
        if number == 3 {
            nodes[1].kill();
            nodes[1].start();
        }
        nodes[number % 2].ask(name, RecordType::A);
    }
    child.kill().unwrap();
    child.wait().unwrap();
    assert_eq!(column(&seen.into(), "name"), numbered(4).join(" "));
}

#[apply(e2e_test!)]
fn the_overview_sums_the_ring_and_says_what_to_do_about_each_warning() {
    let (mut nodes, _upstream) = ring_with_history(3);
    nodes[0].must(&["block", "ads.example"]);
    nodes[0].must(&[
        "pool",
        "set",
        "app.lan",
        "127.0.8.1",
        "--check",
        &format!("tcp:{}", free_addr().port()),
        "--interval",
        "1s",
    ]);
    for node in &nodes {
        ["ads.example.", "app.lan.", "app.lan."]
            .iter()
            .for_each(|it| _ = node.ask(it, RecordType::A));
    }
    nodes[1].ask(HOST, RecordType::A);
    let overview = nodes[0].api("/v1/overview?span=day");
    assert_eq!(column(&overview["nodes"], "name"), "n0 n1 n2");
    let queries = &overview["queries"];
    let sum = |kind: usize| -> u64 {
        queries["steps"].as_array().unwrap().iter().map(|step| step[kind].as_u64().unwrap()).sum()
    };
    assert_eq!(
        queries["outcomes"],
        json!(["cache", "peer", "own", "blocked", "stale", "upstream", "failed"])
    );
    assert_eq!(Vec::from_iter((0..7).map(sum)), [0, 0, 6, 3, 0, 1, 0]);
    assert_eq!(queries["without_waiting_percent"], 90.0);
    assert_eq!(overview["top"]["names"][0], json!({ "name": "app.lan.", "count": 6 }));
    assert_eq!(overview["top"]["blocked"], json!([{ "name": "ads.example.", "count": 3 }]));
    assert_eq!(overview["top"]["clients"][0]["count"], 10);

    nodes[2].stop();
    wait_until("both warnings are there, once each", || {
        let overview = nodes[0].api("/v1/overview");
        let warnings = &overview["warnings"];
        column(&overview["nodes"], "state") == "ok ok stopped"
            && column(warnings, "text").matches("app.lan").count() == 1
            && warnings[1]["nodes"] == json!(["n0", "n1"])
            && column(warnings, "advice").contains("Bring the server back")
    });
}

#[apply(e2e_test!)]
fn a_node_warns_for_as_long_as_it_cannot_join() {
    let (ringless, upstream) = lone();
    let mut first = Node::new(upstream.addr).in_ring(SECRET, &[]);
    let node = Node::new(upstream.addr).in_ring(SECRET, &[first.cluster]).started();
    let warns = || node.api("/v1/overview")["warnings"].to_string().contains("serves alone");
    wait_until("it warns", warns);
    assert_eq!(ringless.api("/v1/overview")["warnings"], json!([]));
    first.start();
    wait_until("it has joined", || !warns());
}

#[apply(e2e_test!)]
fn the_link_to_the_page_can_name_another_address() {
    let urls = ["http://dns.lan:81/x/", "http://0.0.0.0:82"];
    let (nodes, _upstream) = ring_of(2, |index, node| node.with("--page-url", urls[index]));
    for (node, start) in nodes.iter().zip([urls[0], "http://127.0.0.1:82/"]) {
        assert_eq!(node.must(&["page"]), format!("{start}#token={}\n", node.token()));
    }
}

#[apply(e2e_test!)]
fn the_logs_give_the_list_the_rule_and_the_alias_that_blocked_a_query() {
    let upstream = Upstream::start();
    let target = "edge.track.example.";
    upstream.set(
        "www.shop.example.",
        vec![cname("www.shop.example.", target), a(target, 300, "192.0.2.1")],
    );
    let node = Node::new(upstream.addr).with("--history", 50);
    let file = node.path("queries");
    let node = node.with("--query-log", file.display()).started();
    let list = node.write("ads.txt", "||track.example^\n||pix*.example^$dnstype=A\n");
    node.must(&["blocklist", "add", list.to_str().unwrap()]);
    node.must(&["group", "set", "kids", "127.0.0.1"]);
    node.must(&["block", "games.example", "--group", "kids"]);
    // The alias is blocked once as its answer arrives, and once from the cache.
    for name in ["www.shop", "www.shop", "A.Track", "pixel", "games", "fine"] {
        node.ask(&format!("{name}.example."), RecordType::A);
    }
    node.must(&["blocklist", "remove", "ads"]);

    let expected = json!([
        ["ads", "||track.example^", null, target],
        ["ads", "||track.example^", null, target],
        ["ads", "||track.example^", null, null],
        ["ads", "||pix*.example^$dnstype=A", null, null],
        [null, "block games.example", "kids", null],
        [null, null, null, null],
    ]);
    let grounds = |row: &Value| json!([row["list"], row["rule"], row["group"], row["alias"]]);
    let log = node.json(&["log"]);
    assert_eq!(Value::from_iter(log["queries"].as_array().unwrap().iter().map(grounds)), expected);
    let written = || std::fs::read_to_string(&file).unwrap();
    wait_until("the file has every query", || written().matches('\n').count() == 6);
    let rows = Vec::from_iter(written().lines().map(|line| serde_json::from_str(line).unwrap()));
    assert_eq!(Value::from_iter(rows.iter().map(grounds)), expected);
    let said = node.must(&["log"]);
    assert!(said.contains("||track.example^ in the list ads, at the alias edge.track"), "{said}");
}

#[apply(e2e_test!)]
fn clients_get_their_names_from_a_forwarded_reverse_zone_which_is_asked_once() {
    let (upstream, router) = (Upstream::start(), Upstream::start());
    let reverse = "1.0.0.127.in-addr.arpa.";
    let pointer = RData::PTR(rdata::PTR(name("phone.lan.")));
    router.set(reverse, vec![Record::from_rdata(name(reverse), 60, pointer)]);
    let node = Node::new(upstream.addr).with("--history", 50);
    let node = node.with("--forward", format!("127.in-addr.arpa={}", router.addr)).started();
    node.ask(HOST, RecordType::A);
    wait_until("it has a name", || node.json(&["log"])["queries"][0]["client_name"] == "phone.lan");
    assert_eq!(node.api("/v1/overview")["top"]["clients"][0]["client_name"], "phone.lan");
    assert_eq!(names(&node, "--client phone.lan"), HOST);
    assert_eq!((router.count(reverse), upstream.count(reverse)), (1, 0));
}
