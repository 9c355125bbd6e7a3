//! Telling operators when one write has had to give way to another that did not know of it.
//!
//! That happens when writes cross, and above all when two rings join. A node that sees it stores a
//! [`Notice`]. Every node then logs that once, and shows it in its status for a day.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use serde::Serialize;

use super::documents::by_position;
use super::kind::View;
use super::kinds::kind_named;
use super::untangle::are_different_lists;
use super::{Kind, Notice, ZoneFile, zones};
use crate::core::replication::Version;
use crate::core::zones::text::format_data;
use crate::core::zones::{
    Entry, EntryKey, Item, ItemId, Label, OwnRecords, Value, WriteId, ZoneVersion, fingerprint,
};
use crate::dns::Name;
use crate::util::tagged;
use crate::util::time::{format_time, micros};
use crate::util::values::format_some;

const LIFETIME: Duration = Duration::from_secs(86_400);
const MAX_TEXT: usize = 1_000;

#[derive(Default)]
pub(super) struct Conflicts {
    /// By subject, those that have yet to be stored.
    found: BTreeMap<u64, Notice>,
    /// The subjects of the stored notices that this node has logged.
    logged: BTreeSet<u64>,
    news: Vec<String>,
    /// The second are the newer.
    suspects: [BTreeSet<Suspect>; 2],
}

/// A place where records may have had to give way.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Suspect {
    Records(ItemId),
    DeletedZone(Name),
}

/// Says what a value is, and who wrote it, where and when.
pub(super) fn signed(key: &EntryKey, value: &Value) -> String {
    let kind = kind_named(&key.kind).filter(|_| !value.is_secret);
    let what = kind.and_then(|kind| (kind.describe)(value));
    let what = what.unwrap_or_else(|| format!("an entry of the kind `{}`", key.kind));
    let time = format_time(value.time.unix_micros() / 1_000_000);
    match value.is_derived {
        true => format!("{what} (written at {time})"),
        false => format!("{what} (written by {} on {} at {time})", value.who, value.node),
    }
}

/// Says what an item is about, unless it is nothing that an operator would miss.
pub fn describe_item(item: &Item) -> Option<String> {
    match item {
        _ if item.is_mirror() => None,
        Item::Change(change) => Some(format!("{} {}", change.name, change.rtype)),
        Item::ZoneVersion(version) => Some(format!("the zone {}", version.origin)),
        Item::Entry(entry) if *entry.key.kind != *ZoneFile::NAME => {
            let kind =
                kind_named(&entry.key.kind).filter(|kind| !kind.is_automatic && !kind.is_secret);
            (kind?.describe)(entry.in_force()?)
        }
        Item::Entry(_) | Item::Steps(_) | Item::Purge(_) => None,
    }
}

pub(super) fn has_given_way(key: &EntryKey, loser: &Value, winner: &Value) -> String {
    format!("{} has given way to {}", signed(key, loser), signed(key, winner))
}

/// Whether anything is lost because `winner` is in force and `loser` is not.
pub(super) fn displaces(own: &OwnRecords, key: &EntryKey, winner: &Value, loser: &Value) -> bool {
    let content = |value: &Value| Some(own.document(value.content?)?.body_prints());
    (winner.body() != loser.body() || content(winner) != content(loser))
        && !are_different_lists(key, winner, loser)
}

fn is_recent(value: &Value, unix_micros: u64) -> bool {
    value.time.unix_micros().abs_diff(unix_micros) < micros(LIFETIME)
}

/// The notices of the last day that no later write has settled, the latest first.
pub fn recent_notices(own: &OwnRecords, unix_micros: u64) -> Vec<String> {
    let values = View::of(own.entries()).entries(Notice::NAME).filter_map(Entry::in_force);
    let mut values = Vec::from_iter(values.filter(|value| is_recent(value, unix_micros)));
    values.sort_by_key(|value| std::cmp::Reverse(value.time));
    let is_held =
        |(key, id): &(EntryKey, WriteId)| own.entries().get(key).is_some_and(|it| it.has(*id));
    let notices = values.into_iter().filter_map(Notice::read);
    notices.filter(|it| it.while_held.as_ref().is_none_or(is_held)).map(|it| it.text).collect()
}

impl Conflicts {
    pub fn report(
        &mut self,
        subject: &impl Serialize,
        mut text: String,
        while_held: Option<(EntryKey, WriteId)>,
    ) {
        let subject = fingerprint(&by_position(subject));
        text.truncate(text.floor_char_boundary(MAX_TEXT));
        self.found.insert(subject, Notice { subject, text, while_held });
    }

    pub fn look_at_entry(&mut self, own: &OwnRecords, entry: &Entry) {
        let key = &entry.key;
        let is_zone = *key.kind == *ZoneFile::NAME;
        let winner = match is_zone {
            true => zones::best_file(entry).map(|(_, value)| value),
            false => entry.in_force(),
        };
        // A node that knows the kind can say more.
        let is_told = kind_named(&key.kind).is_some_and(|kind| !kind.is_automatic);
        let Some(winner) =
            winner.filter(|it| is_told || (it.is_secret && kind_named(&key.kind).is_none()))
        else {
            return;
        };
        let has_lost = |value: &&Value| match is_zone {
            true => value.content != winner.content,
            false => displaces(own, key, winner, value),
        };
        for loser in entry.values().iter().filter(has_lost) {
            let text = has_given_way(key, loser, winner);
            self.report(&(key, loser.id), text, Some((key.clone(), winner.id)));
        }
    }

    /// Called before `incoming` is merged, with all that comes together with it.
    pub fn look_for_lost_deletion(&mut self, own: &OwnRecords, incoming: &Entry, items: &[Item]) {
        let (key, held) = (&incoming.key, own.entry(&incoming.key));
        let (deleted, kept) =
            if incoming.values().is_empty() { (incoming, &held) } else { (&held, incoming) };
        let stays = kept.in_force().filter(|value| !deleted.has_seen(value.id));
        let is_told = kind_named(&key.kind).is_some_and(|kind| !kind.is_automatic);
        let Some(value) = stays.filter(|_| is_told && deleted.values().is_empty()) else { return };
        let Some(ZoneFile { version: file }) =
            ZoneFile::read(value).filter(|_| *key.kind == *ZoneFile::NAME)
        else {
            if deleted.has_parted_from(kept) {
                let text = format!("a deletion has given way to {}", signed(key, value));
                self.report(&(key, value.id, "deletion"), text, Some((key.clone(), value.id)));
            }
            return;
        };
        let sent = items.iter().filter_map(|item| match item {
            Item::ZoneVersion(version) if version.origin == file.origin => Some(version.clone()),
            _ => None,
        });
        let is_unseen = |it: &ZoneVersion| {
            deleted.has_seen(zones::id_of(it)) && !kept.has_seen(zones::id_of(it))
        };
        let mut versions = own.zone_version(&file.origin).into_iter().chain(sent);
        if let Some(deletion) = versions.find(|it| it.root.is_none() && is_unseen(it)) {
            self.report_kept_zone(&deletion, &file, value.id);
        }
    }

    /// `id` is that of the file's value.
    pub fn report_kept_zone(&mut self, deletion: &ZoneVersion, file: &ZoneVersion, id: WriteId) {
        let text = format!(
            "the deletion of the zone {} has given way to a file with serial {} that it had not seen",
            file.origin, file.rank.serial
        );
        let key = ZoneFile::key_for(&file.origin);
        self.report(&(&key, zones::id_of(deletion)), text, Some((key.clone(), id)));
    }

    pub fn report_superseded(&mut self, own: &OwnRecords, id: ItemId) {
        let Some((name, rtype, records)) = own.written_records(id) else { return };
        let what = match format_some(records.iter().map(|it| format_data(rtype, &it.data))) {
            Some(data) => format!("{name} {rtype} {data}"),
            None => format!("the deletion of {name} {rtype}"),
        };
        let text = format!("{what} has given way to a file for its zone that had not seen it");
        self.report(&own.item(id).map(|item| item.fingerprint()), text, None);
    }

    pub fn suspect(&mut self, suspect: Suspect) {
        self.suspects[1].insert(suspect);
    }

    /// Looks at what was suspected before the last call.
    pub fn review_suspects(&mut self, own: &OwnRecords) {
        let due = std::mem::take(&mut self.suspects[0]);
        self.suspects.swap(0, 1);
        for suspect in due {
            match suspect {
                Suspect::Records(id) => self.look_at_records(own, id),
                Suspect::DeletedZone(origin) => {
                    let Some(deletion) = own.deletion_with_unseen_changes(&origin) else {
                        continue;
                    };
                    let time = format_time(deletion.loaded.unix_micros() / 1_000_000);
                    let text = format!(
                        "the zone {origin} was deleted at {time}, and changes to its records that the \
                         deletion had not seen have gone with it"
                    );
                    self.report(&(origin, deletion.loaded), text, None);
                }
            }
        }
    }

    fn look_at_records(&mut self, own: &OwnRecords, id: ItemId) {
        let hidden = own.hidden_records(id);
        let Some((time, first)) = hidden.iter().max_by_key(|(time, _)| *time) else { return };
        let shown = hidden
            .iter()
            .map(|(_, it)| format!("{} {}", it.rtype, format_data(it.rtype, &it.data)));
        let (name, shown) = (&first.name, format_some(shown).unwrap_or_default());
        let text = format!("{name} {shown} has given way to another write to that name");
        self.report(&(name, first.rtype, time), text, None);
    }

    /// Stores the notices that the ring does not have yet, and returns whether any had been found.
    /// Beyond the limit, they are only logged.
    pub fn store_notices(&mut self, own: &mut OwnRecords, now: Version) -> bool {
        if self.found.is_empty() {
            return false;
        }
        let held = Vec::from_iter(View::of(own.entries()).entries(Notice::NAME).cloned());
        let mut room = Notice::LIMIT;
        for mut entry in held {
            entry.retain(|value| is_recent(value, now.unix_micros()));
            room = room.saturating_sub(entry.values().len());
            own.store_entry(entry);
        }
        for notice in std::mem::take(&mut self.found).into_values() {
            let mut entry = own.entry(&notice.key());
            if entry.is_new() && room == 0 {
                self.news.push(notice.text);
            } else if entry.is_new() {
                let label = Label::derived(WriteId::of_subject(Notice::NAME.as_bytes(), 1), now);
                entry.add(Value::new(label, &tagged::encode(&notice)));
                own.store_entry(entry);
                room -= 1;
            }
        }
        true
    }

    pub fn follow_notice(&mut self, own: &OwnRecords, key: &EntryKey, now: Version) {
        let value = own.entries().get(key).and_then(|entry| entry.in_force());
        match value.filter(|value| is_recent(value, now.unix_micros())).and_then(Notice::read) {
            Some(notice) if self.logged.insert(key.hash) => self.news.push(notice.text),
            Some(_) => {}
            None => _ = self.logged.remove(&key.hash),
        }
    }

    /// Counts the stored notices as logged, as they were by the run that stored them.
    pub fn skip_stored(&mut self, own: &OwnRecords) {
        self.logged.extend(View::of(own.entries()).entries(Notice::NAME).map(|it| it.key.hash));
    }

    pub fn take_news(&mut self) -> Vec<String> {
        std::mem::take(&mut self.news)
    }
}
