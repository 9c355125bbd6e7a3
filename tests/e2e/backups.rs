//! `export`, `diff`, `apply` and `import`.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use hickory_proto::rr::DNSClass;
use hickory_proto::rr::rdata::NULL;

use crate::own::{WEB, assert_everywhere, ring_with_zone};
use crate::ring_settings::bare_ring;
use crate::support::*;
use crate::updates::{empty, keyed, send_update};

fn text(path: &Path) -> &str {
    path.to_str().unwrap()
}

/// The exit code of `diff`, and what it prints.
fn diff(node: &Node, folder: &Path, flags: &[&str]) -> (i32, String) {
    let output = node.run(&[&["diff", text(folder)], flags].concat());
    (
        output.status.code().unwrap(),
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
    )
}

#[apply(e2e_test!)]
fn an_export_from_any_node_rebuilds_the_ring_with_a_node_down() {
    let (mut nodes, upstream) = bare_ring(3, |_, node| node);
    let (list, zone) = (
        nodes[0].write("ads.txt", "||ads.example^"),
        nodes[0].write("corp.test.zone", crate::own::zone(1, "web A 192.0.2.1")),
    );
    for words in [
        &["blocklist", "add", text(&list)][..],
        &["zone", "import", text(&zone)],
        &["record", "set", "nas.lan", "A", "10.0.0.7"],
    ] {
        nodes[0].must(words);
    }
    nodes.pop();
    let folders = [0, 1].map(|index| nodes[index].path("saved"));
    nodes.iter().zip(&folders).for_each(|(node, folder)| _ = node.must(&["export", text(folder)]));
    for file in ["ring.toml", "records.zone", "zones/corp.test.zone", "lists/ads.txt"] {
        assert_eq!(
            fs::read(folders[0].join(file)).unwrap(),
            fs::read(folders[1].join(file)).unwrap()
        );
    }

    let fresh = [Node::without_upstream().in_ring(SECRET, &[]).started()];
    assert_eq!(diff(&fresh[0], &folders[0], &[]).0, 1);
    assert!(fresh[0].must(&["apply", text(&folders[0])]).contains("made 4 changes on 1 node"));
    assert!(fresh[0].blocks("ads.example") && fresh[0].addresses(WEB) == ["192.0.2.1"]);
    spray(&fresh, &numbered(1));
    assert_eq!(upstream.count(&numbered(1)[0]), 1);
    assert_eq!(diff(&fresh[0], &folders[0], &[]), (0, String::new()));
    assert!(fresh[0].must(&["apply", text(&folders[0])]).contains("matches the folder already"));
}

#[apply(e2e_test!)]
fn pruning_says_what_goes_and_refuses_a_folder_that_is_empty_or_wrong() {
    let (nodes, _upstream) = ring_with_zone(2, "web A 192.0.2.1", |node| node);
    let (saved, other) = (nodes[0].path("saved"), nodes[0].path("other"));
    nodes[0].must(&["export", text(&saved)]);
    nodes[0].must(&["record", "delete", WEB]);
    nodes[0].must(&["block", "extra.example"]);

    fs::create_dir(&other).unwrap();
    assert!(
        complaint(nodes[1].run(&["apply", text(&other), "--prune"]))
            .contains("other/ring.toml: there is no such file")
    );
    assert_eq!(diff(&nodes[1], &other, &[]).0, 2);
    let dead = format!("[settings]\nupstream = '{}'", free_addr());
    for (toml, cause) in [
        ("# nothing", "would delete everything"),
        ("[[rule]]\nblok = 1", "other/ring.toml:2: unknown key"),
        (&dead, "no node gets an answer"),
    ] {
        fs::write(other.join("ring.toml"), toml).unwrap();
        let output = nodes[1].run(&["apply", text(&other), "--prune"]);
        assert!(
            !output.status.success() && String::from_utf8_lossy(&output.stderr).contains(cause),
            "{output:?}"
        );
    }
    assert!(nodes[0].blocks("extra.example") && nodes[0].status()["zones"] == 1);

    let said = nodes[1].must(&["apply", text(&saved), "--prune"]);
    assert!(
        said.starts_with("to be deleted:\n- rule extra.example.: block\n+ record web.corp.test. A"),
        "{said}"
    );
    assert_everywhere(&nodes, WEB, &["192.0.2.1"]);
    assert!(!nodes[0].blocks("extra.example"));
}

#[apply(e2e_test!)]
fn leases_are_left_alone_and_other_dynamic_records_can_be() {
    let (nodes, _upstream) = ring_with_zone(2, "web A 192.0.2.1", keyed);
    let (saved, later) = (nodes[0].path("saved"), nodes[0].path("later"));
    nodes[0].must(&["export", text(&saved)]);
    let [leased, dynamic, manual] = ["phone.corp.test.", "ci.corp.test.", "db.corp.test."];
    let mark = RData::Unknown { code: RecordType::from(49), rdata: NULL::with(vec![0, 1, 1, 7]) };
    send_update(
        &nodes[0],
        &[a(leased, 60, "192.0.2.7"), Record::from_rdata(name(leased), 60, mark)],
    );
    send_update(
        &nodes[1],
        &[empty(dynamic, RecordType::A, DNSClass::ANY), a(dynamic, 60, "192.0.2.8")],
    );
    nodes[0].must(&["record", "set", manual, "A", "192.0.2.9"]);

    let named = |text: String| [leased, dynamic, manual].map(|name| text.contains(name));
    for (flags, expected) in
        [(&[][..], [false, true, true]), (&["--skip-dynamic"], [false, false, true])]
    {
        nodes[1].must(&[&["export", text(&later)], flags].concat());
        assert_eq!(
            named(fs::read_to_string(later.join("zones/corp.test.zone")).unwrap()),
            expected
        );
        assert_eq!(named(diff(&nodes[0], &saved, flags).1), expected);
    }
    nodes[0].must(&["apply", text(&saved), "--prune", "--skip-dynamic"]);
    assert_eq!([leased, dynamic, manual].map(|name| nodes[1].addresses(name).len()), [1, 1, 0]);
}

#[apply(e2e_test!)]
fn secrets_are_exported_only_on_request_and_privately() {
    let (node, _upstream) = lone();
    let folder = node.path("saved");
    node.must(&["config", "set", "forward", "lan=https://127.0.0.1:9/hunter2", "--force"]);
    assert!(node.must(&["export", text(&folder)]).contains("masked in 1 URL"));
    assert!(
        !folder.join("secrets.toml").exists()
            && !node.must(&["config", "list", "--json"]).contains("hunter2")
    );
    node.must(&["export", text(&folder), "--secrets"]);
    assert_eq!(
        fs::metadata(folder.join("secrets.toml")).unwrap().permissions().mode() & 0o777,
        0o600
    );
    assert!(
        fs::read_to_string(folder.join("secrets.toml")).unwrap().contains("hunter2")
            && !node.log().contains("hunter2")
    );
}

#[apply(e2e_test!)]
fn a_node_that_has_not_reached_its_ring_exports_nothing() {
    let node = Node::new(free_addr()).in_ring(SECRET, &[free_addr()]).started();
    assert!(
        complaint(node.run(&["export", text(&node.path("saved"))]))
            .contains("has yet to reach its ring")
    );
}

#[apply(e2e_test!)]
fn an_import_needs_no_node_and_gives_a_folder_to_apply() {
    let (node, _upstream) = lone();
    let yaml = format!(
        "filters: [{{url: 'http://{}/gone'}}]\nuser_rules: ['||ads.example^']\ndhcp: {{enabled: true}}",
        free_addr()
    );
    let (file, folder) = (node.write("AdGuardHome.yaml", yaml), node.path("moved"));
    let said =
        stdout(beehive().args(["import", "adguard", text(&file), text(&folder)]).output().unwrap());
    assert!(
        said.contains("not imported: setting dhcp")
            && said.contains("imported 1 of 1 list, 1 of 1 rule"),
        "{said}"
    );
    assert!(node.must(&["apply", text(&folder)]).contains("the list gone has no rules yet"));
    assert!(node.blocks("ads.example"));
}

#[apply(e2e_test!)]
fn an_operators_record_is_exported_and_a_dynamic_one_beside_it_stays() {
    let (nodes, _upstream) = ring_with_zone(1, "web A 192.0.2.1", keyed);
    let (node, saved) = (&nodes[0], nodes[0].path("saved"));
    node.must(&["record", "set", "db.corp.test", "A", "192.0.2.2"]);
    send_update(node, &[a(WEB, 300, "192.0.2.41"), a("db.corp.test.", 300, "192.0.2.42")]);
    node.must(&["export", text(&saved), "--skip-dynamic"]);
    let file = saved.join("zones/corp.test.zone");
    let zone = fs::read_to_string(&file).unwrap();
    assert!(
        zone.contains("192.0.2.1\n") && zone.contains("192.0.2.2\n") && !zone.contains("192.0.2.4"),
        "{zone}"
    );

    let soa = zone.lines().find(|line| line.contains("SOA")).unwrap();
    let edited =
        zone.replace(soa, &soa.replacen(". 1 ", ". 77 ", 1)) + "new.corp.test. 60 A 192.0.2.3";
    fs::write(&file, edited).unwrap();
    assert!(
        node.must(&["apply", text(&saved), "--prune", "--skip-dynamic"]).contains("made 2 changes")
    );
    assert_eq!(
        [WEB, "db.corp.test.", "new.corp.test."].map(|name| node.addresses(name).len()),
        [2, 2, 1]
    );
    assert_eq!(diff(node, &saved, &["--skip-dynamic"]), (0, String::new()));

    fs::write(&file, zone.replace("\nweb.corp.test.", "\nweb.corp.tset.")).unwrap();
    let output = node.run(&["apply", text(&saved), "--prune"]);
    assert!(String::from_utf8_lossy(&output.stderr).contains("outside the zone"), "{output:?}");
    assert_eq!(node.addresses(WEB).len(), 2);
}
