//! Writing a folder. The same configuration always gives the same bytes.

use std::fmt::{Display, Write};

use toml::Value;

use super::credentials::Listed;
use super::{Folder, List, RECORDS_FILE, RING_FILE, SECRETS_FILE, Setup};
use crate::app::config::ring::{KEYS, Key, mask};
use crate::core::config::{
    Definition, Group, GroupRecords, Kind, Location, Reach, RingSetting, Rule, mask_query,
};
use crate::core::policy::{Blocklist, Policy};
use crate::core::pools::{Check, DEFAULT_INTERVAL, DEFAULT_TTL, PoolDefinition};
use crate::core::ring::Id;
use crate::core::zones::Inventory;
use crate::core::zones::text::format_data;
use crate::dns::Name;
use crate::util::values::{format_count, format_some};

/// The first line of each file has it, followed by the command and the file's path. No other file is ever overwritten.
pub(super) const MARK: &str = "Written by `beehive ";
/// A longer array has one value on each line.
const MAX_LINE: usize = 100;
const MAX_STEM: usize = 100;

/// The settings' own help is written above each, so this has only the other sections.
const SECTIONS: [(&str, &str); 7] = [
    ("address", "Floating addresses. Each [[address]] has `address`, and may have `interface`."),
    (
        "group",
        "Groups of clients. Each [[group]] has `name`, and `members`: addresses, prefixes, MAC addresses and names.\nIt may have `safe-search`.",
    ),
    (
        "list",
        "Lists. Each [[list]] has `name`, and a `url` or a `file` in lists/. It may have `groups`, `except-groups`, `during`,\n`disabled`, `allowlist` and `interval`.",
    ),
    (
        "rule",
        "Rules. Each [[rule]] has `block` or `allow`, with a name that stands for all below it too. With `exact` it stands\nfor itself, and with `regex` it is a pattern. A rule may have `group`, `during`, `own-names` and `comment`.",
    ),
    (
        "record",
        "Records that only one group sees. Each [[record]] has `group`, `name`, `type` and `data`, and may have `ttl`.",
    ),
    (
        "pool",
        "Pools. Each [[pool]] has `name`, `members` and `check`, and may have the other flags of `beehive pool set`.",
    ),
    (
        "client",
        "What logs and lists call devices. Each [[client]] has `id`, which is a MAC address or an address, and `name`.",
    ),
];

pub struct Writer {
    command: &'static str,
    folder: Folder,
    toml: String,
    /// The URLs that have been masked: those of servers, and those of lists and pools with their names.
    servers: Vec<String>,
    lists: Vec<(String, String)>,
    credentials: Listed,
}

/// The ring's configuration, and notes on what that lacks.
pub fn export(policy: &Policy, records: &Inventory, has_secrets: bool) -> (Folder, Vec<String>) {
    let mut writer = Writer::new("export", &Setup::of(policy));
    writer.add_records(&records.loose_text());
    for origin in records.origins() {
        writer.add_zone(&origin, &records.zone_text(&origin));
    }
    let masked = writer.servers.len() + writer.lists.len();
    let mut notes = Vec::from_iter((masked > 0 && !has_secrets).then(|| {
        format!("the password or token is masked in {}; only an export with secrets can give that to a new ring", format_count(masked, "URL"))
    }));
    notes.extend((policy.credentials.count() > 0 && !has_secrets).then(|| {
        "it lacks the tokens, users and keys; only an export with secrets has those".into()
    }));
    let of_nodes = policy.lists.iter().filter(|it| !it.named_by.is_empty()).map(|it| &it.name);
    notes.extend(
        format_some(of_nodes)
            .map(|it| format!("it lacks the lists that nodes' own settings name: {it}")),
    );
    let is_unread = |it: &&Blocklist| {
        it.named_by.is_empty() && matches!(it.location, Location::File(_)) && it.content.is_none()
    };
    let unread = format_some(policy.lists.iter().filter(is_unread).map(|it| &it.name));
    notes.extend(unread.map(|it| {
        format!("it lacks the uploaded lists whose content this node does not have: {it}")
    }));
    let with_hosts =
        policy.hosts.nodes.iter().filter(|it| !it.head.files.is_empty()).map(|it| &it.head.node);
    notes.extend(
        format_some(with_hosts)
            .map(|it| format!("it lacks the local names from the files on {it}")),
    );
    notes.extend(policy.unreadable.iter().map(|it| format!("{it}, or export it")));
    (writer.finish(has_secrets), notes)
}

/// A name that any file system takes. Different names give different ones, even where case is ignored.
fn stem(name: &str) -> String {
    let is_safe =
        |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || matches!(c, '-' | '_' | '.');
    let safe = String::from_iter(
        name.chars()
            .take(MAX_STEM)
            .map(|c| c.to_ascii_lowercase())
            .map(|c| if is_safe(c) { c } else { '-' }),
    );
    if safe == name && !crate::app::config::is_no_zone_file(&format!("{name}.zone")) {
        return safe;
    }
    format!("{:.6}-{safe}", Id::of_name(name.as_bytes()))
}

pub(super) fn quoted(text: impl ToString) -> Value {
    Value::String(text.to_string())
}

pub(super) fn array(items: impl IntoIterator<Item = impl ToString>) -> String {
    let items = Vec::from_iter(items.into_iter().map(|item| quoted(item).to_string()));
    match items.iter().map(|item| item.len() + 2).sum::<usize>() <= MAX_LINE {
        true => format!("[{}]", items.join(", ")),
        false => format!("[\n    {},\n]", items.join(",\n    ")),
    }
}

/// Numbers and switches go without quotes, if they are read back as the same text.
fn scalar(text: &str) -> String {
    let is_number = text.parse::<f64>().is_ok_and(|it| it.abs() < 1e15 && it.to_string() == text)
        && text != "-0";
    if is_number || matches!(text, "true" | "false") {
        text.into()
    } else {
        quoted(text).to_string()
    }
}

impl Writer {
    pub fn new(command: &'static str, setup: &Setup) -> Self {
        let (folder, toml, servers, lists) = Default::default();
        let mut writer =
            Self { command, folder, toml, servers, lists, credentials: setup.credentials.clone() };
        writer.comment("`beehive diff` compares this folder with a ring, and `beehive apply` makes the ring match it.");
        writer.comment(
            "Zones are in zones/, and the records that lie in no zone are in records.zone.",
        );
        writer.settings(setup);
        writer.section(0, setup, sorted(&setup.addresses, |it| it.addr), |out, it| {
            out.field("address", quoted(it.addr));
            it.interface.iter().for_each(|name| out.field("interface", quoted(name)));
        });
        let groups = [&setup.groups[..], &setup.deleted_groups].concat();
        writer.section(1, setup, sorted(&groups, |it| &it.name), |out, it| {
            out.group(it, setup.deleted_groups.contains(it))
        });
        let lists = sorted(&setup.lists, |it| &it.definition.name);
        let mut texts = lists.iter();
        writer.section(
            2,
            setup,
            Vec::from_iter(lists.iter().map(|it| &it.definition)),
            |out, _| {
                texts.next().into_iter().for_each(|list| out.list(list));
            },
        );
        let rules = sorted(&setup.rules, |it| {
            (&it.group, it.ruling.to_string(), it.name.to_string(), &it.reach, &it.during)
        });
        writer.section(3, setup, rules, Self::rule);
        let records = sorted(&setup.group_records, |it| (&it.group, it.name.to_string(), it.rtype));
        writer.section(4, setup, records, |out, GroupRecords { group, name, rtype, ttl, data }| {
            out.field("group", quoted(group));
            out.field("name", quoted(name.bare()));
            out.field("type", quoted(rtype));
            out.field("ttl", ttl);
            out.field("data", array(data.iter().map(|it| format_data(*rtype, it))));
        });
        writer.section(5, setup, sorted(&setup.pools, |it| it.name.to_string()), Self::pool);
        writer.section(6, setup, sorted(&setup.labels, |it| it.device), |out, it| {
            out.field("id", quoted(it.device));
            out.field("name", quoted(&it.label));
        });
        writer
    }

    pub(super) fn comment(&mut self, text: &str) {
        let printable = |line: &str| {
            line.replace(|c: char| c.is_control() || c == char::REPLACEMENT_CHARACTER, " ")
        };
        text.lines().for_each(|line| _ = writeln!(self.toml, "# {}", printable(line).trim_end()));
    }

    pub(super) fn field(&mut self, key: impl Display, value: impl Display) {
        _ = writeln!(self.toml, "{key} = {value}");
    }

    pub(super) fn start_table(&mut self, name: &str) {
        _ = writeln!(self.toml, "\n[[{name}]]");
    }

    /// `comment` is what starts a comment in that kind of file.
    pub fn add_file(&mut self, path: &str, comment: char, about: &str, text: &[u8]) {
        let head = format!("{comment} {MARK}{}` as {path}. {about}\n", self.command);
        self.folder.0.insert(path.into(), [head.as_bytes(), text].concat());
    }

    pub fn add_records(&mut self, text: &str) {
        let about =
            "It has the records that lie in no zone, such as: nas.lan. 300 IN A 192.168.1.7";
        self.add_file(RECORDS_FILE, ';', about, text.as_bytes());
    }

    fn add_zone(&mut self, origin: &Name, text: &str) {
        let path = format!("zones/{}.zone", stem(&origin.bare()));
        self.add_file(&path, ';', "An edit needs no new serial.", text.as_bytes());
    }

    pub fn finish(mut self, has_secrets: bool) -> Folder {
        let (mut toml, credentials) =
            (std::mem::take(&mut self.toml), std::mem::take(&mut self.credentials));
        let is_masked = self.servers.len() + self.lists.len() + credentials.count() > 0;
        if is_masked && !has_secrets {
            toml.insert_str(0, "# Tokens, users, keys and masked URLs stay as the ring has them. Only URLs that it lacks come from a secrets.toml.\nkeep-secrets = true\n\n");
        }
        self.add_file(RING_FILE, '#', "It is the configuration of a ring.", toml.as_bytes());
        if is_masked && has_secrets {
            if credentials.is_complete {
                self.mark_credentials_complete();
            }
            self.field("servers", array(&self.servers));
            self.toml.push_str("\n[urls]\n");
            std::mem::take(&mut self.lists)
                .iter()
                .for_each(|(name, url)| self.field(quoted(name), quoted(url)));
            self.credentials(&credentials);
            let toml = std::mem::take(&mut self.toml);
            self.add_file(
                SECRETS_FILE,
                '#',
                "It has the credentials, and the URLs that are masked in ring.toml. Keep it private.",
                toml.as_bytes(),
            );
        }
        self.folder
    }

    fn settings(&mut self, setup: &Setup) {
        self.toml.push_str("\n# Settings for every node that has none of its own. `beehive config list` shows all that there are.\n[settings]\n");
        for setting in setup.settings.values() {
            let key = KEYS.iter().find(|key| key.name == setting.name);
            self.toml.push('\n');
            key.iter().for_each(|key| self.comment(&key.help));
            let values = self.values(key, setting);
            match &values[..] {
                [value] if key.is_some_and(|key| !key.repeats) => {
                    self.field(&setting.name, scalar(value))
                }
                _ => self.field(&setting.name, array(values)),
            }
        }
    }

    /// The values as `ring.toml` has them, with files and secrets set aside.
    fn values(
        &mut self,
        key: Option<&Key>,
        RingSetting { name, values, .. }: &RingSetting,
    ) -> Vec<String> {
        let set_aside = |(value, number): (&String, usize)| {
            if key.is_some_and(|key| key.is_file) {
                let path = format!("files/{name}-{number}.txt");
                self.add_file(
                    &path,
                    ';',
                    "The ring keeps the text below this line.",
                    value.as_bytes(),
                );
                return path;
            }
            mask(value)
                .inspect(|_| self.servers.push(value.clone()))
                .unwrap_or_else(|| value.clone())
        };
        values.iter().zip(1..).map(set_aside).collect()
    }

    fn section<K: Kind>(
        &mut self,
        number: usize,
        setup: &Setup,
        entries: Vec<&K>,
        mut write: impl FnMut(&mut Self, &K),
    ) {
        self.toml.push('\n');
        let (table, about) = SECTIONS[number];
        self.comment(about);
        for entry in entries {
            self.toml.push('\n');
            setup.remarks.get(&entry.key()).iter().for_each(|remark| self.comment(remark));
            _ = writeln!(self.toml, "[[{table}]]");
            write(self, entry);
        }
    }

    fn group(&mut self, group: &Group, is_deleted: bool) {
        self.field("name", quoted(&group.name));
        self.field("members", array(group.members()));
        if is_deleted {
            self.comment("The ring has no such group. What names it applies again once it has members in place of this line.");
            self.switch("deleted", true);
        }
        self.switch("safe-search", group.has_safe_search);
    }

    pub(super) fn switch(&mut self, key: &str, is_on: bool) {
        if is_on {
            self.field(key, true);
        }
    }

    fn rule(
        &mut self,
        Rule { name, group, ruling, reach, during, covers_own_names, comment }: &Rule,
    ) {
        self.field(
            ruling,
            if let Reach::Pattern(regex) = reach { quoted(regex) } else { quoted(name.bare()) },
        );
        self.switch("exact", *reach == Reach::Exact);
        self.switch("regex", matches!(reach, Reach::Pattern(_)));
        group.iter().for_each(|name| self.field("group", quoted(name)));
        during.iter().for_each(|it| self.field("during", quoted(it)));
        self.switch("own-names", *covers_own_names);
        if !comment.is_empty() {
            self.field("comment", quoted(comment));
        }
    }

    fn list(&mut self, List { definition: list, text }: &List) {
        self.field("name", quoted(&list.name));
        if let Location::File(source) = &list.location {
            let path = format!("lists/{}.txt", stem(&list.name));
            self.field("file", quoted(&path));
            if *source != path && !source.is_empty() {
                self.field("uploaded-from", quoted(source));
            }
            self.add_file(
                &path,
                '#',
                "Any format of list will do.",
                text.as_deref().unwrap_or_default(),
            );
        } else {
            self.field("url", quoted(&list.location));
            self.lists.extend(
                list.location
                    .has_password()
                    .then(|| (list.name.clone(), list.location.text().into())),
            );
        }
        if !list.groups.is_empty() {
            self.field("groups", array(&list.groups));
        }
        if !list.terms.except_groups.is_empty() {
            self.field("except-groups", array(&list.terms.except_groups));
        }
        list.terms.during.iter().for_each(|it| self.field("during", quoted(it)));
        self.switch("disabled", list.terms.is_disabled);
        self.switch("allowlist", list.is_allowlist);
        if list.interval != Definition::new(String::new(), list.location.clone()).interval {
            self.field("interval", quoted(humantime::format_duration(list.interval)));
        }
    }

    fn pool(&mut self, pool: &PoolDefinition) {
        self.field("name", quoted(pool.name.bare()));
        for (key, is_backup) in [("members", false), ("backups", true)] {
            let mut members = pool.members.iter().filter(|it| it.is_backup == is_backup).peekable();
            if members.peek().is_some() {
                self.field(key, array(members.map(|it| it.addr)));
            }
        }
        let check = pool.check.to_string();
        self.field("check", quoted(mask_query(&check)));
        if mask_query(&check) != check {
            self.lists.push((format!("pool:{}", pool.name), check));
        }
        if matches!(pool.check, Check::Http { verify: false, .. }) {
            self.field("no-verify", true);
        }
        if pool.interval != DEFAULT_INTERVAL {
            self.field("interval", quoted(humantime::format_duration(pool.interval)));
        }
        if pool.ttl != DEFAULT_TTL {
            self.field("ttl", pool.ttl);
        }
        if let Some(marks) = pool.nearest {
            self.field("nearest", true);
            self.field("low-watermark", Value::Float(marks.low));
            self.field("high-watermark", Value::Float(marks.high));
        }
    }
}

fn sorted<'a, T, K: Ord>(items: &'a [T], key: impl Fn(&'a T) -> K) -> Vec<&'a T> {
    let mut items = Vec::from_iter(items);
    items.sort_by_cached_key(|item| key(item));
    items
}
