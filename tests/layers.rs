//! Imports between the top-level modules of `src/` point one way only.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

type Graph = BTreeMap<String, BTreeSet<String>>;

/// The text of a file, or of all the Rust files below a folder.
fn source(path: &Path) -> String {
    if path.is_dir() {
        return fs::read_dir(path).unwrap().map(|entry| source(&entry.unwrap().path())).collect();
    }
    let is_rust = path.extension().is_some_and(|extension| extension == "rs");
    if is_rust { fs::read_to_string(path).unwrap() } else { String::new() }
}

/// The first segment of the path that `text` starts with, or of each path in its group.
fn first_segments(text: &str) -> Vec<&str> {
    let word = |at: usize| {
        text[at..].trim_start().split(|c: char| c != '_' && !c.is_alphanumeric()).next()
    };
    let mut words = Vec::from_iter(word(0));
    let mut depth = 0;
    for (at, c) in text.char_indices() {
        depth += i32::from(c == '{') - i32::from(c == '}');
        match (depth, c) {
            (..=0, _) => break,
            (1, '{' | ',') => words.extend(word(at + 1)),
            _ => {}
        }
    }
    words.retain(|word| !word.is_empty());
    words
}

#[test]
fn grouped_imports_are_read() {
    assert_eq!(first_segments("a::{b, c};"), ["a"]);
    assert_eq!(first_segments("{a::{b, c},\n d};\nuse x::{y};"), ["a", "d"]);
}

/// For each module in `folder`, the others that it names with a path that starts with `prefix`.
fn imports(folder: &str, prefix: &str) -> Graph {
    let mut graph = Graph::new();
    for entry in fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join(folder)).unwrap() {
        let path = entry.unwrap().path();
        let module = path.file_stem().unwrap().to_str().unwrap().to_string();
        let text = source(&path);
        let code: Vec<_> =
            text.lines().filter(|line| !line.trim_start().starts_with("//")).collect();
        let code = code.join("\n");
        let named = code.split(prefix).skip(1).flat_map(first_segments);
        let others = named.filter(|name| *name != module).map(String::from).collect();
        graph.insert(module, others);
    }
    graph
}

/// The modules that are in a circle, or between two. The others can be peeled off from either end.
fn circles(mut graph: Graph) -> Graph {
    loop {
        let before = graph.clone();
        graph.retain(|module, imported| {
            imported.retain(|other| before.contains_key(other));
            !imported.is_empty() && before.values().any(|theirs| theirs.contains(module))
        });
        if graph == before {
            return graph;
        }
    }
}

#[test]
fn no_circle_of_imports_crosses_folders() {
    let mut graph = imports("src", "crate::");
    assert_eq!(circles(graph.clone()), Graph::new());

    graph.get_mut("wire").unwrap().insert("node".into());
    assert_eq!(Vec::from_iter(circles(graph).into_keys()), ["node", "wire"]);
}

#[test]
fn each_part_of_the_node_names_only_the_parts_that_it_may_use() {
    let allowed: [(&str, &[&str]); 5] = [
        ("cache", &[]),
        ("replicate", &["cache"]),
        ("resolve", &["cache", "replicate"]),
        ("near", &["cache"]),
        ("zone_sync", &[]),
    ];
    let graphs = ["crate::node::", "use super::"].map(|prefix| imports("src/node", prefix));
    for (part, expected) in allowed {
        let others = allowed.iter().map(|(other, _)| *other).chain(["inspect", "Node"]);
        let named = others.filter(|other| graphs.iter().any(|graph| graph[part].contains(*other)));
        assert_eq!(Vec::from_iter(named), expected, "{part}");
    }
}
