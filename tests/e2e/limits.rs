//! Cookies, limits on clients, and the keeping and changing of secrets.

use std::io::{Read, Write};

use crate::support::*;

const COOKIE: u16 = 10;
const BADCOOKIE: u16 = 23;

/// The reply's code, and its cookie.
fn with_cookie(node: &Node, mut query: Message, cookie: &[u8]) -> (u16, Vec<u8>) {
    query.edns.as_mut().unwrap().options_mut().insert(EdnsOption::Unknown(COOKIE, cookie.into()));
    let reply = over_udp(node.dns, &query);
    let cookie =
        reply.edns.as_ref().unwrap().option(COOKIE.into()).map(|option| option.try_into().unwrap());
    (reply.response_code.into(), cookie.unwrap_or_default())
}

#[apply(e2e_test!)]
fn a_cookie_from_one_node_is_good_at_any() {
    let (nodes, _upstream) = ring(2);
    let bare = || {
        let mut bare = query(HOST, RecordType::A);
        bare.queries.clear();
        bare
    };
    let (code, mut cookie) = with_cookie(&nodes[0], query(HOST, RecordType::A), b"12345678");
    assert!(code == 0 && cookie.len() == 24 && cookie.starts_with(b"12345678"));
    assert_eq!(with_cookie(&nodes[1], bare(), &cookie).0, 0);
    cookie[23] ^= 1;
    assert_eq!(with_cookie(&nodes[1], bare(), &cookie).0, BADCOOKIE);
    assert_eq!(with_cookie(&nodes[1], query(HOST, RecordType::A), &cookie).0, 0);
    assert_eq!(with_cookie(&nodes[1], query(HOST, RecordType::A), b"short"), (1, Vec::new()));
}

#[apply(e2e_test!)]
fn a_client_over_its_rate_is_asked_to_prove_its_address_and_then_refused() {
    let node = Node::new(free_addr()).with("--client-rate", 1).started();
    let question = || query("localhost.", RecordType::A);
    wait_until("it is sent to TCP", || over_udp(node.dns, &question()).truncation);
    let mut cookie = b"12345678".to_vec();
    wait_until("it is given a cookie", || {
        let reply = with_cookie(&node, question(), &cookie[..8]);
        cookie = reply.1;
        reply.0 == BADCOOKIE
    });
    assert_eq!(
        with_cookie(&node, question(), &cookie).0,
        0,
        "a forger has not used this allowance"
    );
    wait_until("it is refused", || {
        over_tcp(node.dns, &question()).response_code == ResponseCode::Refused
    });
}

#[apply(e2e_test!)]
fn a_new_connection_displaces_the_one_that_has_been_quiet_longest() {
    for flag in ["--max-connections", "--max-client-connections"] {
        let node = Node::new(free_addr()).with(flag, 2).started();
        let ask = |stream: &mut std::net::TcpStream| {
            stream.write_all(&framed(&query("localhost.", RecordType::A))).unwrap();
            assert_eq!(values(&read_framed(stream).unwrap()), ["127.0.0.1"]);
        };
        let [mut busy, mut quiet] = [connect(node.dns), connect(node.dns)];
        ask(&mut quiet);
        ask(&mut busy);
        ask(&mut connect(node.dns));
        node.wait_for_log("too many connections");
        assert_eq!(quiet.read(&mut [0]).unwrap(), 0);
        ask(&mut busy);
    }
}

#[apply(e2e_test!)]
fn the_secret_is_replaced_in_three_steps_and_the_ring_never_parts() {
    let (mut nodes, upstream) = ring(4);
    let new = "f".repeat(64);
    let names = numbered(40);
    spray(&nodes, &names);
    wait_for_copies(&nodes, 3 * names.len());
    for secrets in [format!("{SECRET}\n{new}\n"), format!("{new}\n{SECRET}\n"), new.clone()] {
        for node in &nodes {
            node.write("secret", &secrets);
            stdout(node.run(&["reload"]));
            spray(&nodes, &names);
        }
    }
    assert_eq!(upstream.repeats(&names), 0);
    assert!(
        nodes.iter().all(|node| !node.log().contains("out of the ring")
            && !node.log().contains("another secret"))
    );

    nodes.push(Node::new(upstream.addr).in_ring(&new, &[nodes[0].cluster]).started());
    settle(&nodes);
    // Links that are open do not outlast their secret.
    nodes[4].write("secret", SECRET);
    stdout(nodes[4].run(&["reload"]));
    settle(&nodes[..4]);
}

#[apply(e2e_test!)]
fn no_secret_shows_in_the_log_the_status_or_the_metrics() {
    let (nodes, _upstream) = ring_of(2, |_, node| {
        let file =
            node.write("key", "key k { algorithm hmac-sha256; secret \"c2VjcmV0c2VjcmV0\"; };");
        node.with("--tsig-key-file", file.display()).with("--log-level", "trace")
    });
    let node = &nodes[0];
    stdout(node.run(&["reload"]));
    let check = stdout(node.command("check").output().unwrap());
    let shown = [
        node.status().to_string(),
        node.get("/metrics", None).1,
        node.get("/", None).1,
        check,
        node.log(),
    ]
    .concat();
    for secret in [SECRET, "c2VjcmV0c2VjcmV0", &node.token()] {
        assert!(!shown.contains(secret), "{secret}");
    }
}

#[apply(e2e_test!)]
fn a_foreign_web_page_can_neither_read_nor_trigger_anything() {
    let (node, _upstream) = lone();
    let rebound = "Host: rebound.example";
    let direct = "Host: 127.0.0.1\r\nSec-Fetch-Site: cross-site";
    for (request, headers) in [
        ("GET /metrics", rebound),
        ("GET /v1/status", rebound),
        ("POST /v1/reload", rebound),
        ("OPTIONS /v1/records", direct),
        ("GET /metrics", direct),
        ("GET /healthz", direct),
    ] {
        let mut stream = connect(node.admin);
        let mut response = String::new();
        write!(stream, "{request} HTTP/1.1\r\n{headers}\r\nConnection: close\r\n\r\n").unwrap();
        stream.read_to_string(&mut response).unwrap();
        assert!(
            matches!(&response[9..12], "401" | "403" | "405")
                && !response.contains("access-control"),
            "{response}"
        );
    }
    let (status, body) = node.get("/v1/reload", Some(&node.token()));
    assert!(status == 405 && body.contains("another method"), "{body}");
}
