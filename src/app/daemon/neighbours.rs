//! Flags that this node advertises to its leaves, and the decisions that depend on their flags. The
//! flags are sent with the settings in the node's profile, where a node ignores any entry that it
//! does not know.

use crate::core::node::Node;
use crate::core::ring::Peer;
use crate::core::wire::Profile;

/// Advertises that the node has newly joined and may not have the ring's own records yet.
const CATCHING_UP: &str = "catching-up";
/// Advertises that the node reaches no upstream, and so cannot fetch for others.
const NO_UPSTREAM: &str = "no-upstream";
/// The release before takes a node without these for one that lacks those abilities.
const ABILITIES: [&str; 3] = ["follows-aliases", "applies-policy", "makes-reports"];

pub(super) fn profile(mut settings: Profile, catching_up: bool, can_resolve: bool) -> Profile {
    let flags = ABILITIES.into_iter().chain(catching_up.then_some(CATCHING_UP));
    let flags = flags.chain((!can_resolve).then_some(NO_UPSTREAM));
    settings.extend(flags.map(|flag| (flag.into(), "yes".into())));
    settings
}

/// Whether at least one leaf has caught up with the ring's own records, or never needed to.
pub(super) fn has_established_leaf(node: &Node) -> bool {
    let mut profiles = node.leaf_profiles().filter_map(|(_, profile)| profile);
    profiles.any(|profile| !profile.contains_key(CATCHING_UP))
}

/// Whether a leaf relies on others for its answers, so that they had better know whether they can get any.
pub(super) fn has_leaf_without_upstream(node: &Node) -> bool {
    node.leaf_profiles().filter_map(|(_, profile)| profile).any(|it| it.contains_key(NO_UPSTREAM))
}

/// Whether a leaf that answers could fetch for this node. One of the release before does not say.
pub(super) fn has_resolving_leaf(node: &Node) -> bool {
    let answers = |peer: Peer| node.ring().contact(peer.id).is_some_and(|it| !it.is_suspect());
    let mut leaves = node
        .leaf_profiles()
        .filter(|(peer, _)| answers(*peer) && node.older_peers().all(|it| it != *peer));
    leaves.any(|(_, profile)| profile.is_some_and(|it| !it.contains_key(NO_UPSTREAM)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_profile_has_every_entry_that_released_nodes_compare_or_rely_on() {
        use clap::{Args, FromArgMatches};

        use crate::app::config::{Config, Options};

        let words = "serve --upstream 127.0.0.1:1 --data-dir d --forward lan=127.0.0.1:2 \
            --unshared cdn.example --dnssec --refuse-private-answers --private-suffix plex.example";
        let command = Options::augment_args(clap::Command::new("serve"));
        let options = Options::from_arg_matches(&command.get_matches_from(words.split(' ')));
        let ours = profile(Config::load(&options.unwrap()).unwrap().profile(), true, true);
        for line in include_str!("../../../tests/pinned/profile-2.txt").lines().skip(1) {
            let (key, value) = line.split_once(' ').unwrap();
            assert_eq!(ours.get(key).map(String::as_str), Some(value), "{key}");
        }
    }
}
