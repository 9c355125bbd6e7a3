//! Fitting in: forwarding rules, reloads, service managers, and the manual's own examples.

use std::os::unix::net::UnixDatagram;
use std::path::Path;

use nix::sys::signal::Signal;

use crate::support::*;

fn under(suffix: &str) -> Vec<String> {
    (0..30).map(|number| format!("n{number}.{suffix}.")).collect()
}

#[apply(e2e_test!)]
fn a_forwarded_suffix_goes_to_its_own_servers_once_for_the_ring() {
    let corp = Upstream::start();
    let lab = Upstream::start();
    let rules =
        format!("corp.test={},*.lab.corp.test=tcp://{},10.in-addr.arpa={0}", corp.addr, lab.addr);
    let (nodes, public) = ring_of(4, |_, node| node.with("--forward", &rules));
    spray(
        &nodes,
        &[under("corp.test"), under("corp.test"), under("lab.corp.test"), under("xcorp.test")]
            .concat(),
    );
    assert!(corp.repeats(&under("corp.test")) <= 2 && corp.count("n0.lab.corp.test.") == 0);
    assert!(
        lab.count("n0.lab.corp.test.") > 0
            && public
                .seen()
                .iter()
                .all(|seen| seen.query.queries[0].name().to_ascii().contains("xcorp"))
    );

    for (name, forwarded) in
        [("1.0.0.10.in-addr.arpa.", true), ("1.0.168.192.in-addr.arpa.", false)]
    {
        nodes[0].ask(name, RecordType::PTR);
        assert_eq!((corp.count(name) > 0, public.count(name)), (forwarded, 0));
    }
}

#[apply(e2e_test!)]
fn a_rule_that_one_node_has_neither_leaks_nor_mixes_and_is_reported() {
    let (corp, names) = (Upstream::start(), under("corp.test"));
    names.iter().for_each(|name| corp.set(name, vec![a(name, 60, "192.0.2.1")]));
    let rule = format!("corp.test={}", corp.addr);
    let (nodes, public) =
        ring_of(4, |index, node| if index == 0 { node.with("--forward", &rule) } else { node });
    assert!(
        names.iter().all(|name| nodes[0].addresses(name) == ["192.0.2.1"])
            && public.seen().is_empty()
    );
    spray(&nodes[1..], &names);

    wait_until("the difference is known", || {
        nodes[1].status()["disagreements"][0]["setting"] == "forward"
    });
    assert!(
        stdout(nodes[1].run(&["status"]))
            .contains(&format!("{} has forward corp.test., and this node none", nodes[0].cluster))
    );
}

#[apply(e2e_test!)]
fn an_unshared_suffix_is_resolved_by_each_node_for_itself() {
    let sites = [(); 4].map(|()| Upstream::start());
    let names = under("cdn.test");
    let (nodes, _) = ring_of(4, |index, mut node| {
        node.flags[1] = sites[index].addr.to_string();
        node.with("--unshared", "cdn.test")
    });
    for (node, site) in nodes.iter().zip(&sites) {
        spray(std::slice::from_ref(node), &[&names[..]; 2].concat());
        assert!(
            names.iter().all(|name| site.count(name) > 0)
                && node.status()["objects"] == names.len()
        );
    }
    stdout(nodes[0].run(&["purge", "cdn.test", "--subtree"]));
    assert!(nodes.iter().all(|node| node.status()["objects"] == 0));
}

#[apply(e2e_test!)]
fn sighup_applies_upstreams_rules_and_access_and_a_bad_file_changes_nothing() {
    let first = Upstream::start();
    let second = Upstream::start();
    let mut node = Node::new("");
    let file = node.write("beehive.toml", format!("upstream = \"{}\"", first.addr));
    node.flags = vec!["--config".into(), file.display().to_string()];
    node.start();
    let reload = |text: String, said: &str| {
        let before = node.log().matches(said).count();
        node.write("beehive.toml", text);
        node.signal(Signal::SIGHUP);
        wait_until(said, || node.log().matches(said).count() > before);
    };
    node.addresses(HOST);

    reload(
        format!("upstream = \"{}\"\nallow = \"192.0.2.1\"\ntypo = 1", second.addr),
        "nothing was reloaded",
    );
    assert_eq!((node.addresses("a.test.").len(), first.count("a.test.")), (1, 1));
    wait_until("status says so", || node.status()["reload_error"].is_string());

    reload(
        format!(
            "upstream = \"{}\"\nforward = \"example={}\"\ncache-size = \"1GB\"",
            first.addr, second.addr
        ),
        "reloaded the",
    );
    node.addresses(HOST);
    assert!(
        second.count(HOST) == 1 && node.log().contains("cache-size takes effect only at a restart")
    );

    reload(format!("upstream = \"{}\"", second.addr), "reloaded the");
    assert_eq!((node.addresses("b.test.").len(), second.count("b.test.")), (1, 1));
    reload(format!("upstream = \"{}\"\nallow = \"192.0.2.1\"", second.addr), "reloaded the");
    assert_eq!(node.ask(HOST, RecordType::A).response_code, ResponseCode::Refused);
}

#[apply(e2e_test!)]
fn a_service_manager_is_told_when_the_node_is_ready() {
    let node = Node::new(free_addr());
    let manager = UnixDatagram::bind(node.path("notify")).unwrap();
    let mut message = [0; 64];
    manager.set_read_timeout(Some(PATIENCE)).unwrap();
    assert!(complaint(node.run(&["health"])).contains("no node answers"));
    let mut process = node
        .command("serve")
        .env("NOTIFY_SOCKET", node.path("notify"))
        .stderr(std::process::Stdio::null())
        .spawn()
        .unwrap();
    let told = manager.recv(&mut message).map(|_| node.run(&["health"]));
    process.kill().and_then(|()| process.wait()).unwrap();
    assert!(message.starts_with(b"READY=1") && stdout(told.unwrap()) == "ready\n");
}

#[apply(e2e_test!)]
fn the_manual_the_man_page_and_the_completions_have_every_flag() {
    let print = |words: &[&str]| stdout(beehive().args(words).output().unwrap());
    let texts = [
        include_str!("../../docs/configuration.md").into(),
        print(&["man"]).replace("\\-", "-"),
        print(&["completions", "bash"]),
    ];
    let help = print(&["serve", "--help"]);
    let flags: Vec<_> = help
        .lines()
        .filter_map(|line| line.split_whitespace().next().filter(|word| word.starts_with("--")))
        .collect();
    assert!(flags.len() > 15);
    for flag in flags.iter().map(|flag| flag.split(['[', '.']).next().unwrap()) {
        assert!(texts.iter().all(|text: &String| text.contains(flag)), "{flag}");
    }
}

#[apply(e2e_test!)]
fn every_config_example_in_the_docs_passes_check() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let node = Node::new("");
    let mut examples = 0;
    node.write("ring.secret", SECRET);
    node.write("ops.key", "key ops { algorithm hmac-sha256; secret \"c2VjcmV0\"; };");
    std::os::unix::fs::symlink(root.join("zones"), node.path("zones")).unwrap();
    for page in std::fs::read_dir(root.join("docs"))
        .unwrap()
        .filter_map(|page| std::fs::read_to_string(page.ok()?.path()).ok())
    {
        for example in page.split("```toml\n").skip(1).filter_map(|rest| rest.split("```").next()) {
            let mut check = beehive();
            check.args(["check", "--upstream", "127.0.0.1:9", "--data-dir"]).arg(node.path("data"));
            stdout(
                check.arg("--config").arg(node.write("example.toml", example)).output().unwrap(),
            );
            examples += 1;
        }
    }
    assert!(examples >= 3);
}

#[apply(e2e_test!)]
fn the_reload_command_says_what_is_wrong_and_then_changes_nothing() {
    let upstream = Upstream::start();
    let mut node = Node::new("");
    let good = format!("upstream = \"{}\"\n", upstream.addr);
    node.flags = vec!["--config".into(), node.write("beehive.toml", &good).display().to_string()];
    node.start();
    assert_eq!(stdout(node.run(&["reload"])), "reloaded\n");
    for key in ["zone", "query-log"] {
        node.write("beehive.toml", format!("{good}allow = \"192.0.2.1\"\n{key} = \"no/such\""));
        assert!(complaint(node.command("check").output().unwrap()).contains("no/such"));
        assert!(complaint(node.run(&["reload"])).contains("no/such"));
        assert_eq!(node.addresses(HOST).len(), 1);
    }
}
