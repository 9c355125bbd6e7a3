//! Reading `ring.toml` and the files that it names. Every mistake is noted, and reading goes on.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::fields::{Fields, Text, TomlFile};
use super::mistakes::Mistakes;
use super::write::MARK;
use super::{Folder, List, RING_FILE, SECRETS_FILE, Setup};
use crate::app::config::ring::{Key, check_together, is_masked, unmask};
use crate::core::config::{
    ConfigError, Definition, FloatingAddress, Group, Kind, Location, Rule, Ruling, SetPool,
    check_name, mask_query, parse_network, parse_url,
};
use crate::core::policy::Policy;
use crate::core::pools::parse_member;
use crate::core::zones::EntryKey;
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
        };
        folder.read_toml(SECRETS_FILE, mistakes, |top| reader.secrets(top));
        folder.read_toml(RING_FILE, mistakes, |top| {
            reader.keeps_secrets = top.switch("keep-secrets");
            top.tables("settings", |fields| reader.settings(fields));
            top.tables("address", |fields| _ = reader.address(fields));
            top.tables("group", |fields| _ = reader.group(fields));
            top.tables("list", |fields| _ = reader.list(fields));
            top.tables("rule", |fields| _ = reader.rule(fields));
            top.tables("pool", |fields| _ = reader.pool(fields));
        });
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
    fn admit<K: Kind>(&mut self, fields: &Fields, entry: Result<K, ConfigError>) -> Option<K> {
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
        let Text { text: name, line } = name?;
        self.group_names.insert(name.clone());
        let members = each(fields, members, parse_network)?;
        let group = match members.is_empty() {
            true => fields
                .accept(line, check_name(&name))
                .map(|()| Group { name, prefixes: Vec::new() }),
            false => self.admit(fields, Group::parse(name, &members)),
        };
        self.setup.groups.push(group?);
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
        groups.iter().for_each(|group| self.check_group(fields, group));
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
        for Text { text, .. } in groups {
            list.groups.extend((!list.groups.contains(&text)).then_some(text));
        }
        let definition = self.admit(fields, Ok(list))?;
        self.setup.lists.push(List { definition, text });
        Some(())
    }

    fn rule(&mut self, fields: &mut Fields) -> Option<()> {
        let (block, allow, group) =
            (fields.text("block"), fields.text("allow"), fields.text("group"));
        group.iter().for_each(|group| self.check_group(fields, group));
        let (ruling, Text { text, line }) = match (block, allow) {
            (Some(name), None) => (Ruling::Block, name),
            (None, Some(name)) => (Ruling::Allow, name),
            _ if !fields.is_sound() => return None,
            _ => return fields.accept(fields.line, Err("a rule has either `block` or `allow`")),
        };
        let name = fields.accept(line, Rule::parse_name(&text))?;
        let rule = self.admit(fields, Ok(Rule { name, group: group.map(|it| it.text), ruling }))?;
        self.setup.rules.push(rule);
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
            let held = self.policy.pools.iter().map(|it| it.pool.check.to_string());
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
