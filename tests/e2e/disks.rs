//! Data directories that are damaged, gone or cannot be written.

use std::fs;

use crate::support::*;

fn problems(node: &Node) -> String {
    node.status()["problems"].to_string()
}

fn set_aside(node: &Node) -> Vec<std::path::PathBuf> {
    let paths = fs::read_dir(node.path("data")).unwrap().map(|entry| entry.unwrap().path());
    paths.filter(|path| path.to_string_lossy().contains(".damaged-")).collect()
}

#[apply(e2e_test!)]
fn a_change_that_cannot_be_stored_is_an_error_and_is_stored_later() {
    let mut node = Node::new(free_addr());
    let obstacle = node.path("data/records.new");
    fs::create_dir_all(&obstacle).unwrap();
    node.start();
    wait_until("it says that it cannot save", || problems(&node).contains("not saved"));
    assert!(
        complaint(node.run(&["record", "set", "a.lan", "A", "192.0.2.1"])).contains("unconfirmed")
    );
    fs::remove_dir(&obstacle).unwrap();
    wait_until("it is saved", || node.status()["disk_error"].is_null());
    node.kill();
    node.start();
    assert_eq!(node.addresses("a.lan."), ["192.0.2.1"]);
}

#[apply(e2e_test!)]
fn a_lone_node_salvages_what_it_can_and_says_what_it_could_not_until_the_file_is_deleted() {
    let (mut node, _upstream) = lone();
    node.must(&["record", "set", "a.lan", "TXT", "unmistakable"]);
    node.must(&["record", "set", "b.lan", "A", "192.0.2.2"]);
    node.must(&["block", "ads.example"]);
    node.stop();
    let mut bytes = fs::read(node.path("data/records.redb")).unwrap();
    while let Some(at) = bytes.windows(12).position(|text| text == b"unmistakable") {
        bytes[at] = b'X';
    }
    node.write("data/records.redb", &bytes);
    node.start();
    assert!(node.addresses("b.lan.") == ["192.0.2.2"] && node.blocks("ads.example."));
    assert!(!node.must(&["record", "list"]).contains("mistakable"));
    assert!(problems(&node).contains("among the lost are a.lan. TXT"), "{}", problems(&node));

    wait_until("the file is set aside", || problems(&node).contains("set aside"));
    node.must(&["record", "set", "c.lan", "A", "192.0.2.3"]);
    node.kill();
    node.start();
    let [aside] = &set_aside(&node)[..] else { panic!() };
    assert!(fs::read(aside).unwrap() == bytes && problems(&node).contains("set aside"));
    assert_eq!(
        [node.addresses("b.lan."), node.addresses("c.lan.")],
        [["192.0.2.2"], ["192.0.2.3"]]
    );
    fs::remove_file(aside).unwrap();
    wait_until("the problem ends", || problems(&node) == "[]");
}

#[apply(e2e_test!)]
fn a_member_that_has_lost_its_database_is_not_ready_until_it_has_caught_up() {
    // The first node has no `--join`.
    for (hurt, damage) in [(0, None), (1, Some("damaged"))] {
        let (mut nodes, _upstream) = ring(2);
        nodes[0].must(&["record", "set", "db.lan", "A", "192.0.2.1"]);
        wait_until("both are ready", || {
            nodes.iter().all(|node| node.get("/readyz", None).0 == 200)
        });
        nodes.iter_mut().for_each(Node::stop);
        for file in ["data/records.redb", "data/records.tally"] {
            fs::remove_file(nodes[hurt].path(file)).unwrap();
        }
        damage.inspect(|text| drop(nodes[hurt].write("data/records.redb", text)));
        for _ in 0..2 {
            nodes[hurt].kill();
            nodes[hurt].start();
            assert_eq!(nodes[hurt].get("/readyz", None).0, 503);
            wait_until("it has a new database", || {
                nodes[hurt].path("data/records.redb").metadata().is_ok_and(|it| it.len() > 100)
            });
        }
        nodes[1 - hurt].start();
        wait_until("it is ready", || nodes[hurt].get("/readyz", None).0 == 200);
        nodes.iter().for_each(|node| assert_eq!(node.addresses("db.lan."), ["192.0.2.1"]));
    }
}

#[apply(e2e_test!)]
fn small_files_that_a_power_cut_has_emptied_are_set_aside() {
    let (mut node, _upstream) = lone();
    node.must(&["record", "set", "a.lan", "A", "192.0.2.1"]);
    node.stop();
    for file in ["format", "node-id", "admin.token", "root-keys.json", "records.tally", "peers"] {
        node.write(&format!("data/{file}"), [0; 3]);
    }
    node.start();
    assert_eq!(node.addresses("a.lan."), ["192.0.2.1"]);
    assert!(problems(&node).contains("admin.token.damaged-") && set_aside(&node).len() == 4);
}

#[apply(e2e_test!)]
fn a_database_that_is_deleted_under_a_running_node_is_there_after_it_stops() {
    let (mut node, _upstream) = lone();
    node.must(&["record", "set", "a.lan", "A", "192.0.2.1"]);
    fs::remove_file(node.path("data/records.redb")).unwrap();
    node.stop();
    node.start();
    assert_eq!(node.addresses("a.lan."), ["192.0.2.1"]);
}
