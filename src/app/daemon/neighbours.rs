//! Flags that this node advertises to its leaves, and the decisions that depend on their flags. The
//! flags are sent with the settings in the node's profile, where a node ignores any entry that it
//! does not know.

use crate::core::node::Node;
use crate::core::ring::{Id, Peer};
use crate::core::wire::Profile;
use crate::dns::{Fetched, Name};

/// Advertises that the node resolves the target of a cached alias when the answer lacks it. Nodes
/// that run the first release do not.
const FOLLOWS_ALIASES: &str = "follows-aliases";
/// Advertises that the node has newly joined and may not have the ring's own records yet.
const CATCHING_UP: &str = "catching-up";
/// Advertises that the node applies the policy, and takes its turn to download lists.
const APPLIES_POLICY: &str = "applies-policy";
const MAKES_REPORTS: &str = "makes-reports";
/// Advertises that the node applies the rules in lists that have a qualifier, such as `$dnstype`.
const APPLIES_QUALIFIERS: &str = "applies-qualifiers";

pub(super) fn profile(mut settings: Profile, catching_up: bool) -> Profile {
    let flags = [FOLLOWS_ALIASES, APPLIES_POLICY, MAKES_REPORTS, APPLIES_QUALIFIERS];
    settings.extend(flags.map(|flag| (flag.into(), "yes".into())));
    if catching_up {
        settings.insert(CATCHING_UP.into(), "yes".into());
    }
    settings
}

/// Sets the TTL to 0 if the answer ends in an unresolved alias and any leaf may lack
/// [`FOLLOWS_ALIASES`]. Such a node would serve the alias without its target for as long as it was
/// cached, so the answer is used once and not kept.
pub(super) fn suit_older_nodes(node: &Node, mut fetched: Fetched) -> Fetched {
    let follows = |profile: &Profile| profile.contains_key(FOLLOWS_ALIASES);
    if fetched.answer.open_end(|_| false).is_some()
        && !node.leaf_profiles().all(|(_, profile)| profile.is_some_and(follows))
    {
        fetched.ttl = 0;
    }
    fetched
}

/// The leaves that are known to lack [`APPLIES_POLICY`].
pub(super) fn without_policy(node: &Node) -> impl Iterator<Item = Peer> {
    lacking(node, APPLIES_POLICY)
}

/// The leaves that apply the policy, except for its rules with qualifiers.
pub(super) fn without_qualifiers(node: &Node) -> impl Iterator<Item = Peer> {
    lacking(node, APPLIES_QUALIFIERS).filter(|peer| !without_policy(node).any(|it| it == *peer))
}

/// The leaves that are known not to answer a request for a report.
pub(super) fn without_reports(node: &Node) -> impl Iterator<Item = Peer> {
    lacking(node, MAKES_REPORTS)
}

fn lacking(node: &Node, flag: &'static str) -> impl Iterator<Item = Peer> {
    node.leaf_profiles()
        .filter(move |(_, profile)| profile.is_some_and(|profile| !profile.contains_key(flag)))
        .map(|(peer, _)| peer)
}

/// The leaves that can be counted on to download a list, and to read all its rules.
pub(super) fn downloaders(node: &Node) -> Vec<Id> {
    let older: Vec<_> = lacking(node, APPLIES_QUALIFIERS).collect();
    let leaves = node.leaf_profiles().map(|(peer, _)| peer).filter(|peer| !older.contains(peer));
    leaves.map(|peer| peer.id).collect()
}

/// Whether at least one leaf has caught up with the ring's own records, or never needed to.
pub(super) fn has_established_leaf(node: &Node) -> bool {
    let mut profiles = node.leaf_profiles().filter_map(|(_, profile)| profile);
    profiles.any(|profile| !profile.contains_key(CATCHING_UP))
}

/// Whether this node should send NOTIFY for the zone: it does unless a leaf with the same `notify`
/// setting is closer to the zone's id.
pub(super) fn sends_notify(node: &Node, settings: &Profile, origin: &Name) -> bool {
    let id = Id::of_name(origin.wire());
    let ours = settings.get("notify");
    let closeness = id.closeness(node.ring().me().id);
    !node.leaf_profiles().any(|(peer, profile)| {
        profile.is_some_and(|theirs| theirs.get("notify") == ours)
            && id.closeness(peer.id) < closeness
    })
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::core::node::{Action, Settings};
    use crate::core::wire::{Envelope, Message};
    use crate::dns::{Answer, Content, Rcode, Record, Type, testing};
    use crate::util::time::Time;

    /// A node that has one leaf, and that leaf.
    fn joined() -> (Node, Peer) {
        let peers = [1, 2].map(|n| Peer {
            id: Id(n << 120),
            addr: ([127, 0, 0, 1], n as u16).into(),
            run: 1,
        });
        let mut nodes = peers.map(|peer| Node::new(peer, Settings::default(), 1, Time::ZERO, 0));
        nodes[0].set_seeds(Time::ZERO, &[peers[1].addr]);
        for step in 0..100 {
            let now = Time::from_micros(step * 1_000);
            let from = step as usize % 2;
            nodes[from].tick(now);
            while let Some(action) = nodes[from].poll() {
                if let Action::Send { envelope, .. } = action {
                    nodes[1 - from].receive(now, peers[from], envelope);
                }
            }
        }
        let [node, _] = nodes;
        (node, peers[1])
    }

    #[test]
    fn the_profile_has_every_entry_that_released_nodes_compare_or_rely_on() {
        use clap::{Args, FromArgMatches};

        use crate::app::config::{Config, Options};

        let words = "serve --upstream 127.0.0.1:1 --data-dir d --forward lan=127.0.0.1:2 \
            --unshared cdn.example --dnssec --refuse-private-answers --private-suffix plex.example";
        let command = Options::augment_args(clap::Command::new("serve"));
        let options = Options::from_arg_matches(&command.get_matches_from(words.split(' ')));
        let ours = profile(Config::load(&options.unwrap()).unwrap().profile(), true);
        for line in include_str!("../../../tests/pinned/profile-2.txt").lines().skip(1) {
            let (key, value) = line.split_once(' ').unwrap();
            assert_eq!(ours.get(key).map(String::as_str), Some(value), "{key}");
        }
    }

    #[test]
    fn an_alias_without_its_target_is_cached_only_if_every_leaf_would_follow_it() {
        let key = testing::key("www.example", Type::A);
        let alias = Record::new(key.name(), Type::CNAME, 0, &b"\x01t\0"[..]);
        let bare = Answer::new(&key, &Content::new(Rcode::NOERROR, vec![alias])).unwrap();
        let ttls = |node: &Node| {
            [bare.clone(), testing::answer(&key, 1)]
                .map(|answer| suit_older_nodes(node, Fetched::new(answer, 60)).ttl)
        };
        let (mut node, leaf) = joined();
        assert_eq!(ttls(&node), [0, 60], "its profile has not come");
        for (theirs, expected) in [(Profile::new(), 0), (profile(Profile::new(), false), 60)] {
            let now = Time::from_micros(100_000);
            let message = Message::Profile(Arc::new(theirs));
            node.receive(now, leaf, Envelope::new(now, message));
            assert_eq!(ttls(&node), [expected, 60]);
        }
    }
}
