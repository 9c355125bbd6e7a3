//! The admin API, and the commands on top of it.

use std::os::unix::fs::PermissionsExt;

use crate::support::*;

#[apply(e2e_test!)]
fn the_api_needs_the_token_and_the_health_routes_do_not() {
    let (node, _upstream) = lone();
    for route in ["/v1/status", "/v1/explain?name=a"] {
        let codes = [None, Some("wrong"), Some(&node.token()[1..]), Some(&node.token())]
            .map(|token| node.get(route, token).0);
        assert_eq!(codes, [401, 401, 401, 200]);
    }
    assert_eq!([node.get("/healthz", None).0, node.get("/readyz", None).0], [200; 2]);
    assert_eq!(node.get("/v1/explain?name=a..b", Some(&node.token())).0, 400);
    assert_eq!(node.path("data/admin.token").metadata().unwrap().permissions().mode() & 0o77, 0);
}

#[apply(e2e_test!)]
fn status_and_explain_describe_the_ring() {
    let (nodes, _upstream) = ring(2);
    assert_eq!(nodes[0].json(&["explain", HOST])["source"], "legacy");
    nodes[0].ask(HOST, RecordType::AAAA);

    let status = nodes[0].json(&["status"]);
    assert!(status["ring_size"] == 2 && status["objects"] == 1 && status["target_hops"] == 0.2);
    assert!(status["alpha"].is_f64() && status["mean_hops"].is_f64());
    assert_eq!(status["trim_hops"], 0.0, "backups alone cover so small a ring");
    assert!(stdout(nodes[0].run(&["status"])).contains(&nodes[1].cluster.to_string()));

    let explained = nodes[0].json(&["explain", "HOST.example", "aaaa"]);
    assert!(
        explained["name"] == HOST
            && explained["source"] == "local"
            && explained["version"].is_string()
    );
    assert_eq!(
        explained["home"]["id"],
        nodes[1].json(&["explain", HOST])["home"]["id"],
        "types share a home"
    );
    assert!(stdout(nodes[0].run(&["explain", HOST, "AAAA"])).contains("from the cache"));
}

#[apply(e2e_test!)]
fn a_command_says_why_it_cannot_reach_a_node() {
    let (mut node, _upstream) = lone();
    assert!(complaint(node.run(&["explain", HOST, "AAAAA"])).contains("not a record type"));
    node.write("data/admin.token", "0123456789abcdef");
    assert!(complaint(node.run(&["status"])).contains("does not take the token"));
    node.stop();
    assert!(complaint(node.run(&["status"])).contains("no node answers"));
}
