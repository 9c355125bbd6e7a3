//! Metrics, a node's name, and the logs.

use std::io::{Read, Write};

use hickory_proto::rr::DNSClass;
use nix::sys::signal::Signal;
use serde_json::Value;

use crate::support::*;

fn metric(node: &Node, series: &str) -> f64 {
    let text = node.get("/metrics", None).1;
    let samples = text.lines().filter(|line| line.starts_with(&format!("beehive_{series}")));
    samples.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
}

#[apply(e2e_test!)]
fn metrics_count_each_query_once_and_name_no_name() {
    let (nodes, _upstream) = ring(5);
    let names = numbered(100);
    spray(&nodes[..1], &[&names[..]; 2].concat());
    nodes[0].ask("x.invalid.", RecordType::A);
    let of = |series: &str| metric(&nodes[0], series);
    let from = |source| of(&format!("queries_total{{rcode=\"NOERROR\",source=\"{source}\"}}"));
    wait_until("the last batch is timed", || of("query_duration_seconds_count") == 201.0);
    assert_eq!(
        (of("queries_total"), of("queries_total{rcode=\"NXDOMAIN\",source=\"builtin\"}")),
        (201.0, 1.0)
    );
    assert!(from("legacy") >= 100.0 && from("cache") > 0.0);
    assert_eq!(of("lookup_hops_count"), from("cache") + from("peer"));
    assert_eq!(of("lookup_hops_bucket{le=\"0\"}"), from("cache"));
    wait_until("the levels add up", || nodes[0].status()["objects"] == of("objects{") as u64);
    assert!(
        of("peer_sent_bytes_total{purpose=\"lookup\"}") > 0.0
            && of("upstream_up") == 1.0
            && of("ring_nodes") == 5.0
    );
    assert!(!nodes[0].get("/metrics", None).1.contains("example"));
}

#[apply(e2e_test!)]
fn a_foreign_domain_that_points_here_needs_the_token_even_for_metrics() {
    let (node, _upstream) = lone();
    for (host, expected) in
        [("evil.example:5380", "401"), ("node1:5380", "200"), ("[::1]:5380", "200")]
    {
        let mut stream = connect(node.admin);
        let mut response = String::new();
        write!(stream, "GET /metrics HTTP/1.1\r\nHost: {host}\r\nConnection: close\r\n\r\n")
            .unwrap();
        stream.read_to_string(&mut response).unwrap();
        assert_eq!(&response[9..12], expected, "{host}");
    }
    assert!(
        node.get("/", None).1.contains("Sign in")
            && stdout(node.run(&["page"])).contains(&node.token())
    );
}

#[apply(e2e_test!)]
fn nsid_and_id_server_name_the_node() {
    let upstream = Upstream::start();
    let node = Node::new(upstream.addr).with("--name", "ams-1").started();
    let mut asking = query(HOST, RecordType::A);
    asking.edns.as_mut().unwrap().options_mut().insert(EdnsOption::Unknown(3, Vec::new()));
    for _miss_then_hit in 0..2 {
        let edns = over_udp(node.dns, &asking).edns.unwrap();
        assert_eq!(Vec::<u8>::try_from(edns.option(EdnsCode::NSID).unwrap()).unwrap(), b"ams-1");
    }
    let mut chaos = query("id.server.", RecordType::TXT);
    chaos.queries[0].set_query_class(DNSClass::CH);
    assert_eq!(values(&over_tcp(node.dns, &chaos)), ["ams-1"]);
}

#[apply(e2e_test!)]
fn a_fault_at_the_start_is_a_line_of_the_json_log() {
    let node = Node::new("127.0.0.1:9").with("--log-format", "json").with("--zone", "absent.zone");
    let line = complaint(node.command("serve").output().unwrap());
    let entry: Value = serde_json::from_str(&line).unwrap();
    assert_eq!(entry["level"], "ERROR");
    assert!(entry["message"].as_str().unwrap().contains("absent.zone"), "{line}");
}

#[apply(e2e_test!)]
fn the_logs_can_be_json_and_the_query_log_is_reopened_on_sighup() {
    let upstream = Upstream::start();
    let node = Node::new(upstream.addr).with("--log-format", "json");
    let path = node.path("queries");
    let node = node.with("--query-log", path.display()).started();
    let lines = |text: String| {
        text.lines().filter_map(|line| serde_json::from_str(line).ok()).collect::<Vec<Value>>()
    };
    let logged = || lines(std::fs::read_to_string(&path).unwrap_or_default());
    node.addresses(HOST);
    over_tcp(node.dns, &query(HOST, RecordType::A));
    wait_until("both are logged", || logged().len() == 2);
    let fields = |entry: &Value| {
        ["name", "client", "transport", "source"]
            .map(|field| entry[field].as_str().unwrap().to_owned())
    };
    assert_eq!(
        logged().iter().map(fields).collect::<Vec<_>>(),
        [[HOST, "127.0.0.1", "udp", "legacy"], [HOST, "127.0.0.1", "tcp", "cache"]]
    );
    assert_eq!(lines(node.log())[0]["dns"], node.dns.to_string());

    std::fs::remove_file(&path).unwrap();
    node.signal(Signal::SIGHUP);
    node.wait_for_log("reloaded");
    node.addresses(HOST);
    wait_until("a new file has the next query", || logged().len() == 1);
}
