//! Each outage shows in the status, with advice, and in the metrics.

use std::io::{Read, Write};
use std::net::UdpSocket;
use std::time::{Duration, SystemTime};

use serde_json::Value;

use crate::support::*;

impl Node {
    /// Waits for a problem of this kind, checks that it shows everywhere, and returns its text.
    #[track_caller]
    pub fn wait_for_problem(&self, kind: &str) -> String {
        let mut found = Value::Null;
        wait_until(&format!("there is a problem of the kind `{kind}`"), || {
            let problems = self.status()["problems"].as_array().unwrap().clone();
            found = problems.into_iter().find(|it| it["kind"] == kind).unwrap_or_default();
            !found.is_null()
        });
        let advice = found["advice"].as_str().unwrap();
        assert!(!advice.is_empty() && self.must(&["status"]).contains(advice));
        assert!(self.metric(&format!("problems{{kind=\"{kind}\"}}")) >= 1.0);
        found["text"].as_str().unwrap().into()
    }

    #[track_caller]
    fn metric(&self, name: &str) -> f64 {
        let metrics = self.get("/metrics", None).1;
        let value = metrics.lines().find_map(|line| line.strip_prefix(&format!("beehive_{name} ")));
        value.unwrap_or_else(|| panic!("no {name} in {metrics}")).parse().unwrap()
    }
}

#[apply(e2e_test!)]
fn a_certificate_is_a_problem_from_two_weeks_before_its_end_until_it_is_replaced() {
    let certify = |node: &Node, [start, end]: [i64; 2]| {
        let day = |days: i64| {
            let span = Duration::from_secs(86_400 * days.unsigned_abs());
            if days < 0 { SystemTime::now() - span } else { SystemTime::now() + span }
        };
        let mut params = rcgen::CertificateParams::new(["dns.example".into()]).unwrap();
        (params.not_before, params.not_after) = (day(start).into(), day(end).into());
        let key = rcgen::KeyPair::generate().unwrap();
        [
            node.write("cert", params.self_signed(&key).unwrap().pem()),
            node.write("key", key.serialize_pem()),
        ]
    };
    let node = Node::new(free_addr()).with("--tls-listen", free_addr());
    let [cert, key] = certify(&node, [-90, -1]);
    let node = node.with("--tls-cert", cert.display()).with("--tls-key", key.display()).started();
    assert!(node.wait_for_problem("certificate").contains("expired at"));
    node.wait_for_log("expired at");
    let checked = node.command("check").output().unwrap();
    assert!(String::from_utf8_lossy(&checked.stderr).contains("expired at"));
    for (days, text) in [([-90, 13], "expires at"), ([2, 90], "is not valid until")] {
        certify(&node, days);
        node.must(&["reload"]);
        assert!(node.wait_for_problem("certificate").contains(text));
    }
    certify(&node, [-90, 15]);
    node.must(&["reload"]);
    assert_eq!(node.metric("problems{kind=\"certificate\"}"), 0.0);
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs_f64();
    let days_left = (node.metric("certificate_expiry_timestamp_seconds") - now) / 86_400.0;
    assert_eq!(days_left.round(), 15.0);
}

#[apply(e2e_test!)]
fn commands_reach_a_node_whose_config_file_is_broken() {
    let node = Node::new(free_addr());
    let good = format!("admin = \"{}\"\n  'data-dir' = 'data' # here\n", node.admin);
    let file = node.write("beehive.toml", &good);
    let node = node.with("--config", file.display()).started();
    let run = |verb| beehive().args([verb, "--config"]).arg(&file).output().unwrap();
    for mistake in ["no-such-key = 1", "cache-size = \"much\"", "listen = [\"127.0.0.1", "\0"] {
        node.write("beehive.toml", format!("{mistake}\n{good}"));
        assert!(!run("reload").status.success());
        assert!(node.wait_for_problem("reload").contains("beehive.toml"), "{mistake}");
        let status = run("status");
        assert!(String::from_utf8_lossy(&status.stderr).starts_with("warning: "));
        assert!(stdout(status).contains("the last reload failed"));
        assert!(complaint(run("check")).contains("beehive.toml"));
        node.write("beehive.toml", &good);
        stdout(run("reload"));
        assert_eq!(node.metric("reload_failed"), 0.0);
    }
    // The default address may be that of another node.
    for mistake in ["admin = 127.0.0.1:1", "admin: \"127.0.0.1:1\"", "data_dir = \"data\""] {
        node.write("beehive.toml", mistake);
        assert!(complaint(run("status")).contains("beehive.toml"), "{mistake}");
    }
}

#[apply(e2e_test!)]
fn an_upstream_that_stands_by_is_missed_before_it_is_needed() {
    let [first, second] = [Upstream::start(), Upstream::start()];
    second.fail(None);
    let node = Node::new(first.addr).with("--upstream", second.addr).started();
    assert_eq!(node.addresses(HOST), [address_of(HOST)]);
    assert!(node.wait_for_problem("upstream").contains(&second.addr.to_string()));
    assert_eq!(second.count(HOST), 0);

    // Meanwhile the node has checked its own ports, which is no query.
    assert_eq!(
        node.metric(&format!("listener_up{{listen=\"{}\",transport=\"udp\"}}", node.dns)),
        1.0
    );
    assert_eq!(node.metric("problems{kind=\"unreachable\"}"), 0.0);
    assert_eq!(node.metric("dropped_total{what=\"not_a_query\"}"), 0.0);
    assert_eq!(node.status()["totals"]["queries"], 1);
}

#[apply(e2e_test!)]
fn queries_that_find_no_room_are_a_problem() {
    let upstream = Upstream::start();
    upstream.fail(None);
    let node = Node::new(upstream.addr).started();
    let (socket, mut names) = (UdpSocket::bind("127.0.0.1:0").unwrap(), 0..100_000);
    wait_until("all fetches are taken", || {
        for number in names.by_ref().take(200) {
            let query = query(&format!("n{number}.example."), RecordType::A);
            socket.send_to(&query.to_vec().unwrap(), node.dns).unwrap();
        }
        node.metric("dropped_total{what=\"overload\"}") > 0.0
    });
    assert!(node.wait_for_problem("overload").contains("has dropped"));
    assert_eq!(node.status()["waiting"]["upstream_percent"], 100.0);
}

#[apply(e2e_test!)]
fn the_metrics_tell_one_ring_from_another() {
    let (nodes, upstream) = ring(2);
    let other = Node::new(upstream.addr).in_ring(&"f".repeat(64), &[]).started();
    let ring = nodes[0].status()["ring"].clone();
    assert_eq!(nodes[1].metric(&format!("ring_info{{ring={ring}}}")), 1.0);
    assert_ne!(other.status()["ring"], ring);
}

#[apply(e2e_test!)]
fn an_oversized_request_gets_413_with_the_limit() {
    let node = Node::new(free_addr()).started();
    let body = vec![b' '; 3 << 20];
    let chunked = [format!("{:x}\r\n", body.len()).as_bytes(), &body, b"\r\n0\r\n\r\n"].concat();
    for (route, header, body, limit) in [
        ("PUT /v1/records", format!("Content-Length: {}", body.len()), &body[..], "2 MB"),
        ("PUT /v1/records", "Transfer-Encoding: chunked".into(), &chunked, "2 MB"),
        ("PUT /v1/zone", "Content-Length: 600000000\r\nExpect: 100-continue".into(), b"", "512 MB"),
    ] {
        let (mut stream, token) = (connect(node.admin), node.token());
        let head = format!("Host: a\r\nAuthorization: Bearer {token}\r\nConnection: close");
        write!(stream, "{route} HTTP/1.1\r\n{head}\r\n{header}\r\n\r\n").unwrap();
        stream.write_all(body).unwrap();
        let mut response = String::new();
        stream.read_to_string(&mut response).unwrap();
        assert!(response.starts_with("HTTP/1.1 413") && response.contains(limit), "{response}");
    }
}
