//! Lists that come from a web server on loopback.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::sync::{Arc, Mutex};

use crate::support::*;

#[derive(Default)]
struct State {
    /// What is sent for `/list`. Any other path is redirected there, apart from `/loop`.
    response: String,
    requests: Vec<String>,
}

struct WebServer {
    port: u16,
    state: Arc<Mutex<State>>,
}

fn names(count: usize) -> String {
    numbered(count).join("\n") + "\n"
}

fn ok(etag: &str, body: &str) -> String {
    format!("HTTP/1.1 200 OK\r\nETag: \"{etag}\"\r\nContent-Length: {}\r\n\r\n{body}", body.len())
}

impl WebServer {
    fn start(response: String) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let port = listener.local_addr().unwrap().port();
        let state = Arc::new(Mutex::new(State { response, requests: Vec::new() }));
        let shared = Arc::clone(&state);
        std::thread::spawn(move || {
            for mut stream in listener.incoming().flatten() {
                let lines = BufReader::new(&stream).lines().map_while(Result::ok);
                let request = Vec::from_iter(lines.take_while(|line| !line.is_empty())).join("\n");
                let mut state = shared.lock().unwrap();
                let etag = request.lines().find_map(|line| line.strip_prefix("If-None-Match: "));
                let response = match request.split(' ').nth(1) {
                    Some("/list") if etag.is_some_and(|etag| state.response.contains(etag)) => {
                        "HTTP/1.1 304 Not Modified\r\n\r\n"
                    }
                    Some("/list") => &state.response,
                    Some("/loop") => "HTTP/1.1 302 Found\r\nLocation: /loop\r\n\r\n",
                    _ => "HTTP/1.1 301 Moved\r\nLocation: list\r\n\r\n",
                };
                _ = stream.write_all(response.as_bytes());
                state.requests.push(request);
            }
        });
        Self { port, state }
    }

    fn url(&self, path: &str) -> String {
        format!("http://127.0.0.1:{}{path}", self.port)
    }

    fn serve(&self, response: impl Into<String>) {
        self.state.lock().unwrap().response = response.into();
    }

    fn requests(&self) -> Vec<String> {
        self.state.lock().unwrap().requests.clone()
    }
}

#[test]
fn a_bad_download_keeps_the_last_good_list_and_shows_on_every_node() {
    let (nodes, _upstream) = ring(2);
    let server = WebServer::start(ok("v1", &names(50)));
    nodes[0].must(&["blocklist", "add", &server.url("/list")]);
    assert!(nodes[1].must(&["blocklist", "refresh"]).contains("unchanged"));
    assert!(server.requests()[1].contains("If-None-Match: \"v1\""));

    let whole = ok("v2", &names(50));
    for (response, cause) in [
        ("HTTP/1.1 503 Busy\r\n\r\n", "503"),
        (&whole[..whole.len() - 40], "cut short"),
        (&format!("HTTP/1.0 200 OK\r\n\r\n{}n45.exa", names(45)), "cut short"),
        (&ok("v3", "<!doctype html>\nn0.example\n"), "web page"),
        (&ok("v4", &names(2)), "shrunk from 50 rules to 2"),
        (&ok("v5", ""), "no rules"),
        ("HTTP/1.1 200 OK\r\nContent-Length: 999999999\r\n\r\n", "larger than 256 MB"),
        ("HTTP/1.1 302 Found\r\nLocation: /loop\r\n\r\n", "redirects more than 5"),
        ("HTTP/1.1 302 Found\r\nLocation: file:///list\r\n\r\n", "redirects from http to file"),
    ] {
        server.serve(response);
        let said = complaint(nodes[1].run(&["blocklist", "refresh"]));
        assert!(said.contains(cause), "{said}");
        assert!(nodes[0].status()["warnings"].to_string().contains(cause));
        assert!(nodes.iter().all(|node| node.blocks("n49.example.")));
    }

    server.serve(ok("v6", &names(40)));
    assert!(nodes[1].must(&["blocklist", "refresh"]).contains("updated"));
    assert!(nodes[0].blocks("n39.example.") && !nodes[0].blocks("n49.example."));
    assert_eq!(nodes[0].status()["warnings"].to_string(), "[]");
}

#[test]
fn a_list_that_cannot_be_downloaded_is_not_added() {
    let (node, _upstream) = lone();
    let server = WebServer::start("HTTP/1.1 404 Not Found\r\n\r\n".into());
    let url = server.url("/list").replace("//", "//user:secret@");
    let said = complaint(node.run(&["blocklist", "add", &url]));
    assert!(said.contains("404") && !said.contains("secret"), "{said}");
    assert!(server.requests()[0].contains("Authorization: Basic dXNlcjpzZWNyZXQ="));
    assert_eq!(node.must(&["blocklist", "list"]), "no lists\n");
}

#[test]
fn a_list_keeps_its_password_when_it_is_changed_by_the_url_that_is_shown() {
    let (node, _upstream) = lone();
    let server = WebServer::start(ok("v1", &names(5)));
    for password in ["secret", "***", "other"] {
        let url = server.url("/list").replace("//", &format!("//user:{password}@"));
        node.must(&["blocklist", "add", &url, "--name", "ads"]);
    }
    let masked = server.url("/list").replace("//", "//user:***@");
    let said = complaint(node.run(&["blocklist", "add", &masked, "--name", "renamed"]));
    assert!(said.contains("give the password again"), "{said}");
    let sent = server.requests().into_iter().map(|it| it.contains("Basic dXNlcjpzZWNyZXQ="));
    assert_eq!(Vec::from_iter(sent), [true, true, false]);
}

#[test]
fn a_lists_host_is_resolved_by_the_node_itself_even_if_it_is_blocked() {
    let (node, upstream) = lone();
    upstream.set("lists.example.", vec![a("lists.example.", 300, "127.0.0.1")]);
    let server = WebServer::start(ok("v1", "ads.example\n"));
    node.must(&["block", "lists.example"]);
    node.must(&["blocklist", "add", &server.url("/moved").replace("127.0.0.1", "lists.example")]);
    assert!(node.blocks("ads.example."));
}

#[test]
fn whichever_node_is_left_takes_over_the_downloads() {
    let (mut nodes, _upstream) = ring(3);
    let server = WebServer::start(ok("v0", &names(1)));
    nodes[0].must(&["blocklist", "add", &server.url("/list"), "--interval", "1s"]);
    for count in 2..5 {
        server.serve(ok(&format!("v{count}"), &names(count)));
        let newest = &numbered(count)[count - 1];
        wait_until("the new version is in force", || nodes.iter().all(|node| node.blocks(newest)));
        let downloader =
            || nodes.iter().position(|node| node.log().contains("downloaded the list"));
        wait_until("a node says that it has downloaded", || downloader().is_some());
        nodes.remove(downloader().unwrap()).kill();
    }
}

#[test]
fn a_url_in_one_nodes_settings_is_downloaded_once_for_the_ring() {
    let server = WebServer::start(ok("v1", "ads.example\n"));
    let (mut nodes, _upstream) = ring(3);
    nodes[2].kill();
    nodes[2].flags.extend(["--blocklist".into(), server.url("/list")]);
    nodes[2].start();
    wait_until("every node blocks", || nodes.iter().all(|node| node.blocks("ads.example.")));
    assert_eq!(server.requests().len(), 1);
}
