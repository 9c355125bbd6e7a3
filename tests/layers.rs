//! The layers of `src/` import in one direction only, and the lower ones do no I/O.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

type Graph = BTreeMap<String, BTreeSet<String>>;

/// Each may name only those before it.
const LAYERS: [&str; 6] = ["util", "dns", "core", "net", "lab", "app"];

fn in_package(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// The Rust files at or below `path`.
fn files(path: &Path) -> Vec<PathBuf> {
    if path.is_dir() {
        return fs::read_dir(path)
            .unwrap()
            .flat_map(|entry| files(&entry.unwrap().path()))
            .collect();
    }
    let is_rust = path.is_file() && path.extension().is_some_and(|extension| extension == "rs");
    Vec::from_iter(is_rust.then(|| path.to_owned()))
}

/// Their text, without the lines that are comments.
fn code(path: &Path) -> String {
    let text: String = files(path).iter().map(|file| fs::read_to_string(file).unwrap()).collect();
    Vec::from_iter(text.lines().filter(|line| !line.trim_start().starts_with("//"))).join("\n")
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

/// For each module in `folder`, the others there that it names: by their path from `crate`, or by as
/// many of `super` as lead to the folder.
fn imports(folder: &str) -> Graph {
    let root = in_package(folder);
    let stem = |path: &Path| path.file_stem().unwrap().to_str().unwrap().to_string();
    let paths = Vec::from_iter(fs::read_dir(&root).unwrap().map(|entry| entry.unwrap().path()));
    let modules = BTreeSet::from_iter(paths.iter().map(|path| stem(path)));
    let absolute = folder.replacen("src", "crate", 1).replace('/', "::") + "::";
    let mut graph = Graph::new();
    for path in &paths {
        let others = graph.entry(stem(path)).or_default();
        for file in files(path) {
            let depth = file.strip_prefix(&root).unwrap().iter().count();
            let relative = "super::".repeat(depth - usize::from(file.ends_with("mod.rs")));
            let code = code(&file);
            for prefix in [&absolute, &relative].into_iter().filter(|it| !it.is_empty()) {
                let named = code.split(prefix).skip(1).flat_map(first_segments).map(String::from);
                others.extend(named.filter(|name| modules.contains(name) && *name != stem(path)));
            }
        }
    }
    graph.retain(|module, _| !["mod", "lib", "main"].contains(&module.as_str()));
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
fn each_layer_names_only_the_layers_below_it() {
    let graph = imports("src");
    assert_eq!(BTreeSet::from_iter(graph.keys().map(String::as_str)), LAYERS.into());
    for (place, layer) in LAYERS.iter().enumerate() {
        let above =
            Vec::from_iter(LAYERS[place..].iter().filter(|it| graph[*layer].contains(**it)));
        assert!(above.is_empty(), "{layer} names {above:?}");
    }
    assert!(graph["app"].contains("core"));
}

#[test]
fn no_circle_of_imports_crosses_the_folders_of_a_layer() {
    for layer in LAYERS.into_iter().filter(|layer| *layer != "dns") {
        assert_eq!(circles(imports(&format!("src/{layer}"))), Graph::new());
    }
    let mut graph = imports("src/core");
    graph.get_mut("wire").unwrap().insert("node".into());
    assert_eq!(Vec::from_iter(circles(graph).into_keys()), ["node", "wire"]);
}

/// The words in `code` by which it could reach a runtime, a socket, a file, the real clock or unseeded
/// randomness.
fn ways_out(code: &str) -> Vec<&str> {
    let crates = "tokio hyper axum quinn rustls socket2 nix rustix libc redb hickory_resolver";
    let of_std =
        "fs File OpenOptions UdpSocket TcpStream TcpListener ToSocketAddrs Instant thread process";
    let calls =
        ["::now(", ".elapsed()", "rand::random", "rand::rng", "env::", "SysRng", "make_rng"];
    let is_way = |word: &&str| crates.split(' ').chain(of_std.split(' ')).any(|it| it == *word);
    // A word counts as a path, so that a variant such as `Location::File` does not.
    let paths = code.split(|c: char| !c.is_alphanumeric() && !matches!(c, '_' | ':'));
    let starts = paths.filter(|path| path.contains("::")).flat_map(|path| {
        let mut segments = path.trim_start_matches("::").split("::");
        let first = segments.next().unwrap_or_default();
        let count = if first == "std" { usize::MAX } else { 0 };
        segments.take(count).chain([first])
    });
    let statements = code.split("use std::").skip(1).filter_map(|rest| rest.split(';').next());
    let imported = statements.flat_map(|it| it.split(|c: char| !c.is_alphanumeric() && c != '_'));
    let called = calls.into_iter().filter(|call| code.replace("rand::rngs", "").contains(call));
    starts.chain(imported).filter(is_way).chain(called).collect()
}

#[test]
fn the_core_and_all_below_it_name_no_runtime_socket_file_or_real_clock() {
    for (code, way) in [
        ("use tokio::sync::mpsc;", "tokio"),
        ("use std::net::{IpAddr, UdpSocket};", "UdpSocket"),
        ("use std::{fmt, fs};", "fs"),
        ("std::fs::read(path)", "fs"),
        ("SystemTime::now()", "::now("),
        ("let id = rand::random();", "rand::random"),
    ] {
        assert!(ways_out(code).contains(&way), "{code}");
    }
    for file in LAYERS[..3].iter().flat_map(|layer| files(&in_package(&format!("src/{layer}")))) {
        assert_eq!(ways_out(&code(&file)), [""; 0], "{}", file.display());
    }
}

#[test]
fn each_part_of_the_node_names_only_the_parts_that_it_may_use() {
    // Any part may use these, which hold no state of a feature.
    let common = ["action", "context", "counters", "settings", "testing", "timer"];
    let allowed: [(&str, &[&str]); 26] = [
        ("action", &[]),
        ("addresses", &["duty", "stall"]),
        ("cache", &[]),
        ("calls", &["notify", "zone_sync"]),
        ("clock_offset", &["stall"]),
        ("clocks", &["clock_offset", "wall_clock"]),
        ("context", &["stall", "upstream_time", "wall_clock"]),
        ("counters", &[]),
        ("duty", &[]),
        ("inspect", &["cache"]),
        ("lists", &["duty"]),
        ("near", &["cache", "near_seam"]),
        ("near_seam", &["cache"]),
        ("notify", &["duty"]),
        ("policy", &[]),
        ("pools", &["duty"]),
        ("replicate", &["cache", "near_seam"]),
        ("resolve", &["cache", "clock_offset", "near_seam", "replicate", "stall"]),
        ("retirements", &[]),
        ("settings", &[]),
        ("stall", &[]),
        ("testing", &["cache", "near_seam"]),
        ("timer", &[]),
        ("upstream_time", &[]),
        ("wall_clock", &[]),
        ("zone_sync", &["clock_offset"]),
    ];
    let mut graph = imports("src/core/node");
    graph.values_mut().for_each(|named| named.retain(|part| !common.contains(&part.as_str())));
    let owned = |parts: &[&str]| parts.iter().map(ToString::to_string).collect();
    assert_eq!(graph, Graph::from(allowed.map(|(part, parts)| (part.into(), owned(parts)))));

    // Through the whole node, a part could reach any other.
    let has_node = |part: &&String| {
        let path = in_package("src/core/node").join(part);
        let code = code(&path) + &code(&path.with_extension("rs"));
        code.split(|c: char| !c.is_alphanumeric()).any(|word| word == "Node")
    };
    assert_eq!(Vec::from_iter(graph.keys().filter(has_node)), ["calls", "clocks", "inspect"]);
}

#[test]
fn every_test_of_the_binary_can_start_again_with_other_ports() {
    for file in files(&in_package("tests/e2e")) {
        let text = std::fs::read_to_string(&file).unwrap();
        assert!(!text.contains("\n#[test]"), "{}: use `#[apply(e2e_test!)]`", file.display());
    }
}
