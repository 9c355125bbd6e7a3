//! Pools, with real servers on loopback as their members.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex};

use rustls::pki_types::PrivateKeyDer;
use rustls::{ServerConfig, ServerConnection, StreamOwned};

use crate::support::*;

const APP: &str = "app.lan.";
const OK: &str = "HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n";
const BUSY: &str = "HTTP/1.1 503 Busy\r\nContent-Length: 0\r\n\r\n";

#[derive(Clone, Default)]
struct Member {
    response: Arc<Mutex<String>>,
    requests: Arc<Mutex<Vec<String>>>,
}

impl Member {
    fn start(addr: &str, port: u16, tls: Option<Arc<ServerConfig>>) -> Self {
        let listener = TcpListener::bind((addr, port)).unwrap();
        let member = Self::default();
        member.serve(OK);
        let theirs = member.clone();
        let accept = move |stream: TcpStream| match &tls {
            Some(tls) => theirs
                .reply(StreamOwned::new(ServerConnection::new(Arc::clone(tls)).unwrap(), stream)),
            None => theirs.reply(stream),
        };
        std::thread::spawn(move || listener.incoming().flatten().for_each(accept));
        member
    }

    fn reply(&self, mut stream: impl Read + Write) {
        let lines = BufReader::new(&mut stream).lines().map_while(Result::ok);
        let request = Vec::from_iter(lines.take_while(|line| !line.is_empty())).join("\n");
        _ = stream.write_all(self.response.lock().unwrap().as_bytes());
        self.requests.lock().unwrap().extend((!request.is_empty()).then_some(request));
    }

    fn serve(&self, response: &str) {
        *self.response.lock().unwrap() = response.into();
    }
}

fn set(node: &Node, words: &str) -> String {
    node.must(&Vec::from_iter(format!("pool set {APP} --interval 1s {words}").split(' ')))
}

#[track_caller]
fn wait_for(nodes: &[Node], addresses: &[&str]) {
    let everywhere = || nodes.iter().all(|node| node.addresses(APP) == addresses);
    wait_until(&format!("every node gives {addresses:?}"), everywhere);
}

fn member(node: &Node, place: usize) -> serde_json::Value {
    node.json(&["pool", "list"])["pools"][0]["members"][place].clone()
}

#[apply(e2e_test!)]
fn answers_follow_the_members_health_and_every_view_says_who_found_what() {
    let (mut nodes, upstream) = ring_of(3, |index, node| node.with("--name", format!("n{index}")));
    let port = free_addr().port();
    let addresses = ["127.0.8.1", "127.0.8.2", "127.0.8.3"];
    let members = addresses.map(|addr| Member::start(addr, port, None));
    let said = set(
        &nodes[0],
        &format!("127.0.8.1 127.0.8.2 --backup 127.0.8.3 --check http://:{port}/up?x"),
    );
    assert_eq!(said, "set the pool app.lan. on 3 nodes\n");
    assert!(nodes.iter().all(|node| node.addresses(APP) == addresses[..2]));
    assert_eq!(nodes[1].ask(APP, RecordType::AAAA).response_code, ResponseCode::NoError);
    assert_eq!(nodes[1].ask(APP, RecordType::A).answers[0].ttl, 10);
    wait_until("each member comes first", || {
        let first = |_| nodes[1].ask(APP, RecordType::A).answers[0].data.to_string();
        std::collections::BTreeSet::from_iter((0..8).map(first)).len() == 2
    });

    members[0].serve(BUSY);
    wait_for(&nodes, &addresses[1..2]);
    let request = members[0].requests.lock().unwrap()[0].clone();
    assert!(
        request.starts_with(&format!("GET /up?x HTTP/1.1\nHost: app.lan:{port}\n")),
        "{request}"
    );
    for words in [&["pool", "list"][..], &["explain", APP], &["status"]] {
        wait_until(&format!("{words:?} names the checkers"), || {
            let said = nodes[2].must(words);
            let line = said.lines().find(|line| line.contains("down since 20")).unwrap_or_default();
            ["127.0.8.1", "503", "n0", "n1", "n2"].iter().all(|it| line.contains(it))
        });
    }
    nodes[1].wait_for_log("127.0.8.1 in the pool app.lan. is down since 20");
    let metrics = nodes[2].get("/metrics", None).1;
    for sample in
        ["member_up{X} 0", "check_up{X,checker=\"n1\"} 0", "member_down_since_seconds{X} "]
    {
        let sample = sample.replace('X', "pool=\"app.lan.\",member=\"127.0.8.1\"");
        assert!(metrics.contains(&format!("beehive_pool_{sample}")), "{sample}");
    }

    nodes.remove(0).kill();
    members[1].serve("nonsense\r\n\r\n");
    wait_for(&nodes, &addresses[2..]);
    members[2].serve(BUSY);
    wait_for(&nodes, &addresses);
    members[0].serve(OK);
    nodes.iter_mut().for_each(Node::kill);
    nodes[0].start();
    wait_for(&nodes[..1], &addresses[..1]);
    assert_eq!(upstream.count(APP), 0);
    nodes[0].must(&["pool", "delete", APP]);
    assert_eq!(nodes[0].addresses(APP), [address_of(APP)]);
}

#[apply(e2e_test!)]
fn a_check_follows_no_redirect_reads_little_and_gives_up_on_a_silent_member() {
    let (node, _upstream) = lone();
    let port = free_addr().port();
    let [moved, large, trap] =
        ["127.0.8.1", "127.0.8.2", "127.0.8.9"].map(|it| Member::start(it, port, None));
    moved.serve(&format!("HTTP/1.1 302 Found\r\nLocation: http://127.0.8.9:{port}/\r\n\r\n"));
    large.serve(&format!(
        "HTTP/1.1 200 OK\r\n\r\n{{\"load\": 1, \"x\": \"{}\"}}",
        "x".repeat(20_000)
    ));
    let _silent = TcpListener::bind(("127.0.8.3", port)).unwrap();
    set(&node, &format!("127.0.8.1 127.0.8.2 127.0.8.3 127.0.8.4 --check http://:{port}/"));
    wait_for(std::slice::from_ref(&node), &["127.0.8.1", "127.0.8.2"]);
    let errors = [2, 3].map(|place| member(&node, place)["checkers"][0]["error"].clone());
    assert_eq!(errors, ["no answer in 0.9 s", "connection refused"]);
    assert!(member(&node, 1)["load"].is_null() && trap.requests.lock().unwrap().is_empty());
}

#[apply(e2e_test!)]
#[expect(deprecated, reason = "the default provider will do for a test server")]
fn an_https_check_verifies_the_certificate_unless_it_is_told_not_to() {
    let (node, _upstream) = lone();
    let made = rcgen::generate_simple_self_signed(["app.lan".into()]).unwrap();
    let key = PrivateKeyDer::Pkcs8(made.signing_key.serialize_der().into());
    let tls = ServerConfig::builder()
        .with_no_client_auth()
        .with_single_cert(vec![made.cert.der().clone()], key);
    let port = free_addr().port();
    let _member = Member::start("127.0.8.1", port, Some(Arc::new(tls.unwrap())));
    set(&node, &format!("127.0.8.1 --check https://:{port}/"));
    node.wait_for_log("Z: TLS failed: invalid peer certificate");
    set(&node, &format!("127.0.8.1 --check https://:{port}/ --no-verify"));
    node.wait_for_log("127.0.8.1 in the pool app.lan. is up");
}

#[apply(e2e_test!)]
fn with_nearest_an_answer_has_one_member_and_a_full_one_loses_its_share() {
    let (node, _upstream) = lone();
    let port = free_addr().port();
    let addresses = ["127.0.8.1", "127.0.8.2"];
    let members = addresses.map(|addr| Member::start(addr, port, None));
    set(
        &node,
        &format!(
            "127.0.8.1 127.0.8.2 --check http://:{port}/ --nearest --ttl 0 --high-watermark 90"
        ),
    );
    wait_until("the distances are measured", || node.addresses(APP).len() == 1);
    let full = ["HTTP/1.1 200 OK\r\nX-Load: 500\r\n\r\n", "HTTP/1.1 200 OK\r\n\r\n{\"load\": 500}"];
    for place in 0..2 {
        members[place].serve(full[place]);
        members[1 - place].serve(OK);
        wait_until("the member asks for no clients", || {
            member(&node, 1 - place)["share"] == 1.0 && member(&node, place)["load"] == 500.0
        });
        assert!((0..20).all(|_| node.addresses(APP) == [addresses[1 - place]]));
    }
}

#[apply(e2e_test!)]
fn a_pool_hides_only_the_addresses_at_its_name_and_can_be_an_aliases_target() {
    let upstream = Upstream::start();
    upstream.set(HOST, vec![cname(HOST, APP), a(APP, 300, "192.0.2.1")]);
    let node = Node::new(upstream.addr);
    let zone = "$ORIGIN lan.\n@ 60 SOA ns admin 1 1 1 1 1\n NS ns\napp A 10.0.0.1\n TXT kept\nwww CNAME app\n";
    let zone = node.write("lan.zone", zone);
    let node = node.with("--zone", zone.display()).started();
    node.must(&["block", "lan"]);
    let said = set(&node, &format!("127.0.8.1 --check tcp:{}", free_addr().port()));
    assert!(said.contains("the pool hides the own A records"), "{said}");
    for alias in ["www.lan.", HOST] {
        assert_eq!(node.addresses(alias), ["127.0.8.1", APP]);
    }
    assert!(stdout(node.run(&["explain", "www.lan"])).contains("127.0.8.1"));
    assert_eq!(values(&node.ask(APP, RecordType::TXT)), ["kept"]);
    let denial = node.ask(APP, RecordType::AAAA);
    assert_eq!((denial.answers.len(), denial.authorities[0].record_type()), (0, RecordType::SOA));
    node.must(&["pool", "delete", APP]);
    assert_eq!(node.addresses("www.lan."), ["10.0.0.1", APP]);
}

#[apply(e2e_test!)]
fn a_bad_pool_gets_a_clear_error_and_changes_nothing() {
    let (node, _upstream) = lone();
    let many = Vec::from_iter((1..34).map(|host| format!("127.0.8.{host}"))).join(" ");
    for (words, cause) in [
        ("a.lan 127.0.8.1:80 --check tcp:80", "a member has no port"),
        ("a.lan 127.0.8.1 --backup 127.0.8.1 --check tcp:80", "named twice"),
        ("a.lan 127.0.8.1 --check 80", "not tcp:PORT"),
        ("a.lan 127.0.8.1 --check tcp:80 --interval 10ms", "from a second to an hour"),
        ("a.lan 127.0.8.1 --check tcp:80 --nearest --low-watermark 2", "must be above"),
        ("*.lan 127.0.8.1 --check tcp:80", "set a CNAME"),
        (&format!("a.lan {many} --check tcp:80"), "at most 32"),
    ] {
        let said = complaint(node.run(&Vec::from_iter(format!("pool set {words}").split(' '))));
        assert!(said.contains(cause), "{said}");
    }
    assert_eq!(node.must(&["pool", "list"]), "no pools\n");
}
