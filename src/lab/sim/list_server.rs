//! The simulated sources of lists. A source's path ends in its number.

use std::time::Duration;

use crate::core::config::{Definition, Location};
use crate::core::node::Node;
use crate::core::policy::{Freshness, Received, parse_list};
use crate::util::time::Time;

pub const LONGEST_DOWNLOAD: Duration = Duration::from_secs(2);
/// The names that every list has. They are enough for an update to add a layer.
pub const STEADY_NAMES: usize = 200;

pub fn number_of(location: &Location) -> Option<usize> {
    location.to_string().rsplit('/').find_map(|part| part.parse().ok())
}

/// Source `n` alone has the name `source-n.test`. One more name changes every second.
pub fn read(node: &Node, now: Time, location: &Location) -> Received {
    let read_at = node.ring_time(now) / 1_000_000;
    let steady: String = (0..STEADY_NAMES).map(|it| format!("steady-{it}.test\n")).collect();
    let source = number_of(location).unwrap_or_default();
    let text = format!("{steady}source-{source}.test\nat-{read_at}.test\n");
    let parsed = parse_list(text.into()).expect("it is a list");
    let (freshness, read_by) = (Freshness::default(), node.ring().me().id);
    Received { parsed, freshness, may_be_cut: false, read_by, read_at }
}

/// Does what the daemon does when a download has ended.
pub fn end_download(node: &mut Node, now: Time, list: &Definition, has_succeeded: bool) {
    let text = has_succeeded.then(|| read(node, now, &list.location));
    let download = text.map(Some).ok_or_else(|| String::from("no answer").into());
    let outcome = node.policy().after_download(list, download, node.ring_time(now) / 1_000_000);
    if let Some((batch, _)) = outcome.ok().filter(|(batch, _)| !batch.is_empty()) {
        node.apply(now, None, batch);
    }
    node.download_ended(&list.name);
}
