//! Applying batches of changes to the configuration. Entries and zone versions can be merged in any
//! order, so a batch needs no home, and its broadcast starts on the node that gets it.

use super::ZoneSync;
use super::command::{Requester, Work};
use crate::core::config::{Applied, Author, Batch, ConfigError};
use crate::core::node::context::Context;
use crate::core::node::{Action, BatchResult, ClientId};
use crate::core::zones::{Content, Imported, WriteKind};

pub(super) const BEHIND: &str =
    "the node could not catch up with its peers in time; nothing was changed";

impl ZoneSync {
    pub fn apply(&mut self, cx: &mut Context, client: Option<ClientId>, batch: Batch) {
        if batch.is_automatic() {
            return self.execute_batch(cx, client, &batch, false);
        }
        self.hold(cx, Work::Batch { client, batch, stalls: 0 });
        self.run_held_commands(cx);
    }

    pub(super) fn execute_batch(
        &mut self,
        cx: &mut Context,
        client: Option<ClientId>,
        batch: &Batch,
        is_behind: bool,
    ) {
        match self.write_batch(cx, batch, is_behind) {
            // What it was to delete may not have arrived yet.
            Ok(applied) if is_behind && (applied.is_repeat || applied.written.items.is_empty()) => {
                finish_batch(cx, client, Err(ConfigError::unavailable(BEHIND)))
            }
            Ok(Applied { written, is_repeat }) => {
                self.settle(cx);
                self.start_broadcast(
                    cx,
                    Requester::Batch { client, is_automatic: batch.is_automatic() },
                    batch.about(),
                    written,
                    is_repeat,
                )
            }
            Err(error) => finish_batch(cx, client, Err(error)),
        }
        self.clear_stage(cx);
    }

    fn write_batch(
        &mut self,
        cx: &mut Context,
        batch: &Batch,
        is_behind: bool,
    ) -> Result<Applied, ConfigError> {
        let kind = if batch.may_write_records() { WriteKind::Batch } else { WriteKind::Command };
        let writer = self.next_writer(cx, kind, is_behind);
        self.config.apply(&mut self.own_records, batch, Author { writer, node: &cx.name })
    }

    /// Loads the zones from this node's own zone files. Peers learn of new versions from the digest.
    pub fn load_zones<'a>(
        &mut self,
        cx: &mut Context,
        zones: impl IntoIterator<Item = &'a Content>,
    ) -> Vec<Imported> {
        let load =
            |zone| self.config.load_zone(&mut self.own_records, zone, &cx.name, cx.write_time());
        let verdicts: Vec<_> = zones.into_iter().map(load).collect();
        self.save(cx);
        if verdicts.contains(&Imported::Replaced) {
            self.clear_stage(cx);
            self.announce_digest(cx);
        }
        verdicts
    }

    /// Has the store follow up what has changed. Peers learn of any repair from the digest.
    pub(super) fn settle(&mut self, cx: &mut Context) {
        loop {
            for notice in self.config.settle(&mut self.own_records, cx.write_time()) {
                cx.emit(Action::GaveWay(notice));
            }
            self.config.take_new_changes().into_iter().for_each(|it| cx.emit(Action::Changed(it)));
            let Some(repair) = self.config.take_repair(&self.own_records) else { return };
            if self.write_batch(cx, &repair, false).is_err() {
                return;
            }
        }
    }
}

pub(super) fn finish_batch(cx: &mut Context, client: Option<ClientId>, result: BatchResult) {
    if let Some(client) = client {
        cx.emit(Action::Applied { client, result });
    }
}
