//! Lists that come from a web server on loopback.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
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

fn read_request(stream: &TcpStream) -> String {
    let lines = BufReader::new(stream).lines().map_while(Result::ok);
    Vec::from_iter(lines.take_while(|line| !line.is_empty())).join("\n")
}

impl WebServer {
    fn start(response: String) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let port = listener.local_addr().unwrap().port();
        let state = Arc::new(Mutex::new(State { response, requests: Vec::new() }));
        let shared = Arc::clone(&state);
        let absolute =
            format!("HTTP/1.1 301 Moved\r\nLocation: http://127.0.0.1:{port}/list\r\n\r\n");
        std::thread::spawn(move || {
            for mut stream in listener.incoming().flatten() {
                let request = read_request(&stream);
                let mut state = shared.lock().unwrap();
                let etag = request.lines().find_map(|line| line.strip_prefix("If-None-Match: "));
                let response = match request.split(' ').nth(1) {
                    Some("/list") if etag.is_some_and(|etag| state.response.contains(etag)) => {
                        "HTTP/1.1 304 Not Modified\r\n\r\n"
                    }
                    Some("/list" | "http://lists.example/list") => &state.response,
                    Some("/absolute") => &absolute,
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

#[apply(e2e_test!)]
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

#[apply(e2e_test!)]
fn a_list_that_cannot_be_downloaded_is_not_added() {
    let (node, _upstream) = lone();
    let server = WebServer::start("HTTP/1.1 404 Not Found\r\n\r\n".into());
    let url = server.url("/list").replace("//", "//user:secret@");
    let said = complaint(node.run(&["blocklist", "add", &url]));
    assert!(said.contains("404") && !said.contains("secret"), "{said}");
    assert!(server.requests()[0].contains("Authorization: Basic dXNlcjpzZWNyZXQ="));
    assert_eq!(node.must(&["blocklist", "list"]), "no lists\n");
}

#[apply(e2e_test!)]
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

#[apply(e2e_test!)]
fn a_lists_host_is_resolved_by_the_node_itself_even_if_it_is_blocked() {
    let (node, upstream) = lone();
    upstream.set("lists.example.", vec![a("lists.example.", 300, "127.0.0.1")]);
    let server = WebServer::start(ok("v1", "ads.example\n"));
    node.must(&["block", "lists.example"]);
    node.must(&["blocklist", "add", &server.url("/moved").replace("127.0.0.1", "lists.example")]);
    assert!(node.blocks("ads.example."));
}

#[apply(e2e_test!)]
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

#[apply(e2e_test!)]
fn a_url_in_one_nodes_settings_is_downloaded_once_for_the_ring() {
    let server = WebServer::start(ok("v1", "ads.example\n"));
    let (mut nodes, _upstream) = ring(3);
    nodes[2].kill();
    nodes[2].flags.extend(["--blocklist".into(), server.url("/list")]);
    nodes[2].start();
    wait_until("every node blocks", || nodes.iter().all(|node| node.blocks("ads.example.")));
    assert_eq!(server.requests().len(), 1);
}

#[apply(e2e_test!)]
fn a_published_allowlist_is_doubted_and_stays_an_allowlist_through_its_downloads() {
    let (nodes, _upstream) = ring(2);
    let server = WebServer::start(ok("v1", "# Title: Allowlist\nn0.example\n"));
    let ads = nodes[0].write("ads.txt", "||example^\n");
    nodes[0].must(&["blocklist", "add", ads.to_str().unwrap()]);
    let said = nodes[0].must(&["blocklist", "add", &server.url("/list")]);
    assert!(
        said.contains("says that it is an allowlist") && said.contains("--allowlist"),
        "{said}"
    );

    let said = nodes[0].must(&["blocklist", "add", &server.url("/list"), "--allowlist"]);
    assert!(said.starts_with("replaced the allowlist") && !said.contains("says that"), "{said}");
    server.serve(ok("v2", &names(2)));
    nodes[1].must(&["blocklist", "refresh"]);
    assert_eq!(
        Vec::from_iter(numbered(3).iter().map(|it| nodes[0].blocks(it))),
        [false, false, true]
    );
}

#[apply(e2e_test!)]
fn the_pause_that_a_server_asks_for_is_known_to_every_node() {
    let (nodes, _upstream) = ring(2);
    let server = WebServer::start(ok("v1", "ads.example\n"));
    nodes[0].must(&["blocklist", "add", &server.url("/list")]);
    let dates = "Date: Sun, 06 Nov 1994 08:00:00 GMT\r\nRetry-After: Sun, 06 Nov 1994 10:00:00 GMT";
    for (headers, hours) in [("Retry-After: 3600", 1), (dates, 2), ("Retry-After: 99999999", 168)] {
        server.serve(format!("HTTP/1.1 429 Slow Down\r\n{headers}\r\nContent-Length: 0\r\n\r\n"));
        assert!(!nodes[0].run(&["blocklist", "refresh"]).status.success());
        let list = &nodes[1].json(&["blocklist", "list"])["lists"][0];
        let [from, until] = ["checked", "retry_at"]
            .map(|it| humantime::parse_rfc3339(list[it].as_str().unwrap()).unwrap());
        assert_eq!(until.duration_since(from).unwrap().as_secs() / 3_600, hours);
    }
}

#[apply(e2e_test!)]
fn a_list_in_gzip_is_read() {
    let (node, _upstream) = lone();
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}/list", listener.local_addr().unwrap());
    let server = std::thread::spawn(move || {
        let mut stream = listener.accept().unwrap().0;
        let request = read_request(&stream);
        stream.write_all(b"HTTP/1.1 200 OK\r\nContent-Encoding: gzip\r\n\r\n").unwrap();
        flate2::write::GzEncoder::new(stream, Default::default())
            .write_all(b"ads.example")
            .unwrap();
        request
    });
    node.must(&["blocklist", "add", &url]);
    assert!(
        node.blocks("ads.example.") && server.join().unwrap().contains("Accept-Encoding: gzip")
    );
}

#[apply(e2e_test!)]
fn a_password_follows_redirects_within_its_origin_and_no_further() {
    let (node, _upstream) = lone();
    let [first, other] = [(); 2].map(|()| WebServer::start(ok("v1", "ads.example\n")));
    first.serve(format!("HTTP/1.1 302 Found\r\nLocation: {}\r\n\r\n", other.url("/list")));
    node.must(&["blocklist", "add", &first.url("/absolute").replace("//", "//:a%40b@")]);
    let sent = |server: &WebServer| {
        Vec::from_iter(
            server.requests().iter().map(|it| it.contains("Authorization: Basic OmFAYg==")),
        )
    };
    assert_eq!((sent(&first), sent(&other)), (vec![true, true], vec![false]));
    let said = node.must(&["blocklist", "add", &first.url("/absolute").replace("//", "//:new@")]);
    assert!(said.starts_with("replaced") && said.contains("its former password"), "{said}");
}

#[apply(e2e_test!)]
fn downloads_use_the_proxy_that_the_environment_names() {
    let upstream = Upstream::start();
    let [proxy, direct] = [(); 2].map(|()| WebServer::start(ok("v1", "ads.example\n")));
    let mut node = Node::new(upstream.addr);
    node.variables.push(("ALL_PROXY", proxy.url("").replace("//", "//me:pw@")));
    node.variables.push(("no_proxy", "other.example,127.0.0.0/8".into()));
    node.start();
    node.must(&["blocklist", "add", "http://lists.example/list"]);
    node.must(&["blocklist", "add", &direct.url("/list")]);
    let refused = complaint(node.run(&["blocklist", "add", "https://lists.example/list"]));
    assert!(refused.contains("at the proxy 127.0.0.1:") && !refused.contains("pw"), "{refused}");

    let requests = proxy.requests();
    let lines = Vec::from_iter(requests.iter().flat_map(|request| request.lines().next()));
    assert_eq!(
        lines,
        ["GET http://lists.example/list HTTP/1.1", "CONNECT lists.example:443 HTTP/1.1"]
    );
    assert!(requests.iter().all(|it| it.contains("Proxy-Authorization: Basic bWU6cHc=")));
    assert_eq!(upstream.count("lists.example."), 0);

    node.kill();
    node.variables = vec![("http_proxy", "socks5://127.0.0.1:1".into())];
    node.start();
    assert!(
        complaint(node.run(&["blocklist", "add", &direct.url("/list")]))
            .contains("http_proxy must")
    );
}
