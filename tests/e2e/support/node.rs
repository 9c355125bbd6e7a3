//! `beehive` processes, alone and in rings.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::{Child, Command, Output, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;
use tempfile::TempDir;

use super::dns::*;
use super::ports::look_for_lost_port;
use super::{Upstream, address_of, free_addr, wait_until};

pub const SECRET: &str = "00112233445566778899aabbccddeeff00112233445566778899aabbccddeeff";

/// The binary, shielded from the variables of whoever runs the tests.
pub fn beehive() -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_beehive"));
    command.env_clear().stdin(Stdio::null());
    command
}

/// The standard output of a command that must have succeeded.
#[track_caller]
pub fn stdout(output: Output) -> String {
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// The message of a command that must have failed with exactly one line.
#[track_caller]
pub fn complaint(output: Output) -> String {
    let message = String::from_utf8(output.stderr).unwrap();
    assert!(
        matches!(output.status.code(), Some(1 | 2)) && message.lines().count() == 1,
        "{message}"
    );
    message
}

pub struct Node {
    pub dns: SocketAddr,
    pub admin: SocketAddr,
    pub cluster: SocketAddr,
    pub flags: Vec<String>,
    /// They are set for the node, and for each command that talks to it.
    pub variables: Vec<(&'static str, String)>,
    dir: TempDir,
    process: Option<Child>,
}

impl Node {
    /// Not yet started.
    pub fn new(upstream: impl ToString) -> Self {
        Self::bare().with("--upstream", upstream)
    }

    /// Not yet started. It asks `root`, and all other name servers on the same port.
    pub fn recursing(root: SocketAddr) -> Self {
        let mut node = Self::bare();
        let hints = node.write("hints", format!(". NS root.\nroot. A {}\n", root.ip()));
        node.flags.push("--recurse".into());
        node.with("--root-hints", hints.display()).with("--name-server-port", root.port())
    }

    /// Not yet started. It has no upstream until its ring gives it one.
    pub fn without_upstream() -> Self {
        let node = Self::bare();
        let file = node.write("resolv.conf", "");
        node.with("--resolv-conf", file.display())
    }

    fn bare() -> Self {
        let dns = free_addr();
        let admin = free_addr();
        let cluster = free_addr();
        let dir = TempDir::new().unwrap();
        Self { dns, admin, cluster, flags: Vec::new(), variables: Vec::new(), dir, process: None }
    }

    pub fn with(mut self, flag: &str, value: impl ToString) -> Self {
        self.flags.extend([flag.into(), value.to_string()]);
        self
    }

    pub fn with_switch(mut self, flag: &str) -> Self {
        self.flags.push(flag.into());
        self
    }

    pub fn in_ring(self, secret: &str, seeds: &[SocketAddr]) -> Self {
        let file = self.write("secret", secret);
        let cluster = self.cluster;
        let member = self.with("--cluster-listen", cluster).with("--secret-file", file.display());
        seeds.iter().fold(member, |node, seed| node.with("--join", seed))
    }

    pub fn path(&self, file: &str) -> PathBuf {
        self.dir.path().join(file)
    }

    pub fn write(&self, file: &str, content: impl AsRef<[u8]>) -> PathBuf {
        fs::write(self.path(file), content).unwrap();
        self.path(file)
    }

    pub fn command(&self, verb: &str) -> Command {
        let mut command = beehive();
        command.envs(self.variables.clone()).args([
            verb,
            "--workers",
            "2",
            "--listen",
            &self.dns.to_string(),
            "--admin",
            &self.admin.to_string(),
        ]);
        command.arg("--data-dir").arg(self.path("data")).args(&self.flags);
        command
    }

    /// Starts the process without waiting for it.
    pub fn spawn(&mut self) {
        let log = File::create(self.path("log")).unwrap();
        self.process = Some(self.command("serve").stderr(log).spawn().unwrap());
    }

    pub fn start(&mut self) {
        self.spawn();
        self.wait_for_log("is serving");
    }

    pub fn started(mut self) -> Self {
        self.start();
        self
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.path("log")).unwrap_or_default()
    }

    #[track_caller]
    pub fn wait_for_log(&self, text: &str) {
        wait_until(&format!("the log says `{text}`"), || {
            let log = self.log();
            assert!(!log.lines().any(|line| line.starts_with("error:")), "{log}");
            log.contains(text)
        });
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.process.as_ref().unwrap().id() as i32), signal).unwrap();
    }

    pub fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            _ = process.kill();
            _ = process.wait();
        }
    }

    pub fn stop(&mut self) {
        self.signal(Signal::SIGTERM);
        assert!(self.process.take().unwrap().wait().unwrap().success());
    }

    pub fn run(&self, words: &[&str]) -> Output {
        self.talk(words).output().unwrap()
    }

    /// A command that talks to this node.
    pub fn talk(&self, words: &[&str]) -> Command {
        let mut command = beehive();
        command.envs(self.variables.clone());
        command.args(words).args(["--admin", &self.admin.to_string(), "--token-file"]);
        command.arg(self.path("data/admin.token"));
        command
    }

    pub fn json(&self, words: &[&str]) -> Value {
        serde_json::from_str(&stdout(self.run(&[words, &["--json"]].concat()))).unwrap()
    }

    pub fn token(&self) -> String {
        fs::read_to_string(self.path("data/admin.token")).unwrap().trim().into()
    }

    /// The status code and the body of a GET.
    pub fn get(&self, route: &str, token: Option<&str>) -> (u16, String) {
        self.request("GET", route, token, "")
    }

    pub fn request(
        &self,
        method: &str,
        route: &str,
        token: Option<&str>,
        json: &str,
    ) -> (u16, String) {
        let authorization =
            token.map(|token| format!("Authorization: Bearer {token}\r\n")).unwrap_or_default();
        let mut stream = connect(self.admin);
        let mut response = Vec::new();
        let request = format!(
            "{method} {route} HTTP/1.1\r\nHost: {}\r\n{authorization}Connection: close\r\n\
             Content-Type: application/json\r\nContent-Length: {}\r\n\r\n{json}",
            self.admin,
            json.len()
        );
        stream.write_all(request.as_bytes()).unwrap();
        stream.read_to_end(&mut response).unwrap();
        let response = String::from_utf8_lossy(&response);
        (response[9..12].parse().unwrap(), response.split_once("\r\n\r\n").unwrap().1.into())
    }

    pub fn api(&self, route: &str) -> Value {
        serde_json::from_str(&self.get(route, Some(&self.token())).1).unwrap()
    }

    pub fn status(&self) -> Value {
        self.api("/v1/status")
    }

    pub fn holds(&self, name: &str) -> bool {
        self.api(&format!("/v1/explain?name={name}"))["source"] == "local"
    }

    pub fn ask(&self, name: &str, rtype: RecordType) -> Message {
        over_udp(self.dns, &query(name, rtype))
    }

    pub fn blocks(&self, name: &str) -> bool {
        extended_error(&self.ask(name, RecordType::A)) == Some(15)
    }

    /// Runs a command that must succeed, and returns what it prints.
    #[track_caller]
    pub fn must(&self, words: &[&str]) -> String {
        stdout(self.run(words))
    }

    pub fn addresses(&self, name: &str) -> Vec<String> {
        values(&self.ask(name, RecordType::A))
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.kill();
        let log = self.log();
        if std::thread::panicking() {
            look_for_lost_port(&log);
            eprintln!("log of {}:\n{log}", self.dns);
        } else {
            assert!(!log.contains("panicked"), "{log}");
        }
    }
}

/// One node outside any ring, and its upstream.
pub fn lone() -> (Node, Upstream) {
    let upstream = Upstream::start();
    (Node::new(upstream.addr).started(), upstream)
}

/// A settled ring whose first node has no `--join`, and its upstream.
pub fn ring(size: usize) -> (Vec<Node>, Upstream) {
    ring_of(size, |_, node| node)
}

pub fn ring_of(size: usize, adjust: impl Fn(usize, Node) -> Node) -> (Vec<Node>, Upstream) {
    let upstream = Upstream::start();
    let mut nodes = Vec::<Node>::new();
    for index in 0..size {
        let seeds = Vec::from_iter(nodes.first().map(|first| first.cluster));
        nodes.push(adjust(index, Node::new(upstream.addr).in_ring(SECRET, &seeds)).started());
    }
    settle(&nodes);
    (nodes, upstream)
}

#[track_caller]
pub fn settle(nodes: &[Node]) {
    let settled = || nodes.iter().all(|node| node.status()["ring_size"] == nodes.len());
    wait_until(&format!("every node counts {}", nodes.len()), settled);
}

/// Asks each name of the next node in turn, and checks the answer.
#[track_caller]
pub fn spray(nodes: &[Node], names: &[String]) {
    for (node, name) in nodes.iter().cycle().zip(names) {
        assert_eq!(node.addresses(name), [address_of(name)], "{name}");
    }
}

/// Waits until the ring holds at least `copies` objects in all.
#[track_caller]
pub fn wait_for_copies(nodes: &[Node], copies: usize) {
    let held = || nodes.iter().map(|node| node.status()["objects"].as_u64().unwrap()).sum::<u64>();
    wait_until("the backups are in place", || held() >= copies as u64);
}
