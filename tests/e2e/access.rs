//! Tokens, users and their roles, and the admin port over HTTPS.

use std::collections::BTreeSet;
use std::fs;

use serde_json::{Value, json};

use crate::groups::run;
use crate::support::*;

const ROLES: [&str; 3] = ["read", "blocking", "admin"];
const PASSWORD: &str = "correct hörse";

fn token(node: &Node, role: &str) -> String {
    node.must(&["token", "create", role, "--role", role]).trim().into()
}

fn set_user(node: &Node, words: &str, password: &str) -> std::process::Output {
    let input = fs::File::open(node.write("password", format!("{password}\n"))).unwrap();
    node.talk(&Vec::from_iter(["user", "set"].into_iter().chain(words.split(' '))))
        .stdin(input)
        .output()
        .unwrap()
}

/// The session's token, or the status of the refusal.
fn sign_in(node: &Node, name: &str, password: &str) -> Result<String, u16> {
    let body = json!({ "name": name, "password": password }).to_string();
    match node.request("POST", "/v1/session", None, &body) {
        (200, reply) => {
            Ok(serde_json::from_str::<Value>(&reply).unwrap()["token"].as_str().unwrap().into())
        }
        (status, _) => Err(status),
    }
}

fn is_taken(node: &Node, token: &str) -> bool {
    node.get("/v1/status", Some(token)).0 == 200
}

/// The method and path of each route in the node's own description.
fn routes(node: &Node) -> Vec<(String, String)> {
    let description = node.api("/v1/openapi.json");
    let paths = description["paths"].as_object().unwrap().iter();
    paths
        .flat_map(|(path, it)| {
            it.as_object().unwrap().keys().map(|it| (it.to_uppercase(), path.clone()))
        })
        .collect()
}

/// How many of the roles are too low for a route, where having no token counts as the lowest.
fn too_low(method: &str, path: &str) -> usize {
    match (method, path) {
        ("GET", "/healthz" | "/readyz" | "/resolvez" | "/metrics" | "/v1/openapi.json")
        | ("POST", "/v1/session") => 0,
        ("GET", "/v1/export" | "/v1/tokens" | "/v1/users" | "/v1/keys") => 3,
        ("GET", _) | (_, "/v1/session") => 1,
        (_, "/v1/rules" | "/v1/pause") => 2,
        _ => 3,
    }
}

#[apply(e2e_test!)]
fn every_route_takes_the_roles_that_it_should_and_refuses_in_one_form() {
    let (nodes, _upstream) = ring(2);
    let tokens = ROLES.map(|role| token(&nodes[0], role));
    let callers = [None].into_iter().chain(tokens.iter().map(|it| Some(&**it)));
    let all = routes(&nodes[1]);
    assert!(all.len() > 60);
    for ((rank, token), (method, path)) in
        callers.enumerate().flat_map(|it| all.iter().map(move |route| (it, route)))
    {
        let (status, body) = nodes[1].request(method, path, token, "{}");
        let expected =
            (rank < too_low(method, path)).then_some(if token.is_some() { 403 } else { 401 });
        assert_eq!(
            Some(status).filter(|it| [401, 403].contains(it)),
            expected,
            "{method} {path} by {rank}: {body}"
        );
        assert!(
            status == 200 || serde_json::from_str::<Value>(&body).unwrap()["error"].is_string(),
            "{path}: {body}"
        );
    }
    for (method, path, expected) in [
        ("PATCH", "/v1/status", 405),
        ("PUT", "/healthz", 405),
        ("PUT", "/", 405),
        ("GET", "/v2", 404),
        ("POST", "/v1/reload?dry_run=true", 400),
    ] {
        let (status, body) = nodes[1].request(method, path, Some(&tokens[2]), "");
        assert!(status == expected && body.starts_with("{\"error\":"), "{path}: {status} {body}");
    }
}

#[apply(e2e_test!)]
fn a_large_upload_that_is_refused_gets_its_refusal() {
    let (node, _upstream) = lone();
    let (reader, body) = (token(&node, "read"), "x".repeat(16 << 20));
    let tries = [
        ("PUT", "/v1/zone", None),
        ("PUT", "/v1/zone", Some(&*reader)),
        ("POST", "/v1/zone", None),
        ("PUT", "/v2", None),
    ];
    assert_eq!(
        tries.map(|(method, path, token)| node.request(method, path, token, &body).0),
        [401, 403, 405, 404]
    );
}

#[apply(e2e_test!)]
fn only_an_admin_sees_a_secret() {
    let (nodes, upstream) = ring(2);
    let (node, closed) = (&nodes[0], free_addr());
    let reader = token(node, "blocking");
    let key = node.json(&["key", "create", "acme"])["secret"].as_str().unwrap().to_owned();
    stdout(set_user(node, "ann --role admin", PASSWORD));
    let folder = node.path("folder");
    node.must(&["export", folder.to_str().unwrap()]);
    let list = format!("[[list]]\nname = 'l'\nurl = 'http://me:hush1@{closed}/l?token=hush2'\n");
    fs::write(folder.join("ring.toml"), list).unwrap();
    run(
        node,
        &[
            &format!("apply {}", folder.display()),
            &format!(
                "pool set web.lan 127.0.0.1 --check http://web.lan:{}/up?token=hush3",
                closed.port()
            ),
            &format!(
                "config set upstream {},https://{closed}/hush4#dns.example --force",
                upstream.addr
            ),
            &format!("config set forward corp.example=https://{closed}/hush5#dns.example --force"),
        ],
    );
    wait_until("the check has failed", || {
        node.api("/v1/pools")["pools"][0]["members"][0]["state"] == "down"
    });
    assert!(node.api("/v1/pools").to_string().contains("hush3"));
    let secrets = ["hush", &key, "argon2", &reader];
    for (_, path) in routes(node).into_iter().filter(|(method, _)| method == "GET") {
        let query = if path == "/v1/explain" { "?name=web.lan" } else { "" };
        for (_, body) in nodes.iter().map(|node| node.get(&format!("{path}{query}"), Some(&reader)))
        {
            assert_eq!(secrets.iter().find(|it| body.contains(**it)), None, "{path}: {body}");
        }
    }
    let stored = fs::read(nodes[1].path("data/records.redb")).unwrap();
    for secret in [&reader, PASSWORD] {
        assert!(!stored.windows(secret.len()).any(|it| it == secret.as_bytes()));
    }
    assert!(
        nodes.iter().all(|node| secrets.iter().all(|it| !node.log().contains(it))),
        "{}",
        node.log()
    );
}

#[apply(e2e_test!)]
fn a_token_reaches_a_newcomer_and_its_deletion_names_who_has_missed_it() {
    let (mut nodes, upstream) =
        ring_of(3, |number, node| node.with("--name", format!("dns{number}")));
    let reader = token(&nodes[0], "read");
    assert!(
        complaint(nodes[1].run(&["token", "create", "READ", "--role", "admin"]))
            .contains("already")
    );
    nodes.push(Node::new(upstream.addr).in_ring(SECRET, &[nodes[0].cluster]).started());
    wait_until("the newcomer takes it", || is_taken(&nodes[3], &reader));

    nodes[2].kill();
    let said = nodes[0].must(&["token", "delete", "read"]);
    assert!(
        said.contains(&nodes[2].cluster.to_string())
            && said.contains("takes the former credential"),
        "{said}"
    );
    assert!([0, 1, 3].iter().all(|at| !is_taken(&nodes[*at], &reader)));
    assert!(complaint(nodes[1].run(&["token", "delete", "raed"])).contains("no token raed"));
    nodes[2].start();
    wait_until("it has caught up", || !is_taken(&nodes[2], &reader));
}

#[apply(e2e_test!)]
fn a_session_holds_on_every_node_until_the_user_or_the_password_goes() {
    let (mut nodes, _upstream) = ring(3);
    assert!(complaint(set_user(&nodes[0], "ann --role admin", "")).contains("needs a password"));
    stdout(set_user(&nodes[0], "ann --role admin", PASSWORD));
    assert_eq!(
        [sign_in(&nodes[1], "ann", "wrong"), sign_in(&nodes[1], "bob", PASSWORD)],
        [Err(401), Err(401)]
    );
    let [phone, laptop] = [1, 2].map(|at| sign_in(&nodes[at], "Ann ", PASSWORD).unwrap());
    nodes[1].kill();
    let node = &nodes[0];
    assert_eq!(node.get("/v1/tokens", Some(&phone)).0, 200);

    stdout(set_user(node, "ann --role read", ""));
    assert_eq!(
        [node.get("/v1/tokens", Some(&phone)).0, node.get("/v1/status", Some(&phone)).0],
        [403, 200]
    );
    assert_eq!(nodes[2].request("DELETE", "/v1/session", Some(&phone), "").0, 200);
    assert_eq!([is_taken(node, &phone), is_taken(node, &laptop)], [false, true]);
    stdout(set_user(node, "ann", "another password"));
    assert_eq!((is_taken(&nodes[2], &laptop), sign_in(node, "ann", PASSWORD)), (false, Err(401)));
    let again = sign_in(node, "ann", "another password").unwrap();
    let folder = node.path("folder").display().to_string();
    run(node, &[&format!("export {folder} --secrets"), "user delete ann"]);
    assert!(!is_taken(&nodes[2], &again));
    let deletion = node.json(&["changes", "-n", "1"])["changes"][0].clone();
    run(node, &[&format!("apply {folder}")]);
    assert!(
        deletion["undoable"] == false
            && !is_taken(node, &again)
            && sign_in(node, "ann", "another password").is_ok()
    );
}

#[apply(e2e_test!)]
fn guessing_is_slowed_and_locks_no_token_or_session_out() {
    let (node, _upstream) = lone();
    stdout(set_user(&node, "ann --role admin", PASSWORD));
    let session = sign_in(&node, "ann", PASSWORD).unwrap();
    let statuses = Vec::from_iter((0..7).map(|_| sign_in(&node, "ann", "guess").unwrap_err()));
    assert_eq!(
        (statuses, sign_in(&node, "ann", PASSWORD)),
        (vec![401, 401, 401, 401, 401, 429, 429], Err(429))
    );
    assert!(is_taken(&node, &session) && is_taken(&node, &node.token()));
}

#[apply(e2e_test!)]
fn credentials_travel_only_with_secrets_and_only_such_a_folder_prunes_them() {
    let ((old, _upstream), (new, _other)) = (lone(), lone());
    let reader = token(&old, "read");
    stdout(set_user(&old, "ann --role admin", PASSWORD));
    run(&old, &["key create acme --names *.z --types TXT --transfer", "block a.example"]);
    let folder = old.path("folder").display().to_string();
    let names = |node: &Node| {
        let tokens = node.json(&["token", "list"])["tokens"].as_array().unwrap().clone();
        BTreeSet::from_iter(tokens.iter().map(|it| it["name"].as_str().unwrap().to_owned()))
    };
    token(&new, "admin");
    run(&old, &[&format!("export {folder} --secrets")]);
    run(&new, &[&format!("apply {folder} --prune"), &format!("diff {folder}")]);
    assert!(is_taken(&new, &reader) && sign_in(&new, "ann", PASSWORD).is_ok());
    assert_eq!(
        (names(&new), new.json(&["key", "list"])),
        (names(&old), old.json(&["key", "list"]))
    );

    // The earlier secrets.toml stays in the folder, and must neither restore `read` nor delete `blocking`.
    token(&old, "blocking");
    run(
        &old,
        &["token delete read", &format!("export {folder}"), &format!("apply {folder} --prune")],
    );
    assert_eq!(names(&old), ["blocking".into()].into());
    fs::remove_file(old.path("folder/secrets.toml")).unwrap();
    fs::write(old.path("folder/ring.toml"), "[[rule]]\nblock = 'b.example'\n").unwrap();
    run(&old, &[&format!("apply {folder} --prune")]);
    assert!(names(&old).len() == 1 && sign_in(&old, "ann", PASSWORD).is_ok());
}

#[apply(e2e_test!)]
fn the_admin_port_speaks_https_and_takes_a_new_certificate_on_a_reload() {
    let upstream = Upstream::start();
    let node = Node::new(upstream.addr).with_switch("--admin-tls");
    assert!(complaint(node.command("check").output().unwrap()).contains("--tls-cert"));
    let certify = |node: &Node, authority: &str| {
        let made = rcgen::generate_simple_self_signed([node.admin.ip().to_string()]).unwrap();
        node.write("key", made.signing_key.serialize_pem());
        ["cert", authority].map(|file| node.write(file, made.cert.pem()))[1].clone()
    };
    let first = certify(&node, "first");
    let [cert, key] = ["cert", "key"].map(|file| node.path(file));
    let node = node.with("--tls-cert", cert.display()).with("--tls-key", key.display()).started();
    let status = |authority| {
        let mut command = beehive();
        command.env("SSL_CERT_FILE", authority).args([
            "status",
            "--admin",
            &format!("https://{}", node.admin),
        ]);
        command.arg("--data-dir").arg(node.path("data")).output().unwrap()
    };
    stdout(status(&first));
    let second = certify(&node, "second");
    node.must(&["reload"]);
    stdout(status(&second));
    assert!(complaint(status(&first)).contains("SSL_CERT_FILE"));
}
