//! A profile lists the settings that should be the same on every node. Each node sends its profile
//! to its leaves, so that an operator can be told of any difference.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::core::node::context::Context;
use crate::core::ring::{Id, Peer};
use crate::core::wire::{Message, Profile};

/// The profile is sent again after this many rounds, in case it was lost.
const REPEAT_ROUNDS: u32 = 30;
/// The entry with the node's name, in which nodes are meant to differ.
pub const NAME: &str = "name";
const MAX_BYTES: usize = 4_096;

#[derive(Default)]
pub struct Profiles {
    own: Arc<Profile>,
    leaves: BTreeMap<Id, Arc<Profile>>,
    rounds: u32,
}

#[derive(Clone, Debug)]
pub struct Disagreement {
    pub peer: Peer,
    pub setting: String,
    pub theirs: String,
    pub ours: String,
}

impl Profiles {
    /// A change is sent at once, or the leaves would report a disagreement whenever all nodes change together.
    pub fn set_profile(&mut self, cx: &mut Context, mut profile: Profile) {
        profile.extend((!cx.name.is_empty()).then(|| (NAME.into(), cx.name.to_string())));
        if *self.own != profile {
            self.own = Arc::new(profile);
            self.send_to_leaves(cx);
        }
        self.rounds = REPEAT_ROUNDS;
    }

    /// Each other member of the leaf set, with its profile if that has arrived.
    pub fn leaf_profiles(&self, cx: &Context) -> impl Iterator<Item = (Peer, Option<&Profile>)> {
        let leaves = cx.ring.leaves().others();
        leaves.map(|leaf| (leaf.peer, self.leaves.get(&leaf.peer.id).map(|it| &**it)))
    }

    /// Whether a leaf is known to have the same value for `setting` as this node.
    pub fn agrees_on(&self, leaf: Peer, setting: &str) -> bool {
        self.leaves.get(&leaf.id).is_some_and(|theirs| theirs.get(setting) == self.own.get(setting))
    }

    /// Called once a round, to resend the profile when that is due.
    pub fn tend(&mut self, cx: &mut Context) {
        self.rounds += 1;
        if self.rounds > REPEAT_ROUNDS {
            self.rounds = 0;
            self.leaves.retain(|id, _| cx.ring.contact(*id).is_some());
            self.send_to_leaves(cx);
        }
    }

    fn send_to_leaves(&mut self, cx: &mut Context) {
        for peer in cx.ring.leaves().others().map(|member| member.peer).collect::<Vec<_>>() {
            self.send_profile(cx, peer);
        }
    }

    pub fn send_profile(&mut self, cx: &mut Context, to: Peer) {
        if !self.own.is_empty() && cx.ring.leaves().covers(to.id) {
            cx.send(to, Message::Profile(Arc::clone(&self.own)));
        }
    }

    pub fn on_profile(&mut self, cx: &Context, from: Peer, profile: Arc<Profile>) {
        let bytes: usize = profile.iter().map(|(setting, value)| setting.len() + value.len()).sum();
        if bytes <= MAX_BYTES && cx.ring.leaves().covers(from.id) {
            self.leaves.insert(from.id, profile);
        }
    }

    /// Lists the settings on which a leaf differs from this node. A setting that only one of the
    /// two has, because they run different releases, is ignored.
    pub fn disagreements(&self, cx: &Context) -> Vec<Disagreement> {
        let mut found = Vec::new();
        for (peer, profile) in self.leaf_profiles(cx) {
            let Some(profile) = profile else { continue };
            for (setting, ours) in self.own.iter().filter(|(setting, _)| *setting != NAME) {
                if let Some(theirs) = profile.get(setting).filter(|theirs| *theirs != ours) {
                    found.push(Disagreement {
                        peer,
                        setting: setting.clone(),
                        theirs: theirs.clone(),
                        ours: ours.clone(),
                    });
                }
            }
        }
        found
    }
}
