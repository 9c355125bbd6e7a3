//! No command takes away part of the configuration without saying so.

use crate::own::zone;
use crate::support::*;

/// The lines after the first that say what no longer holds.
#[track_caller]
fn losses(node: &Node, command: &str) -> Vec<String> {
    let words = command.split(' ').map(|word| match word.strip_prefix('@') {
        Some(file) => node.path(file).display().to_string(),
        None => word.into(),
    });
    let words = Vec::from_iter(words);
    let said = node.must(&Vec::from_iter(words.iter().map(String::as_str)));
    let folder = node.path("").display().to_string();
    said.lines()
        .filter(|line| line.contains("no longer"))
        .map(|it| it.replace(&folder, ""))
        .collect()
}

#[apply(e2e_test!)]
fn the_nodes_name_is_the_default_of_no_other_commands_name() {
    let upstream = Upstream::start();
    let mut node = Node::new(upstream.addr).with("--history", 10);
    node.variables.push(("BEEHIVE_NAME", "from-variable".into()));
    let mut node = node.started();
    let config = node.write("beehive.toml", "name = \"from-file\"\n").display().to_string();
    assert_eq!(node.status()["name"], "from-variable");
    for site in ["one", "two", "three", "four"] {
        let file = node.write(&format!("{site}.txt"), format!("{site}.example\n"));
        let said = node.must(&["blocklist", "add", file.to_str().unwrap(), "--config", &config]);
        assert!(said.starts_with(&format!("added the list {site} ")), "{said}");
        assert!(node.blocks("one.example."));
        assert!(node.must(&["log", "--config", &config]).contains("one.example."));
        if site == "two" {
            node.variables.clear();
        }
    }
}

#[apply(e2e_test!)]
fn a_list_that_is_added_again_says_whom_and_what_it_has_lost() {
    let (node, _upstream) = lone();
    node.write("ads.txt", "ads.example\n");
    node.write("other.txt", "other.example\n");
    for command in
        ["group set work 10.0.1.0/24", "group set kids 10.0.2.0/24", "blocklist add @ads.txt"]
    {
        assert_eq!(losses(&node, command), [""; 0]);
    }
    for (flags, lost) in [
        ("ads.txt", None),
        ("ads.txt --group work", Some("applies to all clients, but only to work")),
        ("ads.txt --group work,kids", None),
        ("ads.txt --group kids", Some("applies to work")),
        ("ads.txt --group=", Some("applies only to kids, but to all clients")),
        ("other.txt --name ads", Some("has the rules from ads.txt")),
        ("other.txt --allowlist", Some("blocks its names, but allows them")),
        ("other.txt", None),
        ("other.txt --allowlist=false", Some("allows its names, but blocks them")),
    ] {
        let expected = Vec::from_iter(lost.map(|lost| format!("the list ads no longer {lost}")));
        assert_eq!(losses(&node, &format!("blocklist add @{flags}")), expected, "{flags}");
    }
    let again = node.must(&["blocklist", "add", node.path("other.txt").to_str().unwrap()]);
    assert!(again.starts_with("replaced the list ads for all clients"), "{again}");
    let file = node.path("other.txt").display().to_string();
    let twin = node.must(&["blocklist", "add", &file, "--name", "b", "--allowlist"]);
    assert!(
        twin.contains("the list ads has the same source, and still blocks its names for all"),
        "{twin}"
    );
}

#[apply(e2e_test!)]
fn each_other_command_that_replaces_something_says_what_no_longer_holds() {
    let upstream = Upstream::start();
    let node = Node::new(upstream.addr);
    let hosts = node.write("hosts", "10.0.0.7 nas.lan\n");
    let node = node.with("--hosts", hosts.display()).started();
    node.write("corp.test.zone", zone(1, "web A 192.0.2.1\nold A 192.0.2.2\nmail A 192.0.2.3"));
    node.write("db.corp.test", zone(2, "web A 192.0.2.4\nmail A 192.0.2.3"));
    let pool = "pool set db.lan 127.0.7.1";
    for (command, lost) in [
        ("block a.example", ""),
        ("block a.example", ""),
        ("allow a.example", "the rule `block a.example.` no longer holds"),
        ("group set kids 10.0.0.1 10.0.1.1", ""),
        ("group set kids 10.0.0.0/24", "the group kids no longer has 10.0.1.1/32"),
        ("blocklist pause 1h", ""),
        ("blocklist pause 1m --group kids", ""),
        ("blocklist pause 1m", "the earlier pause, until "),
        ("record set a.lan A 10.0.0.1 10.0.0.2", ""),
        ("record set a.lan TXT hello", ""),
        ("record set a.lan A 10.0.0.2 10.0.0.3", "a.lan. no longer has A 10.0.0.1"),
        ("record set a.lan TXT hello --ttl 1h", "a.lan. no longer has the TTL 300"),
        ("record delete a.lan", "a.lan. no longer has A 10.0.0.2, A 10.0.0.3, TXT \"hello\""),
        ("record set nas.lan AAAA fd00::7", "nas.lan. no longer has A 10.0.0.7"),
        (&format!("{pool} --backup 127.0.7.2 --check tcp:1"), ""),
        (&format!("{pool} --check tcp:1"), "the pool db.lan. no longer has 127.0.7.2 as a backup"),
        (&format!("{pool} --check tcp:2"), "the pool db.lan. no longer has the check tcp:1"),
        (
            &format!("{pool} --check tcp:2 --nearest"),
            "the pool db.lan. no longer gives every member",
        ),
        (
            &format!("{pool} --check tcp:2 --nearest --ttl 5"),
            "the pool db.lan. no longer has the TTL 10",
        ),
        ("record set mail.corp.test A 192.0.2.9", ""),
        (
            "zone import @corp.test.zone",
            "these records are no longer served: mail.corp.test. A 192.0.2.9",
        ),
        ("record set web.corp.test A 192.0.2.1 192.0.2.5 --ttl 1h", ""),
        (
            "zone import @db.corp.test",
            "these records are no longer served: old.corp.test. A 192.0.2.2, web.corp.test. A 192.0.2.1, web.corp.test. A 192.0.2.5",
        ),
        ("record set a.lab.corp.test TXT x", ""),
        (
            "record set lab.corp.test NS ns.example",
            "these records are no longer served: a.lab.corp.test. TXT",
        ),
        (
            "zone delete corp.test",
            "these records are no longer served: corp.test. NS ns.corp.test., lab.",
        ),
    ] {
        let said = losses(&node, command);
        assert_eq!(said.len(), usize::from(!lost.is_empty()), "{command}: {said:?}");
        assert!(said.iter().all(|line| line.starts_with(lost)), "{command}: {said:?}");
    }
}
