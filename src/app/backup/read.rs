//! Reading `ring.toml` and the files that it names. Every mistake is noted, and reading goes on.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::fields::{Fields, Text, TomlFile};
use super::mistakes::Mistakes;
use super::write::MARK;
use super::{Folder, List, RING_FILE, SECRETS_FILE, Setup};
use crate::app::config::ring::{Key, check_together, is_masked, unmask};
use crate::core::config::{
    ConfigError, Definition, Device, DeviceLabel, FloatingAddress, Group, GroupMember,
    GroupRecords, Kind, Location, MAX_PATTERNS, Reach, Rule, Ruling, Schedule, SetPool, check_name,
    mask_query, parse_url,
};
use crate::core::policy::Policy;
use crate::core::pools::parse_member;
use crate::core::zones::{EntryKey, text};
use crate::dns::{Name, Type};
use crate::util::text::{decode, mark_strays};

const NO_SECRET: &str = "is masked, and neither secrets.toml nor the ring has it in full; write it out, or export again with --secrets";

pub(super) struct Reader<'a> {
    folder: &'a Folder,
    policy: &'a Policy,
    /// The ring's groups and settings stay only if it is not pruned.
    prunes: bool,
    pub setup: Setup,
    /// The line of each entry.
    lines: BTreeMap<EntryKey, usize>,
    counts: BTreeMap<&'static str, usize>,
    /// Even those with a mistake, so that what names them is not reported too.
    group_names: BTreeSet<String>,
    /// The file of each uploaded list.
    pub list_files: BTreeMap<String, String>,
    /// Every file that `ring.toml` names.
    pub used: BTreeSet<String>,
    secret_servers: Vec<String>,
    /// By the name of each list, and by that of each pool after `pool:`.
    secret_lists: BTreeMap<String, String>,
    /// The ring's secrets outrank those of `secrets.toml`, which may be from an earlier export.
    keeps_secrets: bool,
    /// The rules that are patterns, with those that the ring keeps.
    patterns: BTreeSet<EntryKey>,
    /// The line of each name of a client, in lower case.
    labels: BTreeMap<String, usize>,
    /// For each group and name that has records, whether they are an alias.
    aliases: BTreeMap<(String, Name), bool>,
}

fn parse_time(text: &str) -> Result<Duration, &'static str> {
    humantime::parse_duration(text).map_err(|_| "expected a time with its unit, such as 30s or 12h")
}

impl Folder {
    /// A file's content as UTF-8 with plain line ends, however it was saved.
    pub(super) fn decoded(&self, path: &str) -> Option<Vec<u8>> {
        self.0.get(path).cloned().map(decode)
    }

    fn read_toml(&self, path: &str, mistakes: &mut Mistakes, read: impl FnOnce(&mut Fields)) {
        let Some(text) = self.decoded(path).map(|bytes| mark_strays(&bytes)) else { return };
        let file = TomlFile::new(path, &text);
        if let Some(table) = file.parse() {
            let mut fields = file.fields(&table, 1);
            read(&mut fields);
            fields.finish();
        }
        file.report(mistakes);
    }
}

/// A file's text without the first line that an export gives it.
pub(super) fn without_mark(text: &[u8]) -> &[u8] {
    let is_marked = text.get(2..).is_some_and(|rest| rest.starts_with(MARK.as_bytes()));
    let end = text.iter().position(|byte| *byte == b'\n').filter(|_| is_marked);
    end.map_or(text, |end| &text[end + 1..])
}

impl<'a> Reader<'a> {
    pub fn read(
        folder: &'a Folder,
        policy: &'a Policy,
        prunes: bool,
        mistakes: &mut Mistakes,
    ) -> Self {
        let (setup, lines, counts, group_names, list_files, used, secret_servers, secret_lists) =
            Default::default();
        let mut reader = Self {
            folder,
            policy,
            prunes,
            setup,
            lines,
            counts,
            group_names,
            list_files,
            used,
            secret_servers,
            secret_lists,
            keeps_secrets: false,
            patterns: policy
                .rules
                .iter()
                .filter(|it| !prunes && matches!(it.reach, Reach::Pattern(_)))
                .map(|it| it.key())
                .collect(),
            labels: BTreeMap::new(),
            aliases: BTreeMap::new(),
        };
        folder.read_toml(SECRETS_FILE, mistakes, |top| reader.secrets(top));
        folder.read_toml(RING_FILE, mistakes, |top| {
            reader.keeps_secrets = top.switch("keep-secrets");
            top.tables("settings", |fields| reader.settings(fields));
            top.tables("address", |fields| _ = reader.address(fields));
            top.tables("group", |fields| _ = reader.group(fields));
            top.tables("list", |fields| _ = reader.list(fields));
            top.tables("rule", |fields| _ = reader.rule(fields));
            top.tables("record", |fields| _ = reader.record(fields));
            top.tables("client", |fields| _ = reader.client(fields));
            top.tables("pool", |fields| _ = reader.pool(fields));
        });
        // The file is from an earlier export, and could bring back a credential that has been deleted since.
        if reader.keeps_secrets && std::mem::take(&mut reader.setup.credentials).count() > 0 {
            let cause =
                "its tokens, users and keys are not applied, since ring.toml has `keep-secrets`";
            mistakes.warn(SECRETS_FILE, 0, cause);
        }
        reader
    }

    fn secrets(&mut self, top: &mut Fields) {
        self.secret_servers = top.texts("servers").into_iter().map(|it| it.text).collect();
        top.tables("urls", |lists| {
            let urls = lists
                .keys()
                .into_iter()
                .filter_map(|name| Some((name.into(), lists.text(name)?.text)));
            self.secret_lists.extend(urls);
        });
        self.credentials(top);
    }

    /// The path within the folder, and the content, of a file that `ring.toml` names.
    fn file(&mut self, fields: &Fields, Text { text, line }: &Text) -> Option<(String, Vec<u8>)> {
        let path = text.trim().replace('\\', "/").trim_start_matches("./").to_owned();
        let missing = || format!("there is no file `{text}` in this folder's lists/ or files/");
        let content = fields.accept(*line, self.folder.decoded(&path).ok_or_else(missing))?;
        self.used.insert(path.clone());
        Some((path, content))
    }

    /// Returns the entry if it is valid, and neither given twice nor one too many.
    pub(super) fn admit<K: Kind>(
        &mut self,
        fields: &Fields,
        entry: Result<K, ConfigError>,
    ) -> Option<K> {
        let entry = entry.and_then(|entry| entry.validate().map(|()| entry)).map_err(|error| {
            let key = error
                .field
                .unwrap_or_default()
                .replace('_', "-")
                .replace("-seconds", "")
                .replace("networks", "members");
            fields.fault(fields.line_of(&key), error);
        });
        let entry = entry.ok()?;
        if let Some(line) = self.lines.insert(entry.key(), fields.line) {
            fields.fault(
                fields.line,
                format!("{} repeats or contradicts the one at line {line}", entry.describe()),
            );
        }
        let count = self.counts.entry(K::NAME).and_modify(|count| *count += 1).or_insert(1);
        if *count == K::LIMIT + 1 {
            let limit = crate::util::values::format_count(K::LIMIT, K::NAME);
            fields.fault(
                fields.line,
                format!("the ring can have {limit}, which is the limit; {}", K::AT_LIMIT),
            );
        }
        fields.is_sound().then_some(entry)
    }

    fn settings(&mut self, fields: &mut Fields) {
        for name in fields.keys() {
            self.setting(fields, name);
        }
        let mut all = if self.prunes { Default::default() } else { self.policy.settings.clone() };
        all.extend(self.setup.settings.clone());
        fields.accept(fields.line, check_together(&all));
    }

    fn setting<'f>(&mut self, fields: &mut Fields<'f>, name: &'f str) -> Option<()> {
        let (line, texts) = (fields.line_of(name), fields.texts(name));
        let key = fields.accept(line, Key::named(name))?;
        let mut value = |text: &Text| {
            if key.is_file {
                return Some(mark_strays(without_mark(&self.file(fields, text)?.1)));
            } else if !is_masked(&text.text) {
                return Some(text.text.clone());
            }
            let known = self
                .secret_servers
                .iter()
                .chain(self.policy.settings.values().flat_map(|it| &it.values));
            fields.accept(
                text.line,
                unmask(&text.text, known).ok_or_else(|| format!("`{}` {NO_SECRET}", text.text)),
            )
        };
        let values =
            Vec::from_iter(texts.iter().map(&mut value)).into_iter().collect::<Option<Vec<_>>>()?;
        let setting = key.setting(&values).map_err(|cause| {
            let is_meant = |it: &&Text| cause.contains(&format!("`{}`", it.text.trim()));
            fields.fault(texts.iter().find(is_meant).map_or(line, |it| it.line), cause);
        });
        let (slot, setting) = setting.ok().filter(|it| !it.is_idle())?.in_slot();
        let other = self.setup.settings.insert(slot, setting)?;
        fields.fault(line, format!("`{name}` cannot stand beside `{}`", other.name));
        None
    }

    fn address(&mut self, fields: &mut Fields) -> Option<()> {
        let (addr, interface) =
            (fields.required("address"), fields.text("interface").map(|it| it.text));
        let address = FloatingAddress::parse_addr(&addr?.text)
            .map(|addr| FloatingAddress { addr, interface });
        let address = self.admit(fields, address)?;
        self.setup.addresses.push(address);
        Some(())
    }

    fn group(&mut self, fields: &mut Fields) -> Option<()> {
        fields.require("members");
        let (name, members) = (fields.required("name"), fields.texts("members"));
        let [has_safe_search, is_deleted] =
            ["safe-search", "deleted"].map(|key| fields.switch(key));
        let Text { text: name, line } = name?;
        self.group_names.insert(name.clone());
        let members = each(fields, members, str::parse::<GroupMember>)?;
        if is_deleted && (has_safe_search || !members.is_empty()) {
            let cause = "a deleted group has no members and no safe search; take `deleted` out to make it again";
            return fields.accept(fields.line_of("deleted"), Err(cause));
        } else if is_deleted {
            return fields.accept(line, check_name(&name));
        }
        let group = self.admit(
            fields,
            Group::parse(name, &members).map(|it| Group { has_safe_search, ..it }),
        )?;
        self.setup.groups.push(group);
        Some(())
    }

    fn client(&mut self, fields: &mut Fields) -> Option<()> {
        let (id, name) = (fields.required("id"), fields.required("name"));
        let Text { text, line } = id?;
        let (device, Text { text: label, line }) =
            (fields.accept(line, text.parse::<Device>())?, name?);
        if let Some(other) = self.labels.insert(label.trim().to_lowercase(), line) {
            fields.fault(line, format!("the client at line {other} has that name already"));
        }
        let label = self.admit(fields, Ok(DeviceLabel { device, label: label.trim().into() }))?;
        self.setup.labels.push(label);
        Some(())
    }

    fn check_group(&self, fields: &Fields, Text { text: name, line }: &Text) {
        if !self.group_names.contains(name) && (self.prunes || self.policy.group(name).is_none()) {
            fields.fault(*line, format!("there is no [[group]] with the name `{name}`"));
        }
    }

    fn url(&self, fields: &Fields, list: &str, Text { text, line }: &Text) -> Option<Location> {
        let location = Location::Url(fields.accept(*line, parse_url(text))?.into());
        if !location.has_password() || location.to_string() != location.text() {
            return Some(location);
        }
        let held = self.policy.list(list).into_iter().chain(&self.policy.lists);
        let masked = |url: &str| Location::Url(url.into()).to_string();
        let url =
            self.unmask(location.text(), list, held.map(|it| it.location.text().into()), masked);
        fields.accept(*line, url).map(Location::Url)
    }

    /// The URL that `shown` stands for: the one that `secrets.toml` has under `key`, or one that the ring `held`.
    fn unmask(
        &self,
        shown: &str,
        key: &str,
        mut held: impl Iterator<Item = String>,
        masked: impl Fn(&str) -> String,
    ) -> Result<String, String> {
        let filed = self.secret_lists.get(key).cloned().filter(|url| masked(url) == shown);
        let held = held.find(|url| masked(url) == shown);
        let url = if self.keeps_secrets { held.or(filed) } else { filed.or(held) };
        url.ok_or_else(|| format!("`{shown}` {NO_SECRET}"))
    }

    fn list(&mut self, fields: &mut Fields) -> Option<()> {
        let (name, url, file) = (fields.required("name"), fields.text("url"), fields.text("file"));
        let (source, groups) = (fields.text("uploaded-from"), fields.texts("groups"));
        let (is_allowlist, interval) =
            (fields.switch("allowlist"), fields.parsed("interval", parse_time));
        let (except, during) =
            (fields.texts("except-groups"), fields.parsed("during", str::parse::<Schedule>));
        let is_disabled = fields.switch("disabled");
        groups.iter().chain(&except).for_each(|group| self.check_group(fields, group));
        let Text { text: name, line } = name?;
        let held = self.policy.list(&name);
        if let Some(node) = held.and_then(|it| it.named_by.first()) {
            fields.fault(
                line,
                format!("the list {name} is in the settings of {node}; choose another name"),
            );
        }
        let (location, text) = match (url, file, source) {
            (Some(url), None, None) => (self.url(fields, &name, &url)?, None),
            (None, Some(file), source) => {
                let (path, text) = self.file(fields, &file)?;
                self.list_files.insert(name.clone(), path.clone());
                let kept =
                    held.map(|it| it.location.clone()).filter(|it| matches!(it, Location::File(_)));
                (
                    source
                        .map(|it| Location::File(it.text))
                        .or(kept)
                        .unwrap_or(Location::File(path)),
                    Some(text),
                )
            }
            _ => return fields.accept(fields.line, Err("a list has either a `url` or a `file`")),
        };
        let mut list = Definition { is_allowlist, ..Definition::new(name, location) };
        list.interval = interval.unwrap_or(list.interval);
        (list.terms.during, list.terms.is_disabled) = (during, is_disabled);
        for (given, names) in [(groups, &mut list.groups), (except, &mut list.terms.except_groups)]
        {
            for Text { text, .. } in given {
                names.extend((!names.contains(&text)).then_some(text));
            }
        }
        let definition = self.admit(fields, Ok(list))?;
        self.setup.lists.push(List { definition, text });
        Some(())
    }

    fn rule(&mut self, fields: &mut Fields) -> Option<()> {
        let (block, allow, group) =
            (fields.text("block"), fields.text("allow"), fields.text("group"));
        group.iter().for_each(|group| self.check_group(fields, group));
        let [is_exact, is_pattern, covers_own_names] =
            ["exact", "regex", "own-names"].map(|key| fields.switch(key));
        let during = fields.parsed("during", str::parse::<Schedule>);
        let comment = fields.text("comment").map(|it| it.text.trim().into()).unwrap_or_default();
        let (ruling, Text { text, line }) = match (block, allow) {
            (Some(name), None) => (Ruling::Block, name),
            (None, Some(name)) => (Ruling::Allow, name),
            _ if !fields.is_sound() => return None,
            _ => return fields.accept(fields.line, Err("a rule has either `block` or `allow`")),
        };
        if is_exact && is_pattern {
            return fields.accept(line, Err("a rule cannot be both `exact` and a `regex`"));
        }
        let (name, reach) =
            fields.accept(line, Rule::parse_subject(&text, is_exact, is_pattern))?;
        let rule = Rule {
            name,
            group: group.map(|it| it.text),
            ruling,
            reach,
            during,
            covers_own_names,
            comment,
        };
        if is_pattern && self.patterns.insert(rule.key()) && self.patterns.len() == MAX_PATTERNS + 1
        {
            fields.fault(
                line,
                format!("the ring can have {MAX_PATTERNS} patterns as rules; put them in a list"),
            );
        }
        let rule = self.admit(fields, Ok(rule))?;
        self.setup.rules.push(rule);
        Some(())
    }

    fn record(&mut self, fields: &mut Fields) -> Option<()> {
        ["name", "type", "data"].into_iter().for_each(|key| fields.require(key));
        let (group, data) = (fields.required("group"), fields.texts("data"));
        let (name, rtype) =
            (fields.parsed("name", str::parse::<Name>), fields.parsed("type", str::parse::<Type>));
        let ttl = fields.parsed("ttl", |it| {
            text::parse_ttl(it).filter(|ttl| *ttl <= text::MAX_TTL).ok_or("expected seconds")
        });
        self.check_group(fields, group.as_ref()?);
        let rtype = fields.accept(
            fields.line_of("type"),
            Some(rtype?).filter(|it| it.is_data()).ok_or("expected a type that has records"),
        )?;
        let data =
            text::parse_arguments(rtype, &Vec::from_iter(data.into_iter().map(|it| it.text)));
        let data = fields.accept(fields.line_of("data"), data)?;
        let set =
            GroupRecords::new(group?.text, name?, rtype, ttl.unwrap_or(text::DEFAULT_TTL), data);
        let is_alias = *self
            .aliases
            .entry((set.group.clone(), set.name.clone()))
            .or_insert(rtype == Type::CNAME);
        if is_alias != (rtype == Type::CNAME) {
            fields.fault(
                fields.line,
                format!(
                    "{} has other records for this group, and a CNAME must stand alone",
                    set.name
                ),
            );
        }
        let set = self.admit(fields, Ok(set))?;
        self.setup.group_records.push(set);
        Some(())
    }

    fn pool(&mut self, fields: &mut Fields) -> Option<()> {
        fields.require("members");
        let (name, check) = (fields.required("name"), fields.required("check"));
        let [members, backups] = ["members", "backups"].map(|key| {
            let texts = fields.texts(key);
            each(fields, texts, parse_member)
        });
        let mut pool = SetPool {
            no_verify: fields.switch("no-verify"),
            interval_seconds: fields.parsed("interval", parse_time).map(|it| it.as_secs_f64()),
            ttl: fields
                .parsed("ttl", |text| text.parse().map_err(|_| "expected a number of seconds")),
            nearest: fields.switch("nearest"),
            low_watermark: fields.parsed("low-watermark", crate::util::values::parse_amount),
            high_watermark: fields.parsed("high-watermark", crate::util::values::parse_amount),
            name: name?.text,
            check: check?.text,
            members: members?,
            backups: backups?,
        };
        if pool.check.contains("=***") {
            let key = format!("pool:{}.", pool.name.trim_end_matches('.'));
            // Other pools may have the same URL with another token.
            let same =
                pool.name.parse().ok().and_then(|name: Name| self.policy.pools.get(name.wire()));
            let held = same
                .into_iter()
                .chain(self.policy.pools.iter())
                .map(|it| it.pool.check.to_string());
            let check = self.unmask(&pool.check, &key, held, mask_query);
            pool.check = fields.accept(fields.line_of("check"), check)?;
        }
        let pool = self.admit(fields, pool.parse())?;
        self.setup.pools.push(pool);
        Some(())
    }
}

/// Checks each value by itself, so that a mistake gets its own line. A value may be several, with commas.
fn each<T>(
    fields: &Fields,
    texts: Vec<Text>,
    parse: fn(&str) -> Result<T, String>,
) -> Option<Vec<String>> {
    let parts = texts.iter().flat_map(|it| it.text.split(',').map(|part| (it.line, part)));
    let faults = parts.filter(|(line, part)| fields.accept(*line, parse(part)).is_none()).count();
    (faults == 0).then(|| texts.into_iter().map(|it| it.text).collect())
}
