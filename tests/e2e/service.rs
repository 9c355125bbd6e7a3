//! What a node does for systemd.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixDatagram;

use crate::support::*;

#[apply(e2e_test!)]
fn lines_for_the_journal_and_no_others_carry_their_priority() {
    for (offset, is_journal) in [(0, true), (1, false)] {
        let mut node = Node::new(free_addr());
        let log = File::create(node.path("log")).unwrap().metadata().unwrap();
        node.variables.push(("JOURNAL_STREAM", format!("{}:{}", log.dev(), log.ino() + offset)));
        node.start();
        node.ask(HOST, RecordType::A);
        node.wait_for_log("is failing");
        for (text, priority) in [("is serving", "<6>"), ("is failing", "<4>")] {
            let line = node.log().lines().find(|line| line.contains(text)).unwrap().to_owned();
            assert_eq!(line.starts_with(priority), is_journal, "{line}");
        }
    }
}

#[apply(e2e_test!)]
fn the_watchdog_hears_from_a_running_node_again_and_again() {
    let mut node = Node::new(free_addr());
    let manager = UnixDatagram::bind(node.path("notify")).unwrap();
    manager.set_read_timeout(Some(PATIENCE)).unwrap();
    node.variables.push(("NOTIFY_SOCKET", node.path("notify").display().to_string()));
    node.variables.push(("WATCHDOG_USEC", "2000000".into()));
    node.start();
    let messages = std::iter::repeat_with(|| {
        let mut buffer = [0; 64];
        let len = manager.recv(&mut buffer).unwrap();
        buffer[..len].to_vec()
    });
    assert_eq!(messages.take(4).filter(|it| it.starts_with(b"WATCHDOG=1")).count(), 3);
}

#[apply(e2e_test!)]
fn the_state_directory_is_used_unless_the_users_directory_holds_a_node() {
    let dir = tempfile::tempdir().unwrap();
    let [state, home] = ["state", "home"].map(|name| dir.path().join(name));
    let users = home.join(".local/state/beehive");
    let chosen = || {
        let mut check = beehive();
        check.env("HOME", &home).env("STATE_DIRECTORY", format!("{}:/other", state.display()));
        let shown = stdout(check.args(["check", "--upstream", "127.0.0.1:9"]).output().unwrap());
        shown.lines().find_map(|line| line.strip_prefix("data dir")).unwrap().trim().to_owned()
    };
    fs::create_dir_all(&users).unwrap();
    assert_eq!(chosen(), state.to_str().unwrap());
    fs::write(users.join("node-id"), format!("{:032x}\n", 7)).unwrap();
    assert_eq!(chosen(), users.to_str().unwrap());
}
