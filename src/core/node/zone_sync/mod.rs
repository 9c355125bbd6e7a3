//! Own records, purges and the configuration, which every node holds whatever their popularity.
//!
//! An edit is routed to the home of its zone or name (`command`), which catches up with its peers
//! (`catch_up`) and turns the edit into items. A batch is applied by the node that gets it
//! (`batches`). A broadcast carries the items down the routing table
//! and reports which nodes have them (`broadcast`). Nodes tell each other their digests (`gossip`). One that
//! has missed items, or lacks the zone or document that an item names, fetches those from a peer
//! (`pull`). The markers that deletes leave are dropped after a time (`collect`).
//!
//! This folder does not touch the cache. It reports new purges, and is told when they have been
//! applied to the cache.

mod batches;
mod broadcast;
mod catch_up;
mod collect;
mod command;
mod disk;
mod download;
mod gossip;
mod pull;
mod serve;
mod session;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use self::broadcast::OpenBroadcast;
use self::catch_up::CatchUp;
use self::collect::Collector;
use self::command::Commands;
use self::disk::Disk;
use self::pull::Pulls;
use super::clock_offset::ClockOffset;
use super::context::Context;
use super::timer::SyncTimer;
use crate::core::config::ConfigStore;
use crate::core::ring::Peer;
use crate::core::wire::{OwnMessage, Ticket, Trailer};
use crate::core::zones::{Item, Merged, OwnRecords, Seen};
use crate::dns::{Key, Scopes, suffixes};
use crate::util::time::Time;

#[derive(Default)]
pub struct ZoneSync {
    own_records: OwnRecords,
    config: ConfigStore,
    /// The forward rules are needed here because one may exclude names from a zone.
    scopes: Scopes,
    commands: Commands,
    broadcasts: BTreeMap<Ticket, OpenBroadcast>,
    pulls: Pulls,
    /// The earliest time at which the digest may next be sent to every contact.
    next_announcement: Time,
    catch_up: CatchUp,
    collector: Collector,
    disk: Disk,
    /// The number of purge markers that had arrived when [`Self::take_new_purges`] was last called.
    purges_reported: u64,
    /// The number of purge markers that an earlier run saved.
    purges_restored: u64,
    /// The number of purge markers that have been applied to the cache.
    purges_cleared: u64,
    /// The revision of the configuration from which the policy in force was compiled.
    policy_in_force: u64,
}

impl ZoneSync {
    /// Restores the own records that an earlier run saved. Call this before any other event.
    pub fn restore(&mut self, cx: &mut Context, own_records: OwnRecords) {
        self.purges_cleared = own_records.purges().read().arrivals();
        self.purges_reported = self.purges_cleared;
        self.purges_restored = self.purges_cleared;
        self.config = ConfigStore::restored(&own_records);
        self.own_records = own_records;
        self.save(cx);
    }

    pub fn is_idle(&self) -> bool {
        self.broadcasts.is_empty() && self.commands.is_idle() && self.disk.is_idle()
    }

    /// Returns whether purge markers have arrived since the last call.
    pub fn take_new_purges(&mut self) -> bool {
        let arrivals = self.own_records.purges().read().arrivals();
        std::mem::replace(&mut self.purges_reported, arrivals) != arrivals
    }

    /// Records how many purge markers have been applied to the cache. A purge is acknowledged only
    /// after it has been applied.
    pub fn note_purges_cleared(&mut self, count: u64) {
        self.purges_cleared = count;
    }

    /// A change to the policy is acknowledged only once it is in force.
    pub fn note_policy_in_force(&mut self, cx: &mut Context, revision: u64) {
        self.policy_in_force = revision;
        self.advance_broadcasts(cx);
    }

    pub fn set_scopes(&mut self, scopes: Scopes) {
        self.scopes = scopes;
    }

    pub fn scopes(&self) -> &Scopes {
        &self.scopes
    }

    pub fn own_records(&self) -> &OwnRecords {
        &self.own_records
    }

    pub fn config(&self) -> &ConfigStore {
        &self.config
    }

    /// Merges `items` into the own records in memory. The caller is responsible for saving them.
    fn merge_items(
        &mut self,
        cx: &mut Context,
        items: &[Item],
        theirs: &Seen,
        unix_micros: u64,
    ) -> Merged {
        let merged = self.config.merge(&mut self.own_records, items, theirs, unix_micros);
        self.catch_up.note_own_digests(&self.own_records);
        self.settle(cx);
        merged
    }

    /// Whether `key` is answered from own records, or will be once a zone has arrived.
    pub fn answers_for(&self, key: &Key) -> bool {
        let own = self.own_records.catalog().read().resolve(
            key.name_wire(),
            key.rtype(),
            false,
            &self.scopes,
        );
        own.map_or_else(
            || suffixes(key.name_wire()).any(|zone| self.pulls.awaits_zone(zone)),
            |own| own.sections.authoritative,
        )
    }

    pub fn handle(
        &mut self,
        cx: &mut Context,
        from: Peer,
        message: OwnMessage,
        trailer: Trailer,
        offset: ClockOffset,
    ) {
        match message {
            OwnMessage::Command(command) => self.on_command(cx, from, *command, trailer.by, offset),
            OwnMessage::Started { ticket } => self.on_started(from, ticket),
            OwnMessage::Done { ticket, result } => self.on_done(cx, from, ticket, result),
            OwnMessage::Broadcast(message) => {
                self.on_broadcast(cx, from, message, trailer.must_pull)
            }
            OwnMessage::BroadcastAck { ticket, reach } => {
                self.on_broadcast_ack(cx, from, ticket, *reach, trailer.is_saving)
            }
            OwnMessage::Digest(digest) => self.on_digest(cx, from, digest),
            OwnMessage::Compare { ticket, check: Some(check), .. } => {
                self.on_check(cx, from, ticket, check)
            }
            OwnMessage::Checked { ticket, digest } => self.on_checked(cx, from, ticket, digest),
            OwnMessage::Compare { ticket, spans, .. } => self.on_compare(cx, from, ticket, &spans),
            OwnMessage::WantItems { ticket, ids } => self.on_want_items(cx, from, ticket, &ids),
            OwnMessage::WantChunks { ticket, ids } => self.on_want_chunks(cx, from, ticket, &ids),
            OwnMessage::Compared { ticket, .. }
            | OwnMessage::Items { ticket, .. }
            | OwnMessage::Chunks { ticket, .. } => {
                self.on_pull_reply(cx, from, ticket, message, trailer)
            }
        }
        self.run_held_commands(cx);
    }

    pub fn on_timer(&mut self, cx: &mut Context, timer: SyncTimer) {
        match timer {
            SyncTimer::Command(ticket) => self.on_command_timer(cx, ticket),
            SyncTimer::Held => {}
            SyncTimer::CatchUp => self.advance_attempts(cx),
            SyncTimer::Collect => self.on_collect_timer(cx),
            SyncTimer::Broadcast(ticket) => self.on_broadcast_timer(cx, ticket),
            SyncTimer::Pull(ticket) => self.on_pull_timer(cx, ticket),
            SyncTimer::Announce => self.announce_digest(cx),
            SyncTimer::Save => self.save(cx),
        }
        self.run_held_commands(cx);
    }

    /// Called once a round, to drop old markers and send the digest to peers.
    pub fn tend(&mut self, cx: &mut Context) {
        // Saved markers are left out, or a machine that boots with an unset clock would repeat every
        // purge at each start.
        if cx.wall_clock.take_leap() {
            self.own_records.renew_purges(self.purges_restored, cx.write_time());
        }
        // A purge marker must not go before the cache has been cleared of what it covers.
        if self.purges_cleared == self.own_records.purges().read().arrivals() {
            self.own_records.expire_purges(cx.unix_micros());
        }
        if self.pulls.is_idle() && !self.collector.has_absences() {
            let raised = self.own_records.purges().read().raised_above_marks();
            if !raised.is_empty() {
                self.merge_items(
                    cx,
                    &Vec::from_iter(raised.into_iter().map(Item::Purge)),
                    Seen::NOTHING,
                    0,
                );
            }
            self.config.review_records(&self.own_records);
            self.config.expire_changes(&mut self.own_records, cx.now, cx.unix_micros());
            // A save that has failed is retried by its own timer.
            if self.disk_fault(cx).is_none() { self.save(cx) } else { self.settle(cx) }
        }
        self.clear_stage(cx);
        self.own_records.age_retired_chunks();
        self.collect_if_due(cx);
        self.gossip_digest(cx);
    }
}
