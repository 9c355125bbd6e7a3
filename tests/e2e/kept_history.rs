//! History that outlasts a restart: `stats`, `keep-history`, and `log --since`.

use serde_json::{Value, json};

use crate::groups::{run, seen};
use crate::support::*;

fn names(log: &Value) -> Vec<String> {
    log["queries"]
        .as_array()
        .unwrap()
        .iter()
        .map(|row| row["name"].as_str().unwrap().into())
        .collect()
}

fn is_on_disk(node: &Node, text: &str) -> bool {
    let files = ["counts", "clients", "queries"]
        .map(|it| std::fs::read(node.path(&format!("data/{it}.sqlite"))));
    files.iter().flatten().any(|bytes| bytes.windows(text.len()).any(|it| it == text.as_bytes()))
}

#[apply(e2e_test!)]
fn counts_outlast_a_restart_and_name_no_client_unless_history_is_kept() {
    let (mut nodes, _upstream) = ring(2);
    let list = nodes[0].write("ads.txt", "ads.example\n");
    nodes[0].must(&["blocklist", "add", list.to_str().unwrap()]);
    for round in 1..=2 {
        nodes.iter().for_each(|node| {
            _ = seen(node, "127.0.9.1", RecordType::A, "ads.example. a.example. a.example.")
        });
        nodes[0].stop();
        nodes[0].start();
        settle(&nodes);
        for span in ["hour", "day", "week", "month", "year"] {
            let stats = nodes[1].json(&["stats", "--span", span]);
            assert_eq!(
                [&stats["total"], &stats["by_outcome"]["blocked"]],
                [6 * round, 2 * round],
                "{span}"
            );
            assert_eq!(
                (&stats["lists"], &stats["top"]),
                (&json!([{ "name": "ads", "count": 2 * round }]), &Value::Null)
            );
        }
    }
    let month = nodes[0].api("/v1/overview?span=month");
    assert_eq!(
        (month["queries"]["steps"].as_array().unwrap().len(), &month["lists"][0]["count"]),
        (120, &json!(4))
    );
    assert!(nodes[0].must(&["stats"]).contains("33.3%"));
    assert!(complaint(nodes[0].run(&["stats", "--client", "127.0.9.1"])).contains("keep-history"));
    assert!(
        nodes[0].path("data/counts.sqlite").exists()
            && !nodes[0].path("data/clients.sqlite").exists()
    );
}

#[apply(e2e_test!)]
fn kept_queries_outlast_a_restart_and_come_in_pages_until_history_is_turned_off() {
    let (mut nodes, _upstream) = ring(2);
    run(&nodes[0], &["config set keep-history 7d", "record set *.example A 192.0.2.7"]);
    let asked = numbered(30);
    for (number, name) in asked.iter().enumerate() {
        seen(
            &nodes[number % 3 % 2],
            if number < 10 { "127.0.9.1" } else { "127.0.9.2" },
            RecordType::A,
            name,
        );
        if number == 20 {
            nodes[0].stop();
            nodes[0].start();
            settle(&nodes);
        }
    }
    let (mut found, mut before) = (Vec::new(), Some(String::new()));
    while let Some(cursor) = before {
        let page = nodes[1].api(&format!("/v1/log?since=1h&limit=7&before={cursor}"));
        found.splice(..0, names(&page));
        before = page["earlier"].as_str().map(String::from);
    }
    assert_eq!(found, asked);

    let all = nodes[1].json(&["log", "--since", "1h"]);
    assert_eq!(all["queries"][0]["answer"], json!(["192.0.2.7"]));
    assert!(names(&nodes[1].json(&["log"])).len() < asked.len());
    let time = |number: usize| all["queries"][number]["time"].as_str().unwrap();
    assert_eq!(
        names(&nodes[0].json(&["log", "--since", time(2), "--until", time(3)])),
        asked[2..4]
    );
    assert_eq!(
        names(&nodes[0].json(&["log", "--since", "1d", "--client", "127.0.9.1"])),
        asked[..10]
    );
    assert_eq!(nodes[0].json(&["stats", "--span", "week", "--client", "127.0.9.1"])["total"], 10);
    assert_eq!(nodes[0].json(&["stats"])["top"]["clients"][0]["count"], 20);
    assert!(complaint(nodes[0].run(&["log", "--since", "soon"])).contains("such as 2h"));

    assert!(is_on_disk(&nodes[0], &asked[0]));
    assert!(run(&nodes[1], &["config unset keep-history"]).contains("delete"));
    nodes[0].wait_for_log("have been deleted");
    assert!(!is_on_disk(&nodes[0], &asked[0]) && !nodes[0].path("data/clients.sqlite").exists());
    assert_eq!(nodes[0].json(&["stats"])["total"], 30);
}
