//! Settings that another setting, a built-in name or a change on the machine might cancel.

use RecordType::{A, DS, SVCB};
use ResponseCode::{NXDomain, NoError};

use crate::own::{WEB, with_zone, zone};
use crate::support::*;

fn forward(node: Node, suffixes: &[&str], to: &Upstream) -> Node {
    suffixes
        .iter()
        .fold(node, |node, suffix| node.with("--forward", format!("{suffix}={}", to.addr)))
}

#[apply(e2e_test!)]
fn a_forward_rule_outranks_built_in_names_and_leaves_its_ds_to_the_parent() {
    let upstream = Upstream::start();
    let inner = Upstream::start();
    let suffixes = ["onion", "x.invalid", "app.localhost", "home.arpa", "inner.example"];
    let node = forward(Node::new(upstream.addr), &suffixes, &inner).started();
    for qname in suffixes.map(|suffix| format!("a.{suffix}.")) {
        assert_eq!((node.addresses(&qname), inner.count(&qname)), (vec![address_of(&qname)], 1));
    }
    assert!(upstream.seen().is_empty());
    assert_eq!(node.ask("y.invalid.", A).response_code, NXDomain);
    for (qname, server) in
        [("inner.example.", &upstream), ("home.arpa.", &upstream), ("b.inner.example.", &inner)]
    {
        node.ask(qname, DS);
        assert_eq!((server.count(qname), upstream.count(qname) + inner.count(qname)), (1, 1));
    }
}

#[apply(e2e_test!)]
fn a_forward_rule_outranks_a_wider_zone_and_every_conflict_is_reported() {
    let upstream = Upstream::start();
    let inner = Upstream::start();
    let body = "web A 192.0.2.1\n* A 192.0.2.2\nold.k8s A 192.0.2.3\nin CNAME a.k8s\nlab NS ns.lab\nns.lab A 192.0.2.4";
    let node = with_zone(Node::new(upstream.addr), zone(1, body));
    let node = forward(node, &["k8s.corp.test", "lab.corp.test", "corp.test", "test"], &inner);
    let checked = String::from_utf8(node.command("check").output().unwrap().stderr).unwrap();
    let node = node.started();
    for qname in ["a.k8s.corp.test.", "old.k8s.corp.test.", "a.lab.corp.test."] {
        assert_eq!(node.addresses(qname), [address_of(qname)]);
    }
    assert!(node.addresses("in.corp.test.").contains(&address_of("a.k8s.corp.test.")));
    assert_eq!(node.addresses(WEB), ["192.0.2.1"]);
    assert_eq!(node.json(&["explain", "b.k8s.corp.test"])["source"], "legacy");

    node.wait_for_log("old.k8s.corp.test. are not served");
    for said in [checked, stdout(node.run(&["status"]))] {
        let warnings = said.lines().filter(|line| line.starts_with("warning:")).count();
        let named =
            said.contains("old.k8s.corp.test.") && said.contains("delete the zone or the rule");
        assert!(warnings == 2 && named, "{said}");
    }
    let set = stdout(node.run(&["record", "set", "new.k8s.corp.test", "A", "192.0.2.5"]));
    assert!(set.contains("are not served"), "{set}");
}

#[apply(e2e_test!)]
fn check_shows_who_may_ask_and_warns_of_a_private_suffix_that_validation_would_fail() {
    let upstream = Upstream::start();
    let node = Node::new(upstream.addr).with("--allow", "192.0.2.0/24,private");
    let node = forward(node, &["lan", "corp", "home.arpa", "corp.example.org"], &upstream);
    let mut check = node.command("check");
    let checked = check.args(["--dnssec", "--dnssec-exempt", "corp"]).output().unwrap();
    let said = String::from_utf8_lossy(&checked.stderr).into_owned();
    assert!(said.lines().count() == 1 && said.contains("add --dnssec-exempt lan."), "{said}");
    assert!(stdout(checked).contains("  private,192.0.2.0/24\n"));
}

#[apply(e2e_test!)]
fn resolver_arpa_stays_here_and_home_arpa_goes_only_to_a_private_address() {
    let (node, upstream) = lone();
    let designated = node.ask("_dns.resolver.arpa.", SVCB);
    assert!(designated.response_code == NoError && designated.answers.is_empty());
    assert!(upstream.seen().is_empty());
    assert_eq!(node.addresses("nas.home.arpa."), [address_of("nas.home.arpa.")]);

    // A server that is known by a name does not count as private. This one is never dialled.
    let public = format!("tls://localhost:{}", free_addr().port());
    let node = Node::new(&public).started();
    assert_eq!(node.ask("nas.home.arpa.", A).response_code, NXDomain);
    let node = Node::new(&public).with("--upstream", upstream.addr).started();
    assert_eq!(node.addresses("tv.home.arpa."), [address_of("tv.home.arpa.")]);
    assert_eq!(node.status()["upstreams"][0]["failures"], 0);
}

#[apply(e2e_test!)]
fn a_stray_byte_stops_a_file_from_loading_only_outside_a_comment() {
    let anchor =
        ". IN DS 20326 8 2 E06D44B80B8F1D39A95C0B0D7C65D08458E880409BBC683457104237C7F8EC8D\n";
    let certificate = rcgen::generate_simple_self_signed(["a".into()]).unwrap().cert.pem();
    let files = [
        ("--config", "#", "name = \"NAME\"\n".into()),
        ("--secret-file", "#", format!("{SECRET}\n")),
        (
            "--tsig-key-file",
            "//",
            "key NAME { algorithm hmac-sha256; secret \"c2VjcmV0\"; };\n".into(),
        ),
        ("--trust-anchor", ";", anchor.into()),
        ("--upstream-ca", "#", certificate),
        ("--zone", ";", format!("$ORIGIN z.\n{}", zone(1, "NAME A 192.0.2.1"))),
    ];
    for (flag, comment, text) in files {
        let check = |content: Vec<u8>| {
            let node = Node::new(free_addr());
            let file = node.write("file", content);
            node.with(flag, file.display()).command("check").output().unwrap()
        };
        for stray in [&b"\xe9"[..], b"\0", b"\x1b", b"\x7f\xff"] {
            stdout(check([comment.as_bytes(), b" caf", stray, b"\n", text.as_bytes()].concat()));
        }
        if let Some((before, after)) = text.split_once("NAME") {
            let said = complaint(check([before.as_bytes(), b"caf\xe9", after.as_bytes()].concat()));
            assert!(said.contains("file:") && said.contains("UTF-8"), "{said}");
        }
    }
}

#[apply(e2e_test!)]
fn a_change_of_resolv_conf_is_followed_unless_it_leads_back_here_or_names_nobody() {
    let [first, second] = [Upstream::start(), Upstream::start()];
    let mut node = Node::new("");
    let file = node.write("resolv.conf", format!("nameserver {}\n", first.addr));
    node.flags = vec!["--resolv-conf".into(), file.display().to_string()];
    node.start();
    node.addresses(HOST);

    node.write("resolv.conf", format!("nameserver {}\nnameserver {}\n", node.dns, second.addr));
    node.wait_for_log(&format!("the upstreams are now {}", second.addr));
    wait_until("it is in use", || node.status()["upstreams"][0]["addr"] == second.addr.to_string());
    node.write("resolv.conf", format!("nameserver {}\n", node.dns));
    node.wait_for_log("now leads to this node");
    stdout(node.run(&["reload"]));
    node.write("resolv.conf", "# the network is down\n");
    node.wait_for_log("no usable nameserver line");
    assert_eq!(node.addresses("b.example."), [address_of("b.example.")]);
    assert_eq!(
        [first.count(HOST), first.count("b.example."), second.count("b.example.")],
        [1, 0, 1]
    );
}

#[apply(e2e_test!)]
fn a_node_with_seeds_is_not_ready_until_it_has_once_caught_up() {
    let upstream = Upstream::start();
    let mut seed =
        with_zone(Node::new(upstream.addr), zone(1, "web A 192.0.2.1")).in_ring(SECRET, &[]);
    let mut node = Node::new(upstream.addr).in_ring(SECRET, &[seed.cluster]).started();
    let ready = |node: &Node| node.get("/readyz", None).0 == 200;
    assert!(!ready(&node) && node.get("/healthz", None).0 == 200);
    assert_eq!(node.addresses(HOST), [address_of(HOST)], "it answers all the same");

    seed.start();
    assert!(ready(&seed));
    node.wait_for_log("caught up");
    assert!(ready(&node) && node.addresses(WEB) == ["192.0.2.1"]);
    seed.kill();
    wait_until("it is noted", || node.path("data/caught-up").exists());
    node.stop();
    node.start();
    assert!(ready(&node));

    let (nodes, _upstream) = ring(2);
    nodes[1].wait_for_log("caught up");
}

#[apply(e2e_test!)]
fn newcomers_catch_up_with_each_other_only_if_no_seed_is_missing() {
    let upstream = Upstream::start();
    let mut seed =
        with_zone(Node::new(upstream.addr), zone(1, "web A 192.0.2.1")).in_ring(SECRET, &[]);
    let pair = |missing: &[_]| {
        let [first, second] = [(); 2].map(|()| Node::new(upstream.addr));
        let seeds = [missing, &[first.cluster, second.cluster]].concat();
        let nodes = [first, second].map(|node| node.in_ring(SECRET, &seeds).started());
        settle(&nodes);
        nodes
    };
    let waiting = pair(&[seed.cluster]);
    // These start later, so by the time they have caught up, the others could have too.
    for _ in 0..2 {
        pair(&[]).iter().for_each(|node| node.wait_for_log("caught up"));
    }
    assert!(waiting.iter().all(|node| node.get("/readyz", None).0 == 503));

    seed.start();
    for node in &waiting {
        node.wait_for_log("caught up");
        assert_eq!(node.addresses(WEB), ["192.0.2.1"]);
    }
}

#[apply(e2e_test!)]
fn status_shows_differences_that_can_be_right_without_counting_them_as_problems() {
    let servers = [Upstream::start(), Upstream::start()];
    let (nodes, _upstream) = ring_of(2, |index, node| {
        let node =
            forward(node.with("--upstream", servers[index].addr), &["corp"], &servers[index]);
        node.with("--allow", ["private", "127.0.0.1"][index])
    });
    let names = || {
        let status = nodes[0].status();
        Vec::from_iter(
            status["differences"].as_array().unwrap().iter().map(|it| it["setting"].clone()),
        )
    };
    wait_until("the differences show", || names() == ["allow", "forward in full", "upstream"]);
    let status = nodes[0].status();
    assert_eq!([status["disagreements"].to_string(), status["problems"].to_string()], ["[]", "[]"]);
    assert!(nodes[0].must(&["status"]).contains("has allow 127.0.0.1/32, and this node private"));
}

#[apply(e2e_test!)]
fn a_reload_names_the_log_settings_that_it_cannot_apply() {
    let upstream = Upstream::start();
    let node = Node::new(upstream.addr);
    let config = node.write("beehive.toml", "");
    let node = node.with("--config", config.display()).started();
    node.write("beehive.toml", "log-level = \"debug\"\nlog-format = \"json\"\nclient-rate = 5\n");
    let said = node.must(&["reload"]);
    let named = Vec::from_iter(said.lines().skip(1).map(|line| line.split(' ').nth(4).unwrap()));
    assert_eq!(named, ["log-format", "log-level"]);
}
