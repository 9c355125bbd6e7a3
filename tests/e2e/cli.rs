//! Settings, and what a mistake in them looks like.

use std::net::{TcpListener, UdpSocket};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use crate::support::*;

fn idle() -> Node {
    Node::new(free_addr())
}

fn check_with(node: &Node, config: &Path) -> Command {
    let mut command = node.command("check");
    command.arg("--config").arg(config);
    command
}

fn refusal(node: &Node, verb: &str) -> String {
    complaint(node.command(verb).output().unwrap())
}

#[apply(e2e_test!)]
fn flags_win_over_variables_and_variables_over_the_file() {
    let node = idle();
    let file = node.write("beehive.toml", "target-hops = 1\ncache-size = \"1GB\"\nsecret-file = \"secret\"\njoin = [\"a:1\", \"b:2\"]\n");
    node.write("secret", SECRET);
    let mut command = check_with(&node, &file);
    command.env("BEEHIVE_CACHE_SIZE", "2GB").env("BEEHIVE_WORKERS", "7").env("BEEHIVE_JOIN", "");
    let report = stdout(command.env("BEEHIVE_CLUSTER_LISTEN", "127.0.0.1:9").output().unwrap());
    let report = report.split_whitespace().collect::<Vec<_>>().join(" ");
    for expected in
        ["target hops 1 ", "cache size 2 GB", "workers 2 ", "127.0.0.1:9, joining a:1,b:2"]
    {
        assert!(report.contains(expected), "{report}");
    }
    assert!(!node.path("data").exists(), "check changes nothing");
}

#[apply(e2e_test!)]
fn a_mistake_in_the_file_is_named_with_its_line() {
    for (text, expected) in [
        (
            "# ring\n\ncache_size = \"1GB\"\n",
            "toml:3: unknown key `cache_size`; the nearest known key is `cache-size`",
        ),
        (
            "workers = 2\nupstreams = []\n",
            "toml:2: unknown key `upstreams`; the nearest known key is `upstream`",
        ),
        ("listen = \"nowhere\"\n", "toml:1: invalid value `nowhere` for `listen`"),
        ("\nadmin = [\"127.0.0.1:1\"]\n", "toml:2: `admin` takes one value"),
        ("allow = []\n", "toml:1: `allow` is empty"),
        ("workers = 1\ncache-size = 1GB\n", "toml:2: "),
    ] {
        let node = idle();
        let message =
            complaint(check_with(&node, &node.write("beehive.toml", text)).output().unwrap());
        assert!(message.contains(expected), "{message}");
    }
}

#[apply(e2e_test!)]
fn a_bad_setting_or_a_missing_file_gives_one_line() {
    for (flag, value, expected) in [
        ("--listen", "localhost", "expected an IP address"),
        ("--cache-size", "lots", "expected a size"),
        ("--target-hops", "-1", "0 or more"),
        ("--config", "/nonexistent/beehive.toml", "cannot read /nonexistent/beehive.toml"),
        ("--secret-file", "/nonexistent/secret", "cannot read /nonexistent/secret"),
        ("--cluster-listen", "127.0.0.1:9", "needs --secret-file"),
        ("--join", "127.0.0.1:9", "need --cluster-listen"),
    ] {
        for verb in ["serve", "check"] {
            let message = refusal(&idle().with(flag, value), verb);
            assert!(message.contains(expected), "{message}");
        }
    }
    let message = refusal(&idle().in_ring(&SECRET[1..], &[]), "check");
    assert!(
        message.contains("secret:1: expected 64 hex digits") && !message.contains(&SECRET[1..])
    );
    assert!(
        complaint(idle().command("check").env("BEEHIVE_ALLOW", "all").output().unwrap())
            .contains("BEEHIVE_ALLOW")
    );
}

#[apply(e2e_test!)]
fn a_taken_port_is_named() {
    let node = idle().in_ring(SECRET, &[]);
    let refused_with = |_holder: &dyn Send, flag: &str| {
        let message = refusal(&node, "serve");
        assert!(message.contains(&format!("({flag})")) && message.contains("in use"), "{message}");
    };
    refused_with(&UdpSocket::bind(node.dns).unwrap(), "--listen");
    refused_with(&TcpListener::bind(node.dns).unwrap(), "--listen");
    refused_with(&TcpListener::bind(node.admin).unwrap(), "--admin");
    refused_with(&UdpSocket::bind(node.cluster).unwrap(), "--cluster-listen");
}

#[apply(e2e_test!)]
fn a_data_directory_takes_one_node_and_no_later_format() {
    let mut node = idle().started();
    assert!(refusal(&node, "serve").contains("another node is using it"));
    node.stop();
    node.write("data/format", "99\n");
    for verb in ["serve", "check"] {
        assert!(refusal(&node, verb).contains("later release"));
    }
}

#[apply(e2e_test!)]
fn keygen_makes_a_private_secret_and_never_overwrites_one() {
    let printed = || stdout(beehive().arg("keygen").output().unwrap());
    assert!(printed().len() == 65 && printed() != printed());

    let node = idle().in_ring(&printed(), &[]);
    stdout(node.command("check").output().unwrap());
    stdout(beehive().arg("keygen").arg(node.path("new")).output().unwrap());
    assert_eq!(node.path("new").metadata().unwrap().permissions().mode() & 0o77, 0);
    assert!(
        complaint(beehive().arg("keygen").arg(node.path("new")).output().unwrap())
            .contains("exists")
    );
}

#[apply(e2e_test!)]
fn a_test_whose_port_is_taken_starts_again() {
    let runs = std::sync::atomic::AtomicUsize::new(0);
    run_until_ports_hold(|| {
        let node = Node::new(free_addr());
        let is_first = runs.fetch_add(1, std::sync::atomic::Ordering::Relaxed) == 0;
        let _other_program = is_first.then(|| UdpSocket::bind(node.dns).unwrap());
        node.started();
    });
    assert!(runs.into_inner() >= 2);
}
