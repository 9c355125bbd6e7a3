//! Near copies between real processes, and planning from a running ring.

use crate::support::*;

#[apply(e2e_test!)]
fn a_node_with_a_bound_gets_a_copy_that_explain_and_the_metrics_show() {
    let (nodes, _upstream) =
        ring_of(5, |_, node| node.with("--target-hops", 9).with("--latency-bound", "0ms"));
    let names = [HOST.to_owned()];
    spray(&nodes, &names);
    wait_for_copies(&nodes, 3);
    let asker = nodes.iter().find(|node| !node.holds(HOST)).unwrap();
    wait_until("it holds a copy", || {
        asker.addresses(HOST) == [address_of(HOST)] && asker.holds(HOST)
    });

    let ties = &asker.json(&["explain", HOST])["nearby"];
    let parent = nodes.iter().find(|node| ties["from"] == node.cluster.to_string()).unwrap();
    assert!(ties["role"] == "copy" && stdout(asker.run(&["explain", HOST])).contains("near copy"));
    assert!(asker.get("/metrics", None).1.contains("beehive_near_copies 1\n"));
    assert!(parent.get("/metrics", None).1.contains("beehive_dependants 1\n"));
    assert_eq!(asker.api("/v1/popularity")["nearby"][0]["name"], HOST);
    stdout(parent.run(&["purge", HOST]));
    assert!(!asker.holds(HOST));
}

#[apply(e2e_test!)]
fn a_survey_of_the_ring_gives_files_from_which_plan_picks_the_busy_site() {
    let (nodes, _upstream) =
        ring_of(3, |index, node| node.with("--name", ["a", "b, c", "d"][index]));
    spray(&nodes[1..2], &numbered(20));
    let paths = ["latency.csv", "demand.csv", "curve.svg"]
        .map(|file| nodes[0].path(file).display().to_string());
    let files = ["--latency", &paths[0], "--demand", &paths[1]];
    wait_until("the demand shows", || {
        let survey = nodes[0].json(&[&["survey", "--force"][..], &files].concat());
        survey["demand"][1]["queries"].as_f64() > Some(0.0)
            && survey["latency"].as_array().unwrap().len() == 6
    });
    assert!(complaint(nodes[0].run(&[&["survey"][..], &files].concat())).contains("--force"));

    let plan = |count| {
        beehive()
            .args(["plan", "--json", "--plot", &paths[2], "--sites", count])
            .args(files)
            .output()
            .unwrap()
    };
    let report: serde_json::Value = serde_json::from_str(&stdout(plan("1"))).unwrap();
    assert!(
        report["sites"][0] == "b, c"
            && report["mean_latency_ms"] == 0.0
            && report["lower_bound_ms"] == 0.0
    );
    assert!(std::fs::read_to_string(&paths[2]).unwrap().contains("<polyline"));
    let text = stdout(beehive().args(["plan", "--sites", "1"]).args(files).output().unwrap());
    assert!(text.lines().next().unwrap().ends_with("b, c") && text.contains("mean 0 ms"), "{text}");
    assert!(complaint(plan("4")).contains("more than the 3"));
}
