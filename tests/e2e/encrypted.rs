//! TLS and HTTPS, with one node as the upstream of another. `scripts/checks/tls-test` has other programs.

use std::net::SocketAddr;

use crate::support::*;

/// Gives `node` a new self-signed certificate for `dns.example`, and returns it.
fn certify(node: &Node) -> String {
    let made = rcgen::generate_simple_self_signed(["dns.example".into()]).unwrap();
    node.write("cert", made.cert.pem());
    node.write("key", made.signing_key.serialize_pem());
    made.cert.pem()
}

pub fn server(upstream: &Upstream) -> (Node, String, [(&'static str, SocketAddr); 2]) {
    let node = Node::new(upstream.addr);
    let ways = [("tls", free_addr()), ("https", free_addr())];
    let certificate = certify(&node);
    let files = [node.path("cert"), node.path("key"), node.path("queries")];
    let node = node
        .with("--tls-cert", files[0].display())
        .with("--tls-key", files[1].display())
        .with("--query-log", files[2].display());
    (
        node.with("--tls-listen", ways[0].1).with("--https-listen", ways[1].1).started(),
        certificate,
        ways,
    )
}

pub fn client(upstream: String, authority: &str) -> Node {
    let node = Node::new(upstream);
    let file = node.write("ca", authority);
    node.with("--upstream-ca", file.display()).started()
}

#[apply(e2e_test!)]
fn queries_travel_encrypted_and_survive_a_restart_of_the_server() {
    let upstream = Upstream::start();
    let (mut server, certificate, ways) = server(&upstream);
    for (scheme, addr) in ways {
        let (node, names) =
            ([client(format!("{scheme}://{addr}#dns.example"), &certificate)], numbered(20));
        spray(&node, &names[..10]);
        server.kill();
        server.start();
        spray(&node, &names[10..]);
        let logged = || std::fs::read_to_string(server.path("queries")).unwrap();
        wait_until("the query log shows the way", || logged().contains(&format!("\"{scheme}\"")));
    }
}

#[apply(e2e_test!)]
fn a_certificate_from_elsewhere_or_for_another_name_ends_the_query() {
    let upstream = Upstream::start();
    let (_server, certificate, ways) = server(&upstream);
    let foreign = certify(&Node::new(upstream.addr));
    for (scheme, addr) in ways {
        for (name, authority, cause) in [
            ("dns.example", &foreign, ""),
            ("other.example", &certificate, "it is not valid for other.example"),
        ] {
            let node = client(format!("{scheme}://{addr}#{name}"), authority);
            assert_eq!(node.ask(HOST, RecordType::A).response_code, ResponseCode::ServFail);
            node.wait_for_log(&format!("invalid peer certificate: {cause}"));
        }
    }
    assert!(upstream.seen().is_empty());
}

#[apply(e2e_test!)]
fn a_reload_takes_a_new_certificate_and_keeps_the_old_one_over_a_bad_pair() {
    let upstream = Upstream::start();
    let (server, old, [(_, addr), _]) = server(&upstream);
    let works = |authority| {
        client(format!("tls://{addr}#dns.example"), authority).addresses(HOST).len() == 1
    };
    let new = certify(&server);
    assert!(works(&old));
    stdout(server.run(&["reload"]));
    server.write("cert", &old);
    assert!(
        complaint(server.run(&["reload"])).contains("cannot be used with the first certificate")
    );
    assert!(works(&new) && !works(&old));
}

#[apply(e2e_test!)]
fn a_bootstrap_server_looks_up_an_upstream_and_is_asked_for_nothing_else() {
    let (upstream, bootstrap) = (Upstream::start(), Upstream::start());
    let (_server, certificate, ways) = server(&upstream);
    for (scheme, addr) in ways {
        bootstrap.set("dns.example.", vec![a("dns.example.", 60, "0.0.0.0")]);
        let node = Node::new(format!("{scheme}://dns.example:{}", addr.port()));
        let file = node.write("ca", &certificate);
        let node = node.with("--upstream-ca", file.display()).with("--bootstrap", free_addr());
        let node = node.with("--bootstrap", bootstrap.addr).started();
        assert_eq!(node.ask(HOST, RecordType::A).response_code, ResponseCode::ServFail);
        node.wait_for_log("it has no address");
        bootstrap.set("dns.example.", vec![a("dns.example.", 60, &addr.ip().to_string())]);
        wait_until("it resolves", || node.addresses(HOST) == [address_of(HOST)]);
    }
    assert_eq!(bootstrap.count(HOST), 0);
}
