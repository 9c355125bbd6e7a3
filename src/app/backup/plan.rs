//! Comparing a folder with a ring, and making the one batch that removes the differences.

use std::collections::BTreeMap;
use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::mistakes::Mistakes;
use super::read::{Reader, without_mark};
use super::read_records::Records;
use super::shown::{Shown, show_list, show_setting};
use super::{Folder, List, RECORDS_FILE, RING_FILE, SECRETS_FILE, Setup};
use crate::app::config::is_no_zone_file;
use crate::app::config::ring::{changed_slots, write_settings};
use crate::core::config::{
    Batch, ConfigError, Definition, FloatingAddress, GroupRecords, Kind, Location, RingSetting,
    RingSettings, Rule, Token, UpdateKey, User,
};
use crate::core::policy::{Blocklist, Policy, Reading, Received, parse_received};
use crate::core::ring::Id;
use crate::core::zones::{Inventory, RecordDifference};

/// The ring as one node has it.
pub struct Ring<'a> {
    pub policy: &'a Policy,
    pub records: &'a Inventory,
    pub node: Id,
    pub unix_seconds: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Action {
    Add,
    Change,
    Delete,
}

// Programs rely on this JSON, so fields may be added but not changed.
/// One way in which the folder differs from the ring. It has no secrets.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Difference {
    pub action: Action,
    /// `setting`, `address`, `group`, `list`, `rule`, `group record`, `client name`, `pool`, `zone`, `record`, `token`,
    /// `user` or `key`.
    pub kind: String,
    pub name: String,
    pub before: Option<String>,
    pub after: Option<String>,
}

pub struct Plan {
    pub differences: Vec<Difference>,
    pub warnings: Vec<String>,
    pub batch: Batch,
    /// The folder has nothing in it that the ring could have, or not even a comment in `ring.toml`.
    pub is_empty: bool,
    /// Those of the warnings that are about records or files which have been passed over.
    pub oversights: Vec<String>,
    /// All of the ring's settings afterwards, if any change.
    pub settings: Option<RingSettings>,
    pub new_addresses: Vec<FloatingAddress>,
    /// The lists that will have no rules until they are downloaded.
    pub downloads: Vec<String>,
}

impl Difference {
    pub fn is_of_credential(&self) -> bool {
        [Token::NAME, User::NAME, UpdateKey::NAME].contains(&&*self.kind)
    }
}

impl fmt::Display for Difference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { action, kind, name, before, after } = self;
        let states = Vec::from_iter([before, after].into_iter().flatten().map(String::as_str));
        write!(f, "{} {kind} {name}: {}", ["+", "~", "-"][*action as usize], states.join(" -> "))
    }
}

/// `shown_as` is what messages call the folder. Settings that change are marked as forced if `force` is set.
pub fn plan(
    folder: &Folder,
    shown_as: &str,
    ring: &Ring,
    batch: Batch,
    prunes: bool,
    force: bool,
) -> Result<Plan, ConfigError> {
    let mut mistakes = Mistakes::new(shown_as);
    if !folder.0.contains_key(RING_FILE) {
        mistakes.add(
            RING_FILE,
            0,
            "there is no such file; `beehive export` writes a folder to start from",
        );
    }
    let reader = Reader::read(folder, ring.policy, prunes, &mut mistakes);
    let records = Records::read(folder, &mut mistakes);
    let is_used = |path: &str| {
        [RING_FILE, SECRETS_FILE, RECORDS_FILE].contains(&path)
            || reader.used.contains(path)
            || records.used.contains(path)
    };
    for path in folder
        .0
        .keys()
        .filter(|path| !is_used(path) && !is_no_zone_file(path.rsplit('/').next().unwrap_or(path)))
    {
        mistakes.pass_over(path, 0, "nothing names this file, so it is not read");
    }
    let Reader { setup, list_files, .. } = reader;
    let has_times = setup.rules.iter().any(|it| it.during.is_some())
        || setup.lists.iter().any(|it| it.definition.terms.during.is_some());
    if has_times
        && !setup.settings.contains_key("time-zone")
        && (prunes || !ring.policy.settings.contains_key("time-zone"))
    {
        mistakes.warn(
            RING_FILE,
            0,
            "it has schedules and no `time-zone`, so each node goes by that of its machine",
        );
    }
    let is_blank = folder.decoded(RING_FILE).is_some_and(|it| it.trim_ascii().is_empty());
    let is_empty = is_blank || (setup.is_empty() && records.is_empty());
    let lists = Vec::from_iter(setup.lists.iter().filter_map(|list| {
        let path = list_files.get(&list.definition.name).map_or("", String::as_str);
        ListChange::find(list, path, ring, &mut mistakes)
    }));
    let oversights = mistakes.oversights();
    let warnings = mistakes.finish().map_err(|cause| ConfigError::invalid("body", cause))?;

    let (differences, new_addresses, downloads) = Default::default();
    let plan = Plan {
        differences,
        warnings,
        batch,
        is_empty,
        oversights,
        settings: None,
        new_addresses,
        downloads,
    };
    let mut plan = plan.with_settings(&ring.policy.settings, &setup.settings, prunes, force)?;
    plan = plan.with_entries(ring.policy, &setup, prunes)?.with_lists(
        ring.policy,
        &setup,
        lists,
        prunes,
    )?;
    let restoration = ring.records.restore(records.zones, &records.loose, prunes).map_err(|origin| {
        ConfigError::conflict(format!(
            "{RECORDS_FILE} makes {origin} an alias, but the ring has a zone of that name; --prune deletes the zone"
        ))
    })?;
    for RecordDifference { is_zone, subject, before, after } in restoration.differences {
        plan.note(if is_zone { "zone" } else { "record" }, subject, before, after);
    }
    plan.batch = restoration.steps.into_iter().fold(plan.batch, Batch::restore);
    Ok(plan)
}

/// A list that the ring lacks, or has otherwise.
struct ListChange<'a> {
    definition: &'a Definition,
    /// `None` if it has no text, or keeps the one that it has.
    received: Option<Received>,
    before: Option<String>,
    after: String,
}

fn uploaded_text(list: &Blocklist) -> Option<String> {
    list.content
        .as_ref()
        .filter(|_| matches!(list.location, Location::File(_)))
        .map(|it| it.to_text())
}

impl<'a> ListChange<'a> {
    fn find(
        List { definition, text }: &'a List,
        path: &str,
        ring: &Ring,
        mistakes: &mut Mistakes,
    ) -> Option<Self> {
        let held =
            ring.policy.list(&definition.name).map(|it| (it.definition(), uploaded_text(it)));
        let held_text = held.as_ref().and_then(|(_, text)| text.as_deref()).map(str::as_bytes);
        let is_same_source = held.as_ref().is_some_and(|(it, _)| {
            (&it.location, it.is_allowlist) == (&definition.location, definition.is_allowlist)
        });
        let (mut received, mut written) = (None, None);
        if let Some(text) =
            text.as_ref().filter(|text| !is_same_source || held_text != Some(without_mark(text)))
        {
            let new = read_list(text, definition.is_allowlist, path, ring, mistakes)?;
            let rules = new.parsed.to_text().into_bytes();
            received = (!is_same_source || held_text != Some(&rules)).then_some(new);
            written = Some(rules);
        }
        let is_same = |(held, _): &(Definition, _)| {
            Definition { identity: None, ..held.clone() } == *definition
        };
        (received.is_some() || !held.as_ref().is_some_and(is_same)).then(|| Self {
            definition,
            received,
            before: held.as_ref().map(|(held, _)| show_list(held, held_text)),
            after: show_list(definition, text.as_ref().and(written.as_deref().or(held_text))),
        })
    }
}

fn read_list(
    text: &[u8],
    is_allowlist: bool,
    path: &str,
    ring: &Ring,
    mistakes: &mut Mistakes,
) -> Option<Received> {
    let parsed = parse_received(text.into(), Reading { may_be_cut: false, is_allowlist });
    let parsed = parsed.map_err(|cause| mistakes.add(path, 1, cause)).ok()?;
    for (skipped, sentence) in parsed.report.skipped.iter().zip(parsed.report.describe_skipped()) {
        mistakes.warn(path, skipped.examples.first().map_or(0, |it| it.line as usize), sentence);
    }
    if parsed.report.rules() == 0 {
        mistakes.add(path, 1, "it has no rules");
    }
    Some(Received {
        parsed,
        freshness: Default::default(),
        may_be_cut: false,
        read_by: ring.node,
        read_at: ring.unix_seconds,
    })
}

impl Plan {
    fn note(&mut self, kind: &str, name: String, before: Option<String>, after: Option<String>) {
        let action = match (&before, &after) {
            (None, _) => Action::Add,
            (_, None) => Action::Delete,
            _ => Action::Change,
        };
        self.differences.push(Difference { action, kind: kind.into(), name, before, after });
    }

    /// It tells whether two plans delete the same things.
    pub fn deletions_digest(&self) -> String {
        let deletions = self.differences.iter().filter(|it| it.action == Action::Delete);
        let names = String::from_iter(deletions.map(|it| format!("{} {}\n", it.kind, it.name)));
        format!("{:.16}", Id::of_name(names.as_bytes()))
    }

    fn with_settings(
        mut self,
        held: &RingSettings,
        wanted: &RingSettings,
        prunes: bool,
        force: bool,
    ) -> Result<Self, ConfigError> {
        let mut after = if prunes { RingSettings::new() } else { held.clone() };
        for (slot, setting) in wanted {
            let same = held
                .get(slot)
                .filter(|it| (&it.name, &it.values) == (&setting.name, &setting.values));
            after.insert(
                slot.clone(),
                same.cloned().unwrap_or(RingSetting { is_forced: force, ..setting.clone() }),
            );
        }
        for slot in changed_slots(held, &after) {
            let [before, new] = [held, &after].map(|it| it.get(&slot).map(show_setting));
            self.note(RingSetting::NAME, slot, before, new);
        }
        self.batch = write_settings(self.batch, held, &after)?;
        self.settings = (after != *held).then_some(after);
        Ok(self)
    }

    /// The folder has been checked for the groups that rules name, and those may be absent on purpose.
    fn with<'a, K: Shown + 'a>(
        mut self,
        held: impl Iterator<Item = &'a K>,
        wanted: impl Iterator<Item = &'a K>,
        prunes: bool,
    ) -> Result<Self, ConfigError> {
        let mut held = BTreeMap::from_iter(held.map(|it| (it.key(), it)));
        for entry in wanted {
            let before = held.remove(&entry.key());
            if before != Some(entry) {
                let (before, mut after) = (before.map(K::state), entry.state());
                after.extend(
                    (K::IS_SECRET && before.as_ref() == Some(&after))
                        .then_some(", with another secret"),
                );
                self.note(K::NAME, entry.name(), before, Some(after));
                self.batch = self.batch.put(entry)?;
                self.batch = if K::IS_SECRET || [Rule::NAME, GroupRecords::NAME].contains(&K::NAME)
                {
                    self.batch.unchecked()
                } else {
                    self.batch
                };
            }
        }
        let mut gone = Vec::from_iter(held.into_iter().filter(|_| prunes));
        gone.sort_by_cached_key(|(_, entry)| entry.name());
        for (key, entry) in gone {
            self.note(K::NAME, entry.name(), Some(entry.state()), None);
            self.batch = self.batch.delete(key);
        }
        Ok(self)
    }

    fn with_entries(
        mut self,
        policy: &Policy,
        setup: &Setup,
        prunes: bool,
    ) -> Result<Self, ConfigError> {
        let is_new =
            |new: &&FloatingAddress| policy.addresses.iter().all(|held| held.addr != new.addr);
        self.new_addresses = setup.addresses.iter().filter(is_new).cloned().collect();
        // An alias cannot stand beside other records, so those give way even without pruning.
        let wanted =
            BTreeMap::from_iter(setup.group_records.iter().map(|it| ((&it.group, &it.name), it)));
        let is_displaced = |it: &&GroupRecords| {
            wanted.get(&(&it.group, &it.name)).is_some_and(|new| new.clashes_with(it))
        };
        let (displaced, held_sets): (Vec<_>, Vec<_>) =
            policy.group_records.iter().map(|it| &**it).partition(is_displaced);
        let held_sets = held_sets.into_iter();
        let (held, listed) = (&policy.credentials, &setup.credentials);
        let prunes_credentials = prunes && listed.is_complete;
        self.with(policy.addresses.iter(), setup.addresses.iter(), prunes)?
            .with(policy.groups.iter(), setup.groups.iter(), prunes)?
            .with(Setup::labels_of(policy).iter(), setup.labels.iter(), prunes)?
            .with(policy.rules.iter().map(|it| &**it), setup.rules.iter(), prunes)?
            .with(held_sets, setup.group_records.iter(), prunes)?
            .with(displaced.into_iter(), [].into_iter(), true)?
            .with(policy.pools.iter().map(|it| &it.pool), setup.pools.iter(), prunes)?
            .with(held.tokens.iter(), listed.tokens.iter(), prunes_credentials)?
            .with(held.users.iter(), listed.users.iter(), prunes_credentials)?
            .with(held.keys.iter(), listed.keys.iter(), prunes_credentials)
    }

    fn with_lists(
        mut self,
        policy: &Policy,
        setup: &Setup,
        changes: Vec<ListChange>,
        prunes: bool,
    ) -> Result<Self, ConfigError> {
        for ListChange { definition: list, received, before, after } in changes {
            let has_rules = policy.content(&list.name).is_some_and(|it| {
                (&it.head.location, it.is_allowlist) == (&list.location, list.is_allowlist)
            });
            self.downloads.extend(
                (matches!(list.location, Location::Url(_))
                    && !has_rules
                    && !list.terms.is_disabled)
                    .then(|| list.name.clone()),
            );
            let after = if before.as_ref() == Some(&after) {
                format!("{after}, with another password")
            } else {
                after
            };
            self.note(Definition::NAME, list.name.clone(), before, Some(after));
            self.batch = policy.restore_list(self.batch, list, received.as_ref())?;
        }
        let goes = |held: &&Blocklist| {
            prunes
                && held.named_by.is_empty()
                && setup.lists.iter().all(|it| it.definition.name != held.name)
        };
        for list in policy.lists.iter().filter(goes) {
            let text = uploaded_text(list);
            self.note(
                Definition::NAME,
                list.name.clone(),
                Some(show_list(&list.definition(), text.as_deref().map(str::as_bytes))),
                None,
            );
            self.batch = policy.remove_list(self.batch, &list.name, |_| true)?;
        }
        Ok(self)
    }
}
