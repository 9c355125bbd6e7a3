//! The ring's settings: reading their values as the flags are read, and laying them under a node's own.

use std::collections::BTreeSet;
use std::sync::LazyLock;

use clap::{ArgAction, Command, FromArgMatches};
use serde::{Deserialize, Serialize};

use super::file::{cause_of, nearest_key, schema, settable};
use super::options::ALL;
use super::setting::Applies;
use super::{Config, Options, groups};
use crate::core::config::{Batch, ConfigError, RingSetting, RingSettings};
use crate::core::ring::Id;
use crate::dns::Name;
use crate::net::text_file::TextFile;
use crate::net::upstream::{Forward, Rules, UpstreamAddr};
use crate::util::error::{Error, Result};
use crate::util::values::format_count;

/// What a masked URL has in place of its path.
const MASK: &str = "/…";

/// A setting that the ring can have.
pub struct Key {
    pub name: String,
    pub help: String,
    pub default: Vec<String>,
    pub repeats: bool,
    pub is_switch: bool,
    /// Its flag names a file, whose text the ring keeps.
    pub is_file: bool,
}

/// One of the ring's settings that a node cannot use. It keeps the value that it had.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Unusable {
    pub name: String,
    pub cause: String,
}

static SCHEMA: LazyLock<Command> = LazyLock::new(schema);
pub static KEYS: LazyLock<Vec<Key>> = LazyLock::new(|| {
    let is_for_ring =
        |name: &str| ALL.iter().any(|it| it.applies == Applies::Ring && it.name() == name);
    let key = |(name, arg): (&str, &clap::Arg)| Key {
        name: name.into(),
        help: arg.get_help().map(ToString::to_string).unwrap_or_default().replace(" (repeats)", ""),
        default: arg.get_default_values().iter().map(|it| it.to_string_lossy().into()).collect(),
        repeats: matches!(arg.get_action(), ArgAction::Append),
        is_switch: arg.get_value_names().is_some_and(|names| names == ["BOOL"]),
        is_file: defaults().files(name).is_some(),
    };
    settable(&SCHEMA).filter(|(name, _)| is_for_ring(name)).map(key).collect()
});

pub(super) fn is_false(value: &str) -> bool {
    ["false", "no", "off", "n", "f", "0"].iter().any(|word| value.eq_ignore_ascii_case(word))
}

fn parse_flags(flags: impl Iterator<Item = String>) -> Result<Options, clap::Error> {
    Options::from_arg_matches(&SCHEMA.clone().try_get_matches_from(flags)?)
}

fn defaults() -> Options {
    static DEFAULTS: LazyLock<Options> =
        LazyLock::new(|| parse_flags(std::iter::empty()).expect("every default is valid"));
    DEFAULTS.clone()
}

impl Key {
    pub fn named(name: &str) -> Result<&'static Self, String> {
        let name = name.trim().trim_start_matches('-').to_lowercase().replace('_', "-");
        let instead = match &*name {
            "blocklist" => "give the ring a list with `beehive blocklist add`",
            "zone" => "give the ring a zone with `beehive zone import`",
            _ => "give it in that node's flags or file",
        };
        KEYS.iter().find(|key| key.name == name).ok_or_else(|| {
            match settable(&SCHEMA).any(|(known, _)| known == name) {
                true => format!("`{name}` is a setting of one node; {instead}"),
                false => format!(
                    "there is no setting `{name}`; the nearest is `{}`",
                    nearest_key(&SCHEMA, &name)
                ),
            }
        })
    }

    /// The setting that these values make. Each may be several, with commas between them.
    pub fn setting(&self, values: &[String]) -> Result<RingSetting, String> {
        let splits = self.repeats && !self.is_file;
        let parts = values.iter().flat_map(|value| value.split(move |c| splits && c == ','));
        let values =
            parts.map(|value| if self.is_file { value } else { value.trim() }.into()).collect();
        let mut setting = RingSetting { name: self.name.clone(), values, is_forced: false };
        if let Some(value) =
            setting.values.iter().find(|it| splits && it.contains(char::is_whitespace))
        {
            return Err(format!(
                "`{value}` has a space in it; put commas between the values of `{}`",
                self.name
            ));
        }
        let options = self.parse(&setting.values)?;
        if self.is_file {
            groups::rules(&options).map_err(|error| error.to_string())?;
        } else if self.is_switch {
            setting.values = vec![(!is_false(&setting.values[0])).to_string()];
        }
        Ok(setting)
    }

    /// The options that have these values for this setting, and their defaults for all others.
    fn parse(&self, values: &[String]) -> Result<Options, String> {
        let name = &self.name;
        match values {
            [] => return Err(format!("`{name}` needs a value; unset it for the default")),
            [_, _, ..] if !self.repeats => return Err(format!("`{name}` takes one value")),
            _ if self.is_file => return Ok(defaults().with_texts(name, values)),
            _ => {}
        }
        let parse =
            |values: &[String]| parse_flags(values.iter().map(|it| format!("--{name}={it}")));
        parse(values).map_err(|error| {
            // Each attempt is slow, so the first bad value is found by bisection.
            let ends = Vec::from_iter(1..values.len());
            let value = &values[ends.partition_point(|end| parse(&values[..*end]).is_ok())];
            format!("invalid value `{value}` for `{name}`: {}", cause_of(&error))
        })
    }

    /// Whether two sets of values differ at most in their order and spelling.
    pub fn means_the_same(&self, one: &[String], other: &[String]) -> bool {
        let [one, other] = [one, other].map(BTreeSet::from_iter);
        let meaning =
            |value: &&String| self.parse(std::slice::from_ref(*value)).map(|it| it.values());
        let meanings =
            |ours: &BTreeSet<_>, theirs| BTreeSet::from_iter(ours.difference(theirs).map(meaning));
        one == other || (!self.is_file && meanings(&one, &other) == meanings(&other, &one))
    }

    /// A value as it may be shown: without a token in a URL, and for a file only a summary.
    pub fn show(&self, value: &str) -> String {
        if self.is_file {
            let lines = format_count(value.lines().count(), "line");
            return format!("({lines}, digest {:.8})", Id::of_name(value.as_bytes()));
        }
        mask(value).unwrap_or_else(|| value.into())
    }
}

/// The masked form of a value that has an upstream with a token in its URL.
pub fn mask(value: &str) -> Option<String> {
    let plain = || Some(value.parse::<UpstreamAddr>().ok()?.to_string());
    let shown = plain().or_else(|| Some(value.parse::<Forward>().ok()?.to_string()));
    shown.filter(|shown| shown.contains(MASK) && !is_masked(value))
}

pub fn is_masked(value: &str) -> bool {
    value.contains("://") && value.contains(MASK)
}

/// The one among the `known` values that a masked value stands for.
pub fn unmask<'a>(value: &str, mut known: impl Iterator<Item = &'a String>) -> Option<String> {
    known.find(|it| mask(it).is_some_and(|masked| masked == value.trim())).cloned()
}

/// Checks the ring's settings against each other, as a node without any of its own would take them.
pub fn check_together(ring: &RingSettings) -> Result<(), String> {
    let known = ring.clone().into_iter().filter(|(_, it)| Key::named(&it.name).is_ok()).collect();
    let check = || {
        let (options, _) = overlay(&defaults(), &known)?;
        groups::rules(&options).and(groups::notify(&options)).map(drop)
    };
    check().map_err(|error| error.to_string().replace("--", ""))
}

impl Options {
    pub(super) fn files(&self, name: &str) -> Option<&[TextFile]> {
        match name {
            "root-hints" => Some(self.root_hints.as_slice()),
            "trust-anchor" => Some(&self.trust_anchor),
            "upstream-ca" => Some(&self.upstream_ca),
            _ => None,
        }
    }

    fn with_texts(self, name: &str, texts: &[String]) -> Self {
        let mut files = Vec::from_iter(texts.iter().map(|text| TextFile::holding(name, text)));
        match name {
            "root-hints" => Self { root_hints: files.pop(), ..self },
            "trust-anchor" => Self { trust_anchor: files, ..self },
            "upstream-ca" => Self { upstream_ca: files, ..self },
            _ => self,
        }
    }
}

/// Returns `own` with the ring's values where it has none, and the ring's values alone.
pub(super) fn overlay(own: &Options, ring: &RingSettings) -> Result<(Options, Options)> {
    let (mut options, mut of_ring) = (own.clone(), defaults());
    for RingSetting { name, values, .. } in ring.values() {
        let is_overridden = own.overrides(name);
        let key = Key::named(name).map_err(|_| "this release does not have it".to_owned());
        let parsed = match key.and_then(|key| key.parse(values)) {
            Err(_) if is_overridden => continue,
            parsed => parsed.map_err(Error::Usage)?,
        };
        let in_slot =
            KEYS.iter().filter(|it| RingSetting::slot_of(&it.name) == RingSetting::slot_of(name));
        for Key { name, .. } in in_slot {
            of_ring.take(name, &parsed);
            if !is_overridden {
                options.take(name, &parsed);
            }
        }
    }
    Ok((options, of_ring))
}

/// See [`Rules::ring_wide`]. A node whose own setting names the same servers shares the ring's answers.
pub(super) fn ring_wide(rules: &Rules, of_ring: &Options) -> Vec<Name> {
    let are_same = |ours: &[UpstreamAddr], theirs: &[UpstreamAddr]| {
        !ours.is_empty()
            && ours.iter().all(|it| theirs.contains(it))
            && theirs.iter().all(|it| ours.contains(it))
    };
    let has_source = match rules.recursion {
        Some(_) => of_ring.recurse || of_ring.root_hints.is_some(),
        None => are_same(&rules.upstreams, &of_ring.upstream),
    };
    let forwarded = rules.forwards.iter().filter(|(suffix, ours)| {
        let theirs = of_ring.forward.iter().filter(|it| it.suffix == **suffix);
        are_same(ours, &Vec::from_iter(theirs.map(|it| it.upstream.clone())))
    });
    forwarded.map(|(suffix, _)| suffix.clone()).chain(has_source.then(Name::root)).collect()
}

/// The slots in which two states of the ring's settings differ.
pub fn changed_slots(before: &RingSettings, after: &RingSettings) -> Vec<String> {
    let gone = before.keys().filter(|slot| !after.contains_key(*slot));
    let new = after.iter().filter(|(slot, it)| before.get(*slot) != Some(it)).map(|(slot, _)| slot);
    gone.chain(new).cloned().collect()
}

/// Adds to `batch` what turns the ring's settings from `before` into `after`.
pub fn write_settings(
    mut batch: Batch,
    before: &RingSettings,
    after: &RingSettings,
) -> Result<Batch, ConfigError> {
    for slot in changed_slots(before, after) {
        batch = match after.get(&slot) {
            Some(setting) => batch.put(setting)?,
            None => batch.delete(RingSetting::key_for(&slot)),
        };
    }
    Ok(batch)
}

/// Gives `settings` what `source` has in one slot.
pub fn copy_slot(settings: &mut RingSettings, source: &RingSettings, slot: &str) {
    settings.remove(slot);
    settings.extend(source.get(slot).cloned().map(RingSetting::in_slot));
}

impl Config {
    /// This node's configuration with as many of the `wanted` settings as it can use. For each of the others
    /// it keeps the value that it has now.
    pub fn with_usable(&self, wanted: &RingSettings) -> Result<(Self, Vec<Unusable>)> {
        if let Ok(config) = self.with_ring(wanted) {
            return Ok((config, Vec::new()));
        }
        let mut config =
            self.with_ring(&self.ring).or_else(|_| self.with_ring(&RingSettings::new()))?;
        let mut unusable = Vec::new();
        // One change may fit only after another, as when both bounds on TTLs rise.
        for _ in 0..2 {
            unusable.clear();
            for slot in changed_slots(&config.ring, wanted) {
                let mut ring = config.ring.clone();
                copy_slot(&mut ring, wanted, &slot);
                match self.with_ring(&ring) {
                    Ok(better) => config = better,
                    Err(error) => {
                        let name = wanted.get(&slot).map_or(slot, |it| it.name.clone());
                        unusable.push(Unusable { name, cause: error.to_string() });
                    }
                }
            }
        }
        Ok((config, unusable))
    }
}

impl Unusable {
    pub fn describe(&self, node: &str) -> String {
        format!("{node} cannot use the ring's {}, and keeps what it had: {}", self.name, self.cause)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dns::Type;

    fn node(flags: &str) -> Config {
        let flags =
            format!("--data-dir d --resolv-conf /dev/null --cluster-listen 127.0.0.1:1 {flags}");
        let matches = SCHEMA.clone().get_matches_from(flags.split_whitespace());
        let mut options = Options::from_arg_matches(&matches).unwrap();
        options.note_own(&matches, &[]);
        let secret = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&secret, "00112233445566778899aabbccddeeff".repeat(2)).unwrap();
        Config::load(&Options { secret_file: Some(secret.path().into()), ..options }).unwrap()
    }

    fn ring(words: &str) -> RingSettings {
        let setting = |word: &str| {
            let (name, value) = word.split_once('=').unwrap();
            Key::named(name).unwrap().setting(&[value.into()]).unwrap().in_slot()
        };
        words.split_whitespace().map(setting).collect()
    }

    #[test]
    fn the_ring_gives_what_the_node_does_not() {
        for (own, of_ring, upstreams, recurses) in [
            ("", "upstream=192.0.2.1,192.0.2.2", 2, false),
            ("--upstream 192.0.2.9", "upstream=192.0.2.1,192.0.2.2", 1, false),
            ("--upstream 192.0.2.9", "recurse=yes", 1, false),
            ("--recurse", "upstream=192.0.2.1", 0, true),
            ("--recurse=false", "upstream=192.0.2.1", 1, false),
            ("--recurse=false", "recurse=true", 0, false),
            ("--min-ttl 5", "recurse=true", 0, true),
        ] {
            let rules = node(own).with_ring(&ring(of_ring)).unwrap().rules;
            assert_eq!(
                (rules.upstreams.len(), rules.recursion.is_some()),
                (upstreams, recurses),
                "{own} {of_ring}"
            );
        }
        let config = node("--hot-rate 0.5").with_ring(&ring("hot-rate=2 target-hops=1")).unwrap();
        assert_eq!((config.node.hot_rate, config.node.target_hops), (0.5, 1.0));
    }

    #[test]
    fn values_are_compared_by_their_meaning_and_none_has_a_space() {
        let words = |text: &str| Vec::from_iter(text.split(' ').map(String::from));
        for (name, one, other, is_same) in [
            ("upstream", "192.0.2.1 192.0.2.2", "192.0.2.2 192.0.2.1:53", true),
            ("upstream", "192.0.2.1 192.0.2.2", "192.0.2.1", false),
            ("min-ttl", "60", "1m", true),
            ("min-ttl", "60", "1h", false),
        ] {
            assert_eq!(
                Key::named(name).unwrap().means_the_same(&words(one), &words(other)),
                is_same,
                "{one}"
            );
        }
        assert!(Key::named("unshared").unwrap().setting(&["a.example b.example".into()]).is_err());
    }

    #[test]
    fn answers_are_shared_only_by_nodes_with_the_rings_current_servers() {
        let scopes = |own: &str, of_ring: &str| {
            let scopes = node(own).with_ring(&ring(of_ring)).unwrap().rules.scopes();
            [&b"\x03www\0"[..], b"\x03lan\0"].map(|name| scopes.of(name, Type::A))
        };
        let first = scopes("", "upstream=192.0.2.1,192.0.2.2 forward=lan=10.0.0.1");
        assert_eq!(
            first,
            scopes(
                "--upstream 192.0.2.2:53,192.0.2.1",
                "upstream=192.0.2.1,192.0.2.2 forward=lan=10.0.0.1"
            )
        );
        assert_ne!(first[0], scopes("", "upstream=192.0.2.1 forward=lan=10.0.0.1")[0]);
        assert_ne!(first[0], scopes("--upstream 192.0.2.9", "upstream=192.0.2.1,192.0.2.2")[0]);
        let moved = scopes("", "upstream=192.0.2.1,192.0.2.2 forward=lan=10.0.0.2");
        assert!(first[0] == moved[0] && first[1] != moved[1]);
        assert_eq!(scopes("--upstream 192.0.2.1", ""), scopes("--upstream 192.0.2.9", ""));
    }

    #[test]
    fn a_node_takes_what_it_can_use_and_keeps_the_rest() {
        let before = node("--max-ttl 100").with_ring(&ring("min-ttl=10")).unwrap();
        let mut wanted = ring("min-ttl=200 client-rate=7");
        wanted.extend([RingSetting {
            name: "later".into(),
            values: vec!["1".into()],
            is_forced: false,
        }
        .in_slot()]);
        let (config, unusable) = before.with_usable(&wanted).unwrap();
        assert_eq!((config.rules.ttl_bounds.min, config.client_rate), (10, 7));
        assert_eq!(Vec::from_iter(unusable.iter().map(|it| &it.name)), ["later", "min-ttl"]);
    }

    #[test]
    fn a_bad_value_or_name_is_named() {
        for (name, values, cause) in [
            ("upstrem", "x", "the nearest is `upstream`"),
            ("listen", "x", "of one node"),
            ("allow", "10.0.0.0/8,::1,10.0.0.300,x", "`10.0.0.300`"),
            ("block_response", "refuse", "nxdomain"),
            ("trust-anchor", "\nnonsense", "trust-anchor:2"),
        ] {
            let fault = Key::named(name).and_then(|key| key.setting(&[values.into()])).unwrap_err();
            assert!(fault.contains(cause), "{fault}");
        }
        assert!(
            check_together(&ring("min-ttl=1h max-ttl=5m")).unwrap_err().contains("above max-ttl")
        );
    }

    #[test]
    fn a_token_in_a_url_is_masked_and_can_be_put_back() {
        let known =
            ["https://dns.example/abc123", "lan=https://dns.example/xyz789"].map(String::from);
        for value in &known {
            let masked = mask(value).unwrap();
            assert!(is_masked(&masked) && !masked.contains("abc123") && !masked.contains("xyz789"));
            assert_eq!(unmask(&masked, known.iter()).as_ref(), Some(value));
        }
        assert_eq!(mask("https://dns.example/dns-query"), None);
    }
}
