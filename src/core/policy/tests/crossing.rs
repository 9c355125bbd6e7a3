//! Changes to lists that cross each other.

use super::*;

const URL: &str = "http://lists.example/ads";

impl Policies {
    fn node(number: usize) -> Self {
        Self { node: Replica::numbered(number), ..Self::default() }
    }

    fn add_from(&mut self, source: &str, name: Option<&str>, text: &str) {
        let location = if source.starts_with("http") {
            Location::Url(source.into())
        } else {
            Location::File(source.into())
        };
        let new = NewList { name: name.map(String::from), ..NewList::new(location) };
        self.apply(
            self.policy.add_list(Batch::by("test"), &new, &received(text, false)).unwrap().0,
        );
    }

    fn download(&mut self, list: &Definition, text: &str) -> Result<(), ConfigError> {
        let (batch, _) = self.policy.after_download(list, Ok(Some(received(text, false))), 1)?;
        self.node.apply(batch).map(|_| self.compile())
    }

    fn join(&mut self, other: &mut Self) {
        self.node.join(&mut other.node);
        self.compile();
        other.compile();
    }

    fn names(&self) -> Vec<&str> {
        self.policy.lists.iter().map(|list| list.name.as_str()).collect()
    }
}

#[test]
fn a_download_from_a_lists_former_source_never_replaces_its_content() {
    for replacement in ["/new", "http://lists.example/new"] {
        let (mut one, mut two) = (Policies::node(1), Policies::node(2));
        one.add_from(URL, Some("ads"), "old.example");
        one.join(&mut two);
        let before = two.policy.lists[0].definition();
        one.add_from(replacement, Some("ads"), "new.example");
        two.download(&before, "stale.example").unwrap();
        one.join(&mut two);
        assert_eq!(two.download(&before, "late.example").unwrap_err().kind, ErrorKind::Conflict);
        for node in [&one, &two] {
            node.expect("new.example", "old.example stale.example late.example");
        }
        assert_eq!(one.node.notices(), [""; 0]);
    }
}

#[test]
fn a_download_does_not_bring_back_a_list_that_was_removed_meanwhile() {
    let (mut one, mut two) = (Policies::node(1), Policies::node(2));
    one.add_from(URL, None, "old.example");
    one.join(&mut two);
    one.apply(one.policy.remove_list(Batch::by("test"), "ads", |_| true).unwrap());
    two.download(&two.policy.lists[0].definition(), "new.example").unwrap();
    one.join(&mut two);
    two.expect("", "old.example new.example");
    assert!(two.names().is_empty() && two.policy.remains.contains("ads"));
}

#[test]
fn different_lists_that_get_one_name_at_the_same_time_are_all_kept() {
    let mut nodes = [1, 2, 3].map(Policies::node);
    let [one, two, three] = &mut nodes;
    one.add_from("/etc/hosts", None, "one.example");
    two.add_from(URL, Some("hosts"), "two.example");
    three.add_from("/etc/hosts", None, "three.example");
    one.join(two);
    three.join(two);
    one.join(three);
    for node in &nodes {
        node.expect("one.example two.example three.example", "");
        assert_eq!((node.names().len(), node.names()), (3, nodes[0].names()));
        assert_eq!(
            node.node.notices().iter().filter(|it| it.contains("is now called hosts-")).count(),
            2
        );
    }

    // The release before finds each list's own text under its new name.
    let mut older = Policies { node: nodes[0].node.without_entries(), ..Policies::default() };
    older.compile();
    older.expect("one.example two.example three.example", "");
    assert!(older.policy.lists.iter().all(|it| it.content.as_ref().unwrap().head.name == it.name));
}

#[test]
fn of_two_replacements_of_one_list_the_later_wins_whole_and_the_other_is_reported() {
    let (mut one, mut two) = (Policies::node(1), Policies::node(2));
    one.add_from("/ads", None, "old.example");
    one.join(&mut two);
    one.add_from("/ads", None, "one.example");
    two.add_from("/ads", None, "two.example");
    one.join(&mut two);
    one.expect("two.example", "one.example old.example");
    let [notice] = &one.node.notices()[..] else { panic!("{:?}", one.node.notices()) };
    assert!(
        notice.starts_with("the list ads from /ads for all clients (written by test on node-1 at"),
        "{notice}"
    );
}

#[test]
fn a_node_that_has_missed_a_list_does_not_replace_it_by_accident() {
    let (mut one, mut two) = (Policies::node(1), Policies::node(2));
    let new = NewList::new(Location::File("/two/hosts".into()));
    let (batch, _) =
        two.policy.add_list(Batch::by("test"), &new, &received("two.example", false)).unwrap();
    one.add_from("/one/hosts", None, "one.example");
    one.join(&mut two);
    assert_eq!(two.node.apply(batch).unwrap_err().kind, ErrorKind::Conflict);
    assert_eq!(two.policy.define(&new).name, "hosts-2");
}

#[test]
fn the_same_file_added_on_two_nodes_is_one_list_and_no_conflict() {
    let (mut one, mut two) = (Policies::node(1), Policies::node(2));
    one.add_from("/ads", None, "a.example");
    let later = Received { read_at: 9, ..received("a.example", false) };
    let new = NewList::new(Location::File("/ads".into()));
    two.apply(two.policy.add_list(Batch::by("test"), &new, &later).unwrap().0);
    one.join(&mut two);
    assert_eq!((one.names(), one.node.notices()), (vec!["ads"], vec![]));
}
