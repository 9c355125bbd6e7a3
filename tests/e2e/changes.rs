//! The record of changes, and `undo`.

use serde_json::{Value, json};

use crate::groups::run;
use crate::own::{WEB, assert_everywhere, ring_with_zone};
use crate::support::*;
use crate::updates::{keyed, send_update};

fn changes(node: &Node) -> Vec<Value> {
    node.json(&["changes"])["changes"].as_array().unwrap().clone()
}

fn last(node: &Node) -> String {
    changes(node).last().unwrap()["id"].as_str().unwrap().into()
}

#[apply(e2e_test!)]
fn every_node_records_who_changed_what_where_and_what_was_there_before() {
    let (mut nodes, _upstream) = ring_with_zone(3, "web A 192.0.2.1", keyed);
    let names = Vec::from_iter(nodes.iter().map(|node| node.status()["name"].clone()));
    let parent = nodes[0].must(&["token", "create", "parent", "--role", "blocking"]);
    let rule = json!({ "name": "games.example", "action": "block" }).to_string();
    assert_eq!(nodes[1].request("PUT", "/v1/rules", Some(parent.trim()), &rule).0, 200);
    for (node, last) in nodes.iter().zip(2..) {
        node.must(&["record", "set", WEB, "A", &format!("192.0.2.{last}"), "--ttl", "60"]);
    }
    send_update(&nodes[1], &[a("pc.corp.test.", 60, "192.0.2.9")]);
    run(
        &nodes[0],
        &[
            "purge a.example",
            "record set web.corp.test A 192.0.2.4 --ttl 60",
            "config set min-ttl 5",
        ],
    );
    nodes[2].kill();
    nodes[2].start();

    let rows = Vec::from_iter(
        changes(&nodes[2]).iter().map(|it| json!([it["who"], it["node"], it["summary"]])),
    );
    let replaced = |from, to| {
        format!(
            "replaced web.corp.test A 192.0.2.{from} (TTL 60) by web.corp.test A 192.0.2.{to} (TTL 60)"
        )
    };
    assert_eq!(
        rows[rows.len() - 7..][..2],
        [
            json!(["admin.token", names[0], "added the token parent with the role blocking"]),
            json!([
                "token parent",
                names[1],
                "added the rule `block games.example.` for all clients"
            ]),
        ]
    );
    assert_eq!(
        rows[rows.len() - 4..],
        [
            json!(["admin.token", names[1], replaced(2, 3)]),
            json!(["admin.token", names[2], replaced(3, 4)]),
            json!(["key ops", names[1], "added pc.corp.test A 192.0.2.9 (TTL 60)"]),
            json!(["admin.token", names[0], "added the setting min-ttl = 5"]),
        ]
    );
    assert_eq!(changes(&nodes[0]), changes(&nodes[2]));
    assert_eq!(nodes[0].log().matches("by token parent").count(), 1);
    assert_eq!(nodes[0].must(&["changes", "PC.corp"]).lines().count(), 2);
    assert_eq!(nodes[0].must(&["changes", "PC.corp", "--skip-dynamic"]), "no changes\n");
}

#[apply(e2e_test!)]
fn a_deleted_zone_and_list_come_back_on_another_node_after_a_restart() {
    let (mut nodes, _upstream) = ring_with_zone(2, "web A 192.0.2.1\nold A 192.0.2.2", keyed);
    let list = nodes[0].write("ads", "ads.example\n");
    send_update(&nodes[0], &[a(WEB, 60, "192.0.2.3")]);
    run(
        &nodes[0],
        &[
            "record delete old.corp.test",
            &format!("blocklist add {}", list.display()),
            "zone delete corp.test",
        ],
    );
    let zone = last(&nodes[0]);
    run(&nodes[0], &["blocklist remove ads"]);
    let list = last(&nodes[0]);
    run(&nodes[0], &["block later.example"]);
    nodes.iter_mut().for_each(Node::kill);
    nodes.iter_mut().for_each(Node::start);
    settle(&nodes);

    run(&nodes[1], &[&format!("undo {zone}"), &format!("undo {list}")]);
    assert_everywhere(&nodes, WEB, &["192.0.2.1", "192.0.2.3"]);
    assert_everywhere(&nodes, "old.corp.test.", &[]);
    assert!(nodes[0].blocks("ads.example.") && nodes[0].blocks("later.example."));
    assert!(complaint(nodes[0].run(&["undo", &zone])).contains("cannot be taken back"));
    run(&nodes[0], &[&format!("undo {}", last(&nodes[0]))]);
    assert!(!nodes[1].blocks("ads.example."));
}

#[apply(e2e_test!)]
fn an_undo_that_would_overwrite_a_later_change_or_break_resolving_changes_nothing() {
    let upstream = Upstream::start();
    let node = Node::without_upstream().in_ring(SECRET, &[]).started();
    run(
        &node,
        &[
            &format!("config set upstream {} --force", free_addr()),
            &format!("config set upstream {}", upstream.addr),
        ],
    );
    assert!(complaint(node.run(&["undo", &last(&node)])).contains("--force"));

    let folder = node.path("folder");
    std::fs::create_dir(&folder).unwrap();
    node.write(
        "folder/ring.toml",
        "[[rule]]\nblock = 'a.example'\n[[rule]]\nblock = 'b.example'\n",
    );
    node.must(&["apply", folder.to_str().unwrap()]);
    let both = last(&node);
    run(&node, &["allow b.example"]);
    assert!(
        complaint(node.run(&["undo", &both]))
            .contains("a later change to the rule `allow b.example.`")
    );
    assert!(node.blocks("a.example."));
    run(&node, &[&format!("undo {}", last(&node)), &format!("undo {both}")]);
    spray(std::slice::from_ref(&node), &["a.example.".into(), "b.example.".into()]);
    run(&node, &["config set min-ttl 600", "config set min-ttl 10"]);
    let lowered = last(&node);
    run(&node, &["config set max-ttl 60"]);
    assert!(complaint(node.run(&["undo", &lowered])).contains("max-ttl"));
    assert!(complaint(node.run(&["undo", "0123456789"])).contains("there is no change"));
}

#[apply(e2e_test!)]
fn a_large_change_can_be_searched_and_listed_whole() {
    let (node, _upstream) = lone();
    std::fs::create_dir(node.path("folder")).unwrap();
    node.write(
        "folder/ring.toml",
        String::from_iter((0..300).map(|it| format!("[[rule]]\nblock = 'r{it}.example'\n"))),
    );
    node.write(
        "folder/records.zone",
        String::from_iter((1..=200).map(|it| format!("m{it}.lan. 60 A 10.0.0.{it}\n"))),
    );
    node.must(&["apply", node.path("folder").to_str().unwrap()]);
    let found = |text: &str| {
        let change = node.json(&["changes", text])["changes"][0].clone();
        json!([change["details"].as_array().map(Vec::len), change["more"]])
    };
    let texts = ["", "r299.ex", "m177.lan", &last(&node), "m201"];
    assert_eq!(
        json!(texts.map(found)),
        json!([[10, 490], [1, 499], [1, 499], [500, 0], [null, null]])
    );
}
