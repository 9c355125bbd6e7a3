//! Settings that should be the same on every node. Leaves show theirs to each other, so that an
//! operator can be told of a difference.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Node;
use crate::ring::{Id, Peer};
use crate::wire::{Message, Profile};

/// Rounds after which it is sent again, in case it was lost.
const REPEAT_ROUNDS: u32 = 30;
const MAX_BYTES: usize = 4_096;

#[derive(Default)]
pub(super) struct Profiles {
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

impl Node {
    pub fn set_profile(&mut self, profile: Profile) {
        self.profiles.own = Arc::new(profile);
        self.profiles.rounds = REPEAT_ROUNDS;
    }

    /// Each other member of the leaf set, with its profile if that has arrived.
    pub fn leaf_profiles(&self) -> impl Iterator<Item = (Peer, Option<&Profile>)> {
        let leaves = self.ring.leaves().others();
        leaves.map(|leaf| (leaf.peer, self.profiles.leaves.get(&leaf.peer.id).map(|it| &**it)))
    }

    /// Once a round.
    pub(super) fn tend_profiles(&mut self) {
        self.profiles.rounds += 1;
        if self.profiles.rounds > REPEAT_ROUNDS {
            self.profiles.rounds = 0;
            self.profiles.leaves.retain(|id, _| self.ring.contact(*id).is_some());
            for peer in self.ring.leaves().others().map(|member| member.peer).collect::<Vec<_>>() {
                self.send_profile(peer);
            }
        }
    }

    pub(super) fn send_profile(&mut self, to: Peer) {
        if !self.profiles.own.is_empty() && self.ring.leaves().covers(to.id) {
            self.send(to, Message::Profile(Arc::clone(&self.profiles.own)));
        }
    }

    pub(super) fn on_profile(&mut self, from: Peer, profile: Arc<Profile>) {
        let bytes: usize = profile.iter().map(|(setting, value)| setting.len() + value.len()).sum();
        if bytes <= MAX_BYTES && self.ring.leaves().covers(from.id) {
            self.profiles.leaves.insert(from.id, profile);
        }
    }

    /// A setting that only one of two releases has is no disagreement.
    pub(super) fn disagreements(&self) -> Vec<Disagreement> {
        let mut found = Vec::new();
        for (peer, profile) in self
            .ring
            .leaves()
            .others()
            .filter_map(|leaf| Some((leaf.peer, self.profiles.leaves.get(&leaf.peer.id)?)))
        {
            for (setting, ours) in self.profiles.own.iter() {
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
