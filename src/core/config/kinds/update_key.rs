//! The TSIG keys that the ring keeps, and what each may do.

use std::fmt::Display;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::access::check_unused;
use crate::core::config::kind::View;
use crate::core::config::{ConfigError, Kind};
use crate::core::zones::EntryKey;
use crate::dns::{Name, TsigKey, Type, suffixes};
use crate::util::tagged;
use crate::util::values::format_some;

const MAX_PATTERNS: usize = 100;
const WILDCARD: &[u8] = b"\x01*";

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct UpdateKey {
    pub name: Name,
    pub algorithm: String,
    /// A signature cannot be checked with less than the secret itself.
    #[serde(with = "tagged::bytes")]
    pub secret: Box<[u8]>,
    pub scope: Scope,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Scope {
    /// Empty for all. A label `*` stands for one or more labels.
    pub names: Vec<Name>,
    /// Empty for all.
    pub types: Vec<Type>,
    pub may_transfer: bool,
    pub is_read_only: bool,
}

/// The labels before a pattern's `*`, and the name after it.
fn split(pattern: &Name) -> Option<(&[u8], &[u8])> {
    let rest = suffixes(pattern.wire()).find(|it| it.starts_with(WILDCARD))?;
    Some((pattern.wire().strip_suffix(rest)?, &rest[WILDCARD.len()..]))
}

fn matches(pattern: &Name, name: &[u8]) -> bool {
    match split(pattern) {
        Some((start, end)) => {
            name.strip_prefix(start).is_some_and(|it| suffixes(it).skip(1).any(|it| it == end))
        }
        None => pattern.wire() == name,
    }
}

impl Scope {
    pub fn parse(
        names: &[String],
        types: &[String],
        may_transfer: bool,
        is_read_only: bool,
    ) -> Result<Self, ConfigError> {
        fn all<T: FromStr<Err: Display>>(
            field: &'static str,
            texts: &[String],
        ) -> Result<Vec<T>, ConfigError> {
            let parse = |text: &str| {
                text.trim()
                    .parse()
                    .map_err(|cause| ConfigError::invalid(field, format!("`{text}`: {cause}")))
            };
            let words =
                texts.iter().flat_map(|text| text.split([' ', ','])).filter(|it| !it.is_empty());
            let all: Vec<T> = words.map(parse).collect::<Result<_, _>>()?;
            // None stands for all, so a list that is empty by mistake must not pass.
            let is_lost = all.is_empty() && !texts.is_empty();
            if is_lost {
                Err(ConfigError::invalid(
                    field,
                    format!("the {field} are empty; give none to allow all"),
                ))
            } else {
                Ok(all)
            }
        }
        let (names, types) = (all("names", names)?, all("types", types)?);
        Ok(Self { names, types, may_transfer: may_transfer || is_read_only, is_read_only })
    }

    pub fn allows_all_updates(&self) -> bool {
        self.names.is_empty() && self.types.is_empty() && !self.is_read_only
    }

    /// Some types decide how the names below theirs are answered. A key needs those names too, or else the
    /// type in its list.
    pub fn allows(&self, name: &Name, rtype: Type) -> bool {
        let has =
            |wire: &[u8]| self.names.is_empty() || self.names.iter().any(|it| matches(it, wire));
        let reaches_below = matches!(rtype, Type::NS | Type::DNAME | Type::SOA | Type::DS);
        let is_implied = || !reaches_below || has(&[WILDCARD, name.wire()].concat());
        !self.is_read_only
            && has(name.wire())
            && (self.types.contains(&rtype) || (self.types.is_empty() && is_implied()))
    }

    pub fn can_lie_in(pattern: &Name, origin: &Name) -> bool {
        pattern.is_within(origin)
            || split(pattern).is_some_and(|(_, end)| suffixes(origin.wire()).any(|it| it == end))
    }

    /// A key with names may transfer the zones in which any of them can lie.
    pub fn allows_transfer(&self, origin: &Name) -> bool {
        self.may_transfer
            && (self.names.is_empty() || self.names.iter().any(|it| Self::can_lie_in(it, origin)))
    }

    /// Completes "the key may".
    pub fn describe(&self) -> String {
        let types = format_some(self.types.iter())
            .map_or("any records".into(), |it| format!("{it} records"));
        let names = format_some(self.names.iter().map(Name::bare));
        let zones = if names.is_some() { "the zones of those names" } else { "any zone" };
        match (self.is_read_only, self.may_transfer) {
            (true, _) => format!(
                "only transfer {}",
                names.map_or("any zone".into(), |it| format!("the zones of {it}"))
            ),
            (false, may_transfer) => format!(
                "update {types} at {}{}",
                names.unwrap_or_else(|| "any name".into()),
                if may_transfer { format!(", and transfer {zones}") } else { String::new() }
            ),
        }
    }

    fn validate(&self) -> Result<(), ConfigError> {
        let stars = |name: &Name| name.to_string().matches('*').count();
        if let Some(pattern) =
            self.names.iter().find(|it| stars(it) != usize::from(split(it).is_some()))
        {
            let cause = format!("`{}` may have one `*`, as a whole label", pattern.bare());
            Err(ConfigError::invalid("names", cause))
        } else if self.names.len().max(self.types.len()) > MAX_PATTERNS {
            Err(ConfigError::invalid(
                "names",
                format!("a key may have {MAX_PATTERNS} names, and as many types"),
            ))
        } else if let Some(rtype) = self.types.iter().find(|it| !it.is_data()) {
            Err(ConfigError::invalid(
                "types",
                format!("{rtype} is not a type of record; give none to allow all"),
            ))
        } else if self.is_read_only && !self.types.is_empty() {
            Err(ConfigError::invalid(
                "read_only",
                "a read-only key is for transfers, and has no types",
            ))
        } else {
            Ok(())
        }
    }
}

impl UpdateKey {
    pub fn key_for(name: &Name) -> EntryKey {
        EntryKey::new(Self::NAME, name.wire())
    }

    pub fn tsig(&self) -> Option<TsigKey> {
        TsigKey::new(self.name.clone(), &self.algorithm, &self.secret)
    }
}

impl Kind for UpdateKey {
    const NAME: &'static str = "key";
    const LIMIT: usize = 1_000;
    const IS_SECRET: bool = true;

    fn key(&self) -> EntryKey {
        Self::key_for(&self.name)
    }

    fn validate(&self) -> Result<(), ConfigError> {
        let name = self.name.bare();
        if self.name.is_root()
            || !name.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c))
        {
            return Err(ConfigError::invalid(
                "name",
                "a key's name has letters, digits, dots, hyphens or underscores",
            ));
        } else if self.tsig().is_none() {
            return Err(ConfigError::invalid(
                "algorithm",
                format!("the algorithms are {}", TsigKey::ALGORITHMS),
            ));
        } else if !(16..=1_024).contains(&self.secret.len()) {
            return Err(ConfigError::invalid("secret", "a key's secret has 16 to 1024 bytes"));
        }
        self.scope.validate()
    }

    fn check(&self, before: View, _: View) -> Result<(), ConfigError> {
        check_unused(self, &self.name.bare(), before)
    }

    fn describe(&self) -> String {
        format!("the key {}, which may {}", self.name.bare(), self.scope.describe())
    }
}

#[test]
fn a_scope_has_its_names_and_types_and_nothing_that_reaches_past_them() {
    let name = |text: &str| text.parse::<Name>().unwrap();
    let scope = |names: &str, types: &[Type]| Scope {
        names: names.split_whitespace().map(name).collect(),
        types: types.into(),
        may_transfer: true,
        is_read_only: false,
    };
    for (names, types, tried, rtype, is_allowed) in [
        ("", &[][..], "z", Type::NS, true),
        ("a.z", &[], "A.z", Type::A, true),
        ("a.z", &[], "b.a.z", Type::A, false),
        ("a.z", &[], "aa.z", Type::A, false),
        ("a.z", &[], "a.z", Type::DNAME, false),
        ("a.z", &[Type::NS], "a.z", Type::NS, true),
        ("a.z *.a.z", &[], "a.z", Type::NS, true),
        ("*.z", &[], "z", Type::A, false),
        ("*.z", &[], "b.a.z", Type::NS, true),
        ("*.z", &[], "a.zz", Type::A, false),
        ("*.z", &[Type::TXT], "a.z", Type::A, false),
        ("_acme.*.z", &[], "_acme.b.a.z", Type::TXT, true),
        ("_acme.*.z", &[], "_acme.z", Type::TXT, false),
        ("_acme.*.z", &[], "x._acme.a.z", Type::TXT, false),
        ("_acme.*.z", &[], "_acme.a.z", Type::NS, false),
    ] {
        assert_eq!(
            scope(names, types).allows(&name(tried), rtype),
            is_allowed,
            "{names} {tried} {rtype}"
        );
    }
    let transfers =
        |names| ["z", "a.z", "y"].map(|it| scope(names, &[]).allows_transfer(&name(it)));
    assert_eq!(
        ["", "b.z", "*.z"].map(transfers),
        [[true; 3], [true, false, false], [true, true, false]]
    );
    let parsed = |names: &str| {
        Scope::parse(&[names.into()], &[], false, false).map(|it| it.names.len()).ok()
    };
    assert_eq!(["a.z, b.z", "a.z b.z", " "].map(parsed), [Some(2), Some(2), None]);
    assert!(!Scope::default().allows_transfer(&name("z")));
    assert!(["a*.z", "*.*.z"].iter().all(|it| scope(it, &[]).validate().is_err()));
}
