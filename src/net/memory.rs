//! How much memory the process may use, and giving back what it no longer needs.

use std::path::Path;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use super::sys::heap;
use crate::core::policy::MAX_LIST_BYTES;

/// Reading a list takes up to this many times its size.
const READING_FACTOR: usize = 3;
/// Most of what a change frees, such as the version before, goes within this time.
const GIVE_BACK_AFTER: Duration = Duration::from_secs(3);

/// The least of the machine's memory and the limits of the process's control groups, if any is known.
pub fn limit() -> Option<usize> {
    static LIMIT: LazyLock<Option<usize>> = LazyLock::new(|| limit_under(Path::new("/")));
    *LIMIT
}

fn limit_under(root: &Path) -> Option<usize> {
    let read = |path: &Path| std::fs::read_to_string(root.join(path)).unwrap_or_default();
    let machine = read(Path::new("proc/meminfo"));
    let machine = machine.lines().find_map(|line| {
        line.strip_prefix("MemTotal:")?.trim().strip_suffix(" kB")?.parse::<u64>().ok()
    });
    let mut limits = Vec::from_iter(machine.map(|kilobytes| kilobytes << 10));
    for line in read(Path::new("proc/self/cgroup")).lines() {
        let (mount, files, group): (_, &[&str], _) = match line.splitn(3, ':').collect::<Vec<_>>()[..]
        {
            [_, "", group] => ("sys/fs/cgroup", &["memory.max", "memory.high"], group),
            [_, names, group] if names.split(',').any(|it| it == "memory") => {
                ("sys/fs/cgroup/memory", &["memory.limit_in_bytes"], group)
            }
            _ => continue,
        };
        // In a container, the group that is named may be mounted at the top.
        for group in Path::new(group.trim_start_matches('/')).ancestors() {
            let texts = files.iter().map(|file| read(&Path::new(mount).join(group).join(file)));
            limits.extend(texts.filter_map(|text| text.trim().parse::<u64>().ok()));
        }
    }
    limits.into_iter().min().map(|bytes| bytes.try_into().unwrap_or(usize::MAX))
}

/// The largest list that this process can read without being killed for it.
pub fn max_list_bytes() -> usize {
    limit().map_or(MAX_LIST_BYTES, |limit| MAX_LIST_BYTES.min(limit / READING_FACTOR))
}

/// Returns freed memory to the system now. Call this before work that needs a lot of it in large blocks,
/// which cannot reuse that memory.
pub fn make_room() {
    heap::trim();
}

/// Soon returns freed memory to the system. Call this after work that has needed a lot of it.
pub fn give_back() {
    static IS_DUE: AtomicBool = AtomicBool::new(false);
    let trim = || {
        std::thread::sleep(GIVE_BACK_AFTER);
        IS_DUE.store(false, Ordering::Relaxed);
        heap::trim();
    };
    if !IS_DUE.swap(true, Ordering::Relaxed)
        && std::thread::Builder::new().name("trim".into()).spawn(trim).is_err()
    {
        IS_DUE.store(false, Ordering::Relaxed);
    }
}

#[test]
fn the_limit_is_the_least_of_the_machines_and_those_of_the_groups_above_the_process() {
    let limit = |files: &[(&str, &str)]| {
        let root = tempfile::tempdir().unwrap();
        for (path, text) in [("proc/meminfo", "MemTotal:   900 kB\n")].iter().chain(files) {
            std::fs::create_dir_all(root.path().join(path).parent().unwrap()).unwrap();
            std::fs::write(root.path().join(path), text).unwrap();
        }
        limit_under(root.path())
    };
    let group = ("proc/self/cgroup", "0::/a/b\n");
    assert_eq!(limit(&[group, ("sys/fs/cgroup/a/b/memory.max", "max\n")]), Some(900 << 10));
    assert_eq!(
        limit(&[
            group,
            ("sys/fs/cgroup/a/b/memory.max", "9\n"),
            ("sys/fs/cgroup/a/memory.high", "7\n")
        ]),
        Some(7)
    );
    let older = ("proc/self/cgroup", "3:cpu:/x\n4:memory:/docker/x\n");
    assert_eq!(limit(&[older, ("sys/fs/cgroup/memory/memory.limit_in_bytes", "5\n")]), Some(5));
}
