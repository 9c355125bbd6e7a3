//! `--recurse`, against name servers on loopback addresses.

use std::collections::HashSet;
use std::fs;
use std::sync::{Arc, OnceLock};
use std::thread::sleep;
use std::time::{Duration, Instant};

use serde_json::Value;

use crate::support::*;

const WWW: &str = "www.example.";

/// A root, and the two servers of `example`.
struct Servers {
    root: Upstream,
    zone: [Upstream; 2],
}

fn server_records(zone: &str, hosts: &[u8]) -> (Vec<Record>, Vec<Record>) {
    let server = |number: &u8| {
        let host = format!("ns{number}.{}", zone.trim_start_matches('.'));
        let server = Record::from_rdata(name(zone), 300, RData::NS(rdata::NS(name(&host))));
        (server, a(&host, 300, &format!("127.0.0.{number}")))
    };
    hosts.iter().map(server).unzip()
}

impl Servers {
    fn start() -> Self {
        let port = free_addr().port();
        let [root, one, two] =
            [1, 2, 3].map(|it| Upstream::name_server(([127, 0, 0, it], port).into()));
        let servers = Self { root, zone: [one, two] };
        servers.serve_root(Vec::new(), Vec::new());
        servers.set(WWW, &[a(WWW, 300, "192.0.2.1")]);
        servers
    }

    /// `signer` goes with the referral to `example`.
    fn serve_root(&self, keys: Vec<Record>, signer: Vec<Record>) {
        self.root.otherwise(move |query, reply| {
            let question = &query.queries[0];
            match question.query_type() {
                RecordType::DS => reply.answers.clone_from(&signer),
                RecordType::DNSKEY if question.name().is_root() => reply.answers.clone_from(&keys),
                _ if question.name().is_root() => {
                    (reply.answers, reply.additionals) = server_records(".", &[1])
                }
                _ => {
                    reply.metadata.authoritative = false;
                    (reply.authorities, reply.additionals) = server_records("example.", &[2, 3]);
                    reply.authorities.extend(signer.clone());
                }
            }
            true
        });
    }

    fn set(&self, owner: &str, records: &[Record]) {
        self.zone.iter().for_each(|server| server.set(owner, records.to_vec()));
    }

    fn node(&self) -> Node {
        let mut node = Node::recursing(self.root.addr);
        node.flags.push("--allow-loopback-servers".into());
        node
    }

    /// Signs `example`, and the root with the first of `root_keys`. Returns the key of `example`.
    fn sign(&self, root_keys: &[&Zone]) -> Zone {
        let zone = Zone::with_key("example.", ZoneKey::Ed25519(9));
        let keys = root_keys.iter().map(|key| key.key_record()).collect();
        self.serve_root(
            root_keys[0].sign_set(keys, -DAY, DAY),
            root_keys[0].sign(zone.ds_record()),
        );
        self.set("example.", &zone.sign(zone.key_record()));
        self.set(WWW, &zone.sign(a(WWW, 300, "192.0.2.1")));
        zone
    }

    fn validating(&self, root: &Zone) -> Node {
        let mut node = self.node();
        let anchor = node.write("anchor", root.anchor());
        node.flags.push("--dnssec".into());
        node.with("--trust-anchor", anchor.display())
    }
}

fn error_text(reply: &Message) -> String {
    match reply.edns.as_ref().and_then(|edns| edns.option(EdnsCode::Unknown(15))) {
        Some(EdnsOption::Unknown(_, value)) => String::from_utf8_lossy(&value[2..]).into(),
        _ => String::new(),
    }
}

fn is_secure(node: &Node, qname: &str) -> bool {
    let mut query = query(qname, RecordType::A);
    query.metadata.authentic_data = true;
    over_udp(node.dns, &query).authentic_data
}

#[apply(e2e_test!)]
fn a_node_resolves_from_the_root_and_shows_how() {
    let servers = Servers::start();
    let node = servers.node().started();
    assert_eq!(node.addresses(WWW), ["192.0.2.1"]);
    assert_eq!(node.ask("none.example.", RecordType::A).response_code, ResponseCode::NXDomain);
    assert_eq!((servers.root.count("example."), servers.root.count(WWW)), (1, 0));
    assert_eq!(node.ask("example.", RecordType::from(240)).response_code, ResponseCode::NotImp);

    let sources = |trace: Value| {
        assert_eq!(trace["records"][0], "www.example.\t300\tIN\tA\t192.0.2.1");
        let steps = trace["steps"].as_array().unwrap().iter().filter(|step| step["name"] != ".");
        let source = |step: &Value| format!("{} {}", step["source"], step["zone"]).replace('"', "");
        Vec::from_iter(steps.map(source))
    };
    assert_eq!(sources(node.json(&["trace", WWW])), ["server .", "server example."]);
    assert_eq!(sources(node.json(&["trace", WWW, "--cached"])), ["cache null", "server example."]);
    let text = stdout(node.run(&["trace", WWW]));
    assert!(text.contains("ns1. (127.0.0.1)") && text.contains("referral to example."), "{text}");

    assert!(stdout(node.run(&["status"])).contains("root reachable"));
    let metrics = node.get("/metrics", None).1;
    assert!(metrics.contains("beehive_root_state{state=\"reachable\"} 1"), "{metrics}");
    let (forwarder, _upstream) = lone();
    assert!(complaint(forwarder.run(&["trace", WWW])).contains("--recurse"));
}

#[apply(e2e_test!)]
fn queries_come_from_random_ports_and_a_large_answer_over_tcp() {
    let servers = Servers::start();
    let large = Vec::from_iter((0..20).map(|it| txt("large.example.", format!("{it:0200}"))));
    servers.set("large.example.", &large);
    let node = servers.node().started();
    let reply = over_tcp(node.dns, &query("large.example.", RecordType::TXT));
    assert_eq!((reply.answers.len(), &node.status()["recursion"]["tcp_queries"]), (20, &1.into()));
    numbered(40).iter().for_each(|name| _ = node.addresses(name));
    let seen = servers.zone.iter().flat_map(Upstream::seen);
    assert!(HashSet::<_>::from_iter(seen.map(|seen| seen.from.port())).len() > 35);
}

#[apply(e2e_test!)]
fn forward_rules_and_own_records_come_first_and_an_upstream_is_refused() {
    let servers = Servers::start();
    let upstream = Upstream::start();
    servers.set("alias.example.", &[cname("alias.example.", "db.corp.")]);
    let node = servers.node().with("--forward", format!("corp={}", upstream.addr)).started();
    stdout(node.run(&["record", "set", WWW, "A", "10.0.0.1"]));
    assert_eq!(node.addresses(WWW), ["10.0.0.1"]);
    assert_eq!(node.addresses("alias.example."), [address_of("db.corp."), "db.corp.".into()]);
    assert_eq!(
        servers.root.count("corp.") + servers.zone[0].count(WWW) + servers.zone[1].count(WWW),
        0
    );

    let both = servers.node().with("--upstream", upstream.addr);
    assert!(complaint(both.command("check").output().unwrap()).contains("exclude each other"));
}

#[apply(e2e_test!)]
fn a_failure_says_what_failed_and_where() {
    let servers = Servers::start();
    let wary = Node::recursing(servers.root.addr).started();
    let text = error_text(&wary.ask(WWW, RecordType::A));
    assert!(text.starts_with("at example.: the servers have only loopback"), "{text}");
    assert!(servers.zone.iter().all(|server| server.seen().is_empty()));

    servers.zone.iter().for_each(|server| server.fail(Some(ResponseCode::Refused)));
    let node = servers.node().started();
    let reply = node.ask(WWW, RecordType::A);
    assert_eq!((reply.response_code, extended_error(&reply)), (ResponseCode::ServFail, Some(22)));
    let text = error_text(&reply);
    assert!(text.starts_with("at example.: server 127.0.0.") && text.ends_with("answered REFUSED"));
    assert!(complaint(node.run(&["trace", WWW])).ends_with("answered REFUSED\n"));
}

#[apply(e2e_test!)]
fn a_ring_asks_the_root_for_a_delegation_once() {
    let servers = Servers::start();
    // Three nodes hold the delegation and a fourth may be the one that learns it. The others must ask.
    let node = || servers.node().with_switch("--fetch-at-home").with("--target-hops", 9);
    let first = node().in_ring(SECRET, &[]).started();
    let others = [(); 5].map(|()| node().in_ring(SECRET, &[first.cluster]).started());
    let nodes = Vec::from_iter([first].into_iter().chain(others));
    settle(&nodes);
    let holds =
        |node: &Node| node.api("/v1/explain?name=example&type=DELEGATION")["source"] != "legacy";
    // On a busy machine, a node may give up waiting for its peer and ask the root after all.
    let mut names = (0..).map(|number| format!("n{number}.example."));
    nodes[0].addresses(WWW);
    wait_until("the delegation is at its home", || nodes.iter().all(holds));
    wait_until("forty names in a row cost the root nothing", || {
        let before = servers.root.count("example.");
        nodes
            .iter()
            .cycle()
            .zip(names.by_ref().take(40))
            .for_each(|(node, name)| _ = node.addresses(&name));
        servers.root.count("example.") == before
    });
    let found =
        nodes.iter().map(|node| node.status()["recursion"]["found_in_ring"].as_u64().unwrap());
    assert!(found.sum::<u64>() > 0);
}

#[apply(e2e_test!)]
fn a_root_that_is_unreachable_or_intercepted_is_logged_once() {
    let resolver = Upstream::start();
    for (root, state, text) in [
        (free_addr(), "unreachable", "the root servers cannot be reached"),
        (resolver.addr, "intercepted", "port 53 seems to be intercepted"),
    ] {
        let node = Node::recursing(root).started();
        node.wait_for_log(text);
        numbered(5).iter().for_each(|name| _ = node.addresses(name));
        let status = node.status();
        assert_eq!(status["recursion"]["root"], state);
        assert!(status["warnings"].to_string().contains(text));
        assert_eq!(node.log().matches(text).count(), 1);
    }
}

#[apply(e2e_test!)]
fn a_bogus_answer_is_asked_of_the_zones_other_server() {
    let servers = Servers::start();
    let root = Zone::with_key(".", ZoneKey::Ed25519(1));
    let zone = servers.sign(&[&root]);
    let node = servers.validating(&root).started();
    assert!(is_secure(&node, WWW));
    for (number, qname) in numbered(60).iter().enumerate() {
        servers.set(qname, &zone.sign(a(qname, 300, "192.0.2.1")));
        servers.zone[number % 2].set(qname, vec![a(qname, 300, "192.0.2.66")]);
    }
    servers.set("forged.example.", &[a("forged.example.", 300, "192.0.2.66")]);
    assert!(numbered(60).iter().all(|qname| is_secure(&node, qname)));
    let reply = node.ask("forged.example.", RecordType::A);
    assert_eq!(error_text(&reply), "at example.: DNSSEC validation failed");
    assert_eq!(node.json(&["trace", WWW])["dnssec"], "secure");
}

#[apply(e2e_test!)]
fn a_new_root_key_is_trusted_after_thirty_days_and_across_restarts() {
    let servers = Servers::start();
    let [old, new] = [1, 2].map(|seed| Zone::with_key(".", ZoneKey::Ed25519(seed)));
    servers.sign(&[&old, &new]);
    let mut node = servers.validating(&old).started();
    node.wait_for_log("is trusted if it stays for 30 days");
    let mut restart_with = |keys: &[&Zone], days_ago: u64| {
        node.stop();
        let file = node.path("data/root-keys.json");
        let mut state: Value = serde_json::from_slice(&fs::read(&file).unwrap()).unwrap();
        let since = &mut state["keys"][0]["since"];
        *since = (since.as_u64().unwrap() - days_ago * 86_400).into();
        fs::write(file, state.to_string()).unwrap();
        // The saved cache has the earlier key set, which is still valid.
        fs::remove_file(node.path("data/cache")).unwrap();
        servers.sign(keys);
        node.start();
        if days_ago > 0 {
            node.wait_for_log("is trusted\n");
        }
        is_secure(&node, WWW)
    };
    assert!(!restart_with(&[&new, &old], 0), "the new key signs too early");
    assert!(restart_with(&[&old, &new], 30));
    assert!(restart_with(&[&new], 0));

    node.write("data/root-keys.json", "{");
    assert!(complaint(node.command("check").output().unwrap()).contains("root-keys.json"));
}

#[apply(e2e_test!)]
fn a_forward_rules_referral_is_followed_with_and_without_validation() {
    let servers = Servers::start();
    let root = Zone::with_key(".", ZoneKey::Ed25519(1));
    servers.sign(&[&root]);
    // The rule's server has a port of its own, and the zone below it is on the usual one.
    let stub = Upstream::name_server(free_addr());
    stub.otherwise(|_, reply| {
        reply.metadata.authoritative = false;
        (reply.authorities, reply.additionals) = server_records("club.mesh.", &[2, 3]);
        true
    });
    let names = ["www.club.mesh.", "mail.club.mesh."];
    names.iter().for_each(|name| servers.set(name, &[a(name, 300, "192.0.2.7")]));
    let validating = servers.validating(&root).with("--dnssec-exempt", "mesh");
    for (node, scheme) in [(servers.node(), ""), (validating, "tcp://")] {
        let before = stub.seen().len();
        let node = node.with("--forward", format!("mesh={scheme}{}", stub.addr)).started();
        names.iter().for_each(|name| assert_eq!(node.addresses(name), ["192.0.2.7"]));
        assert_eq!(stub.seen().len() - before, 1, "the delegation is cached");
        let steps = &node.json(&["trace", names[0]])["steps"];
        assert_eq!([&steps[0]["source"], &steps[1]["zone"]], ["upstream", "club.mesh."], "{steps}");
    }
    assert!(servers.root.seen().iter().all(|it| !it.query.to_string().contains("mesh")));
}

#[apply(e2e_test!)]
fn a_client_waits_for_a_long_walk_that_is_getting_further() {
    let servers = Servers::start();
    let names = numbered(7);
    for (alias, target) in names.iter().zip(names[1..].iter().map(String::as_str).chain([WWW])) {
        // Each link is ready 700 ms after either server is first asked for it.
        let asked = Arc::new(OnceLock::new());
        for server in &servers.zone {
            let (record, asked) = (cname(alias, target), Arc::clone(&asked));
            server.script(alias, move |_, reply| {
                sleep(
                    Duration::from_millis(700)
                        .saturating_sub(asked.get_or_init(Instant::now).elapsed()),
                );
                reply.answers.push(record.clone());
                true
            });
        }
    }
    let node = servers.node().started();
    assert_eq!(node.addresses(&names[0])[0], "192.0.2.1");
}

#[apply(e2e_test!)]
fn a_signed_denial_of_a_query_with_a_cookie_is_believed_only_if_it_is_secure() {
    let servers = Servers::start();
    let root = Zone::with_key(".", ZoneKey::Ed25519(1));
    let zone = servers.sign(&[&root]);
    let proof = zone.nsec("example.", "zz.example.", &[RecordType::SOA, RecordType::NS]);
    let denial = [zone.sign(soa(300)), proof].concat();
    for server in &servers.zone {
        let denial = denial.clone();
        server.script(HOST, move |query, reply| {
            if query.edns.as_ref().is_some_and(|edns| edns.option(EdnsCode::Cookie).is_some()) {
                reply.metadata.response_code = ResponseCode::NXDomain;
                reply.authorities.clone_from(&denial);
            } else {
                reply.answers.push(a(HOST, 300, "192.0.2.7"));
            }
            true
        });
    }
    let secure = servers.validating(&root).started();
    assert!(is_secure(&secure, HOST));
    assert_eq!(servers.zone[0].count(HOST) + servers.zone[1].count(HOST), 1);
    let insecure = servers.validating(&root).with("--dnssec-exempt", "example").started();
    assert_eq!(insecure.addresses(HOST), ["192.0.2.7"]);
}

#[apply(e2e_test!)]
fn a_lost_uplink_shows_although_no_question_goes_to_the_root() {
    let servers = Servers::start();
    let node = Node::recursing(servers.root.addr).with_switch("--allow-loopback-servers").started();
    assert_eq!(node.addresses(WWW), ["192.0.2.1"]);
    servers.zone.iter().chain([&servers.root]).for_each(|server| server.fail(None));
    node.ask("other.example.", RecordType::A);
    assert!(node.wait_for_problem("root").contains("the root servers cannot be reached"));
}
