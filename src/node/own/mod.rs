//! Own records and purges, which every node holds whatever their popularity.
//!
//! A command goes to the home of its zone or name, which turns it into items (`command`). A wave
//! carries them down the routing table and brings back who has them (`wave`). Whatever a node has
//! missed, it finds by comparing digests (`sync`); the content of zones follows (`download`).

mod command;
mod disk;
mod download;
mod purge;
mod reply;
mod sync;
mod wave;

use std::collections::BTreeMap;

use self::command::Commands;
use self::disk::Disk;
use self::download::Downloads;
use self::purge::Sweep;
use self::sync::Session;
use self::wave::Wave;
use super::transit::Shift;
use super::{ClientId, Node, Timer};
use crate::dns::{Key, Rcode, Scopes, suffixes};
use crate::ring::{Id, Peer};
use crate::time::Time;
use crate::wire::{EditResult, OwnMessage, Ticket};
use crate::zones::{Content, Imported, Item, Ledger, Merged, Rejection, SharedCatalog};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum OwnTimer {
    Command(Ticket),
    Held,
    Wave(Ticket),
    Session(Ticket),
    Download(Ticket),
    Sweep,
    Save,
}

#[derive(Default)]
pub(super) struct Own {
    pub ledger: Ledger,
    /// A forward rule may take names out of a zone.
    scopes: Scopes,
    commands: Commands,
    waves: BTreeMap<Ticket, Wave>,
    session: Option<Session>,
    /// Since it started, this node has once had all that some peer had.
    has_compared: bool,
    downloads: Downloads,
    disk: Disk,
    sweep: Sweep,
}

impl Own {
    pub fn is_idle(&self) -> bool {
        self.waves.is_empty() && self.commands.is_idle() && self.disk.is_idle()
    }
}

impl Node {
    /// Takes what an earlier run stored. It must come before any other event.
    pub fn restore(&mut self, ledger: Ledger) {
        self.versions.observe(ledger.latest_version());
        self.own.ledger = ledger;
    }

    pub fn set_scopes(&mut self, scopes: Scopes) {
        self.own.scopes = scopes;
    }

    pub fn catalog(&self) -> &SharedCatalog {
        self.own.ledger.catalog()
    }

    pub fn ledger(&self) -> &Ledger {
        &self.own.ledger
    }

    /// Offers the zones of this node's own files. Peers learn of new ones from the digest.
    pub fn load_zones<'a>(
        &mut self,
        now: Time,
        zones: impl IntoIterator<Item = &'a Content>,
    ) -> Vec<Imported> {
        self.set_time(now);
        let load = |content| {
            self.adopt(content, false, false).map_or_else(|verdict| verdict, |_| Imported::Replaced)
        };
        let verdicts: Vec<_> = zones.into_iter().map(load).collect();
        if verdicts.contains(&Imported::Replaced) {
            self.save();
            self.announce_digest();
        }
        verdicts
    }

    /// `zone import`. The order of editions needs no home to decide it, so the wave starts here.
    pub fn import_zone(&mut self, now: Time, client: ClientId, content: &Content, force: bool) {
        self.set_time(now);
        let (item, changed) = match self.adopt(content, true, force) {
            Ok(item) => (Some(item), 1),
            // An earlier attempt may have gone unconfirmed.
            Err(Imported::Unchanged) => (self.own.ledger.edition(&content.origin), 0),
            Err(verdict) => {
                let cause =
                    format!("zone {} with serial {}: {verdict}", content.origin, content.serial);
                return self.finish_edit(
                    command::Requester::Client(client),
                    Err(Rejection::new(Rcode::REFUSED, cause)),
                );
            }
        };
        let about = Id::of_name(content.origin.wire());
        self.start_wave(
            command::Requester::Client(client),
            about,
            item.into_iter().collect(),
            changed,
        );
    }

    fn adopt(
        &mut self,
        content: &Content,
        deliberate: bool,
        force: bool,
    ) -> Result<Item, Imported> {
        let version = self.next_version();
        let item = self.own.ledger.import(content, deliberate, force, version)?;
        self.own.ledger.stage_content(content);
        self.merge_items(std::slice::from_ref(&item));
        self.clear_stage();
        Ok(item)
    }

    /// The caller sees to saving.
    fn merge_items(&mut self, items: &[Item]) -> Vec<Merged> {
        items.iter().for_each(|item| self.versions.observe(item.version()));
        let (purges, now) = (self.own.ledger.purges().arrivals(), self.unix_micros());
        let merged = self.own.ledger.merge(items, now);
        if self.own.ledger.purges().arrivals() != purges {
            self.on_purge();
        }
        merged
    }

    /// Whether `key` is answered from own records, or will be once a zone has arrived.
    pub(super) fn is_own(&self, key: &Key) -> bool {
        let own =
            self.catalog().read().resolve(key.name_wire(), key.rtype(), false, &self.own.scopes);
        own.map_or_else(
            || suffixes(key.name_wire()).any(|zone| self.own.downloads.awaits(zone)),
            |own| own.sections.authoritative,
        )
    }

    pub(super) fn on_own(&mut self, from: Peer, message: OwnMessage, shift: Shift) {
        match message {
            OwnMessage::Command(command) => self.on_command(from, *command, shift),
            OwnMessage::Started { ticket } => self.on_started(from, ticket),
            OwnMessage::Done { ticket, result } => self.on_done(ticket, result),
            OwnMessage::Wave(front) => self.on_wave(from, front),
            OwnMessage::Echo { ticket, reach } => self.on_echo(from, ticket, *reach),
            OwnMessage::Digest(digest) => self.on_digest(from, digest),
            OwnMessage::Compare { ticket, spans } => self.on_compare(from, ticket, &spans),
            OwnMessage::Compared { ticket, comparisons } => self.on_compared(ticket, comparisons),
            OwnMessage::WantItems { ticket, ids } => self.on_want_items(from, ticket, &ids),
            OwnMessage::Items { ticket, items } => self.on_items(ticket, items),
            OwnMessage::WantChunks { ticket, ids } => self.on_want_chunks(from, ticket, &ids),
            OwnMessage::Chunks { ticket, chunks } => self.on_chunks(ticket, chunks),
        }
    }

    pub(super) fn on_own_timer(&mut self, timer: OwnTimer) {
        match timer {
            OwnTimer::Command(ticket) => self.on_command_timer(ticket),
            OwnTimer::Held => self.run_held_commands(),
            OwnTimer::Wave(ticket) => self.on_wave_timer(ticket),
            OwnTimer::Session(ticket) => self.on_session_timer(ticket),
            OwnTimer::Download(ticket) => self.on_download_timer(ticket),
            OwnTimer::Sweep => self.continue_sweep(),
            OwnTimer::Save => self.save(),
        }
    }

    /// Once a round.
    pub(super) fn tend_own(&mut self) {
        self.own.ledger.expire_purges(self.unix_micros());
        self.gossip_digest();
    }

    fn send_own(&mut self, to: Peer, message: OwnMessage) {
        self.send(to, super::Message::Own(message));
    }

    fn set_own_timer(&mut self, at: Time, timer: OwnTimer) {
        self.timers.set(at, Timer::Own(timer));
    }
}
