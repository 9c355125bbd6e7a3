//! The encoding of a whole envelope: the message, its extensions, and then its trailer.
//!
//! An [`Extension`] carries a field that is marked `serde(skip)`, by position, as the release before
//! expects it. No more kinds may be added. A node reads extensions up to the first bytes that are
//! none, which is where the tagged trailer starts. The release before ignores the rest of the frame.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Check, Envelope, Lease, Message, OwnMessage, Patience, Reply, Trailer, Update};
use crate::core::replication::{Provenance, RefreshTotals};
use crate::core::zones::{History, Item, Seen};
use crate::util::tagged;

#[derive(Serialize, Deserialize)]
enum Extension {
    WallClock(u64),
    /// One for each item of the message.
    Histories(Vec<Option<Arc<History>>>),
    Seen(Arc<Seen>),
    Check(Arc<Check>),
    /// The distinct provenances, and for each copy in the message the place of its own among them.
    Provenances(Vec<Option<Arc<Provenance>>>, Vec<u32>),
    Onward,
    Patience(Patience),
    /// One for each copy in the message.
    Demands(Vec<f32>),
    Refresh(RefreshTotals),
    /// One for each copy in the message.
    Doubts(Vec<bool>),
}

impl Envelope {
    /// Appends the message and its extensions to `out`.
    pub fn encode(&self, out: &mut Vec<u8>) -> postcard::Result<()> {
        postcard::to_io(self, &mut *out)?;
        self.extensions().try_for_each(|it| postcard::to_io(&it, &mut *out).map(drop))?;
        out.extend(self.trailer_bytes());
        Ok(())
    }

    fn trailer_bytes(&self) -> Vec<u8> {
        if self.trailer == Trailer::default() { Vec::new() } else { tagged::encode(&self.trailer) }
    }

    pub fn decode(bytes: &[u8]) -> postcard::Result<Self> {
        let (mut envelope, mut rest) = postcard::take_from_bytes::<Self>(bytes)?;
        while let Ok((extension, after)) = postcard::take_from_bytes(rest) {
            envelope.extend(extension);
            rest = after;
        }
        if !rest.is_empty() {
            envelope.trailer = tagged::decode(rest).unwrap_or_default();
        }
        Ok(envelope)
    }

    /// The number of bytes that [`Self::encode`] appends.
    pub fn size(&self) -> usize {
        use postcard::experimental::serialized_size;
        let extensions = self.extensions().filter_map(|extension| serialized_size(&extension).ok());
        serialized_size(self).unwrap_or_default()
            + extensions.sum::<usize>()
            + self.trailer_bytes().len()
    }

    fn extensions(&self) -> impl Iterator<Item = Extension> {
        [self.first_extension(), self.second_extension(), self.doubts()].into_iter().flatten()
    }

    fn doubts(&self) -> Option<Extension> {
        let doubts = match &self.message {
            Message::Batch { updates, .. } => {
                updates.iter().map(|update| update.lease().is_doubted).collect()
            }
            Message::Reply {
                reply:
                    Reply::Found { replica, .. }
                    | Reply::Slow { stale: Some(replica) }
                    | Reply::Failed { stale: Some(replica), .. },
                ..
            } if replica.lease.is_doubted => vec![true],
            _ => return None,
        };
        doubts.contains(&true).then_some(Extension::Doubts(doubts))
    }

    fn second_extension(&self) -> Option<Extension> {
        let demands = |leases: &mut dyn Iterator<Item = &Lease>| {
            let demands: Vec<_> = leases.map(|lease| lease.demand).collect();
            demands.iter().any(|demand| *demand > 0.0).then_some(Extension::Demands(demands))
        };
        match &self.message {
            Message::Lookup(lookup) => (lookup.patience != Patience::default())
                .then_some(Extension::Patience(lookup.patience)),
            Message::Batch { updates, .. } => demands(&mut updates.iter().map(Update::lease)),
            Message::Reply { reply: Reply::Found { replica, .. }, .. } => {
                demands(&mut std::iter::once(&replica.lease))
            }
            Message::Summary { summary, .. } => summary.refresh.clone().map(Extension::Refresh),
            _ => None,
        }
    }

    fn first_extension(&self) -> Option<Extension> {
        let histories = |items: &[Item]| {
            let histories = items.iter().map(|item| item.history().cloned()).collect();
            items
                .iter()
                .any(|item| item.history().is_some())
                .then_some(Extension::Histories(histories))
        };
        match &self.message {
            Message::Lookup(lookup) => lookup.onward.then_some(Extension::Onward),
            Message::Ring(_) => self.wall_clock.map(Extension::WallClock),
            Message::Own(OwnMessage::Broadcast(broadcast)) => histories(&broadcast.items),
            Message::Own(OwnMessage::Items { items, .. }) => histories(items),
            Message::Own(OwnMessage::Compared { seen, .. }) => seen.clone().map(Extension::Seen),
            Message::Own(OwnMessage::Compare { check, .. }) => check.clone().map(Extension::Check),
            Message::Reply { reply: Reply::Found { replica, .. }, .. } => {
                provenances(&mut std::iter::once(&replica.lease.provenance))
            }
            Message::Batch { updates, .. } => {
                provenances(&mut updates.iter().map(|update| &update.lease().provenance))
            }
            Message::Trace { steps, .. } | Message::Traced { steps, .. } => {
                let holdings = steps.iter().filter_map(|step| step.holding.as_ref());
                provenances(&mut holdings.map(|holding| &holding.provenance))
            }
            _ => None,
        }
    }

    fn extend(&mut self, extension: Extension) {
        match (extension, &mut self.message) {
            (Extension::WallClock(micros), _) => self.wall_clock = Some(micros),
            (Extension::Histories(all), Message::Own(OwnMessage::Broadcast(broadcast))) => {
                set_histories(Arc::make_mut(&mut broadcast.items), all)
            }
            (Extension::Histories(all), Message::Own(OwnMessage::Items { items, .. })) => {
                set_histories(items, all)
            }
            (Extension::Onward, Message::Lookup(lookup)) => lookup.onward = true,
            (Extension::Patience(patience), Message::Lookup(lookup)) => lookup.patience = patience,
            (Extension::Demands(all), Message::Batch { updates, .. }) => {
                for (update, demand) in Arc::make_mut(updates).iter_mut().zip(all) {
                    update.lease_mut().demand = demand;
                }
            }
            (
                Extension::Demands(all),
                Message::Reply { reply: Reply::Found { replica, .. }, .. },
            ) => {
                replica.lease.demand = all.first().copied().unwrap_or_default();
            }
            (Extension::Doubts(all), Message::Batch { updates, .. }) => {
                for (update, is_doubted) in Arc::make_mut(updates).iter_mut().zip(all) {
                    update.lease_mut().is_doubted = is_doubted;
                }
            }
            (
                Extension::Doubts(all),
                Message::Reply {
                    reply:
                        Reply::Found { replica, .. }
                        | Reply::Slow { stale: Some(replica) }
                        | Reply::Failed { stale: Some(replica), .. },
                    ..
                },
            ) => replica.lease.is_doubted = all.contains(&true),
            (Extension::Refresh(totals), Message::Summary { summary, .. }) => {
                Arc::make_mut(summary).refresh = Some(totals)
            }
            (Extension::Seen(theirs), Message::Own(OwnMessage::Compared { seen, .. })) => {
                *seen = Some(theirs)
            }
            (Extension::Check(theirs), Message::Own(OwnMessage::Compare { check, .. })) => {
                *check = Some(theirs)
            }
            (Extension::Provenances(distinct, places), message) => {
                let mut places = places.into_iter();
                let mut next = || distinct.get(places.next()? as usize)?.clone();
                match message {
                    Message::Reply { reply: Reply::Found { replica, .. }, .. } => {
                        replica.lease.provenance = next()
                    }
                    Message::Batch { updates, .. } => {
                        for update in Arc::make_mut(updates) {
                            update.lease_mut().provenance = next();
                        }
                    }
                    Message::Trace { steps, .. } | Message::Traced { steps, .. } => {
                        for holding in steps.iter_mut().filter_map(|step| step.holding.as_mut()) {
                            holding.provenance = next();
                        }
                    }
                    _ => {}
                }
            }
            _ => {}
        }
    }
}

fn provenances(copies: &mut dyn Iterator<Item = &Option<Arc<Provenance>>>) -> Option<Extension> {
    let mut distinct = Vec::new();
    let place = |provenance: &Option<Arc<Provenance>>| {
        distinct.iter().position(|known| known == provenance).unwrap_or_else(|| {
            distinct.push(provenance.clone());
            distinct.len() - 1
        }) as u32
    };
    let places = copies.map(place).collect();
    distinct.iter().any(Option::is_some).then_some(Extension::Provenances(distinct, places))
}

fn set_histories(items: &mut [Item], histories: Vec<Option<Arc<History>>>) {
    for (item, history) in items.iter_mut().zip(histories) {
        if let Item::Change(change) = item {
            change.history = history;
        }
    }
}
