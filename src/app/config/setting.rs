//! What is declared of each setting beside its flag, and what follows from that.

use super::Config;
use super::options::ALL;
use crate::core::ring::Id;
use crate::core::wire::Profile;
use crate::util::values::format_list;

const MAX_PROFILE_VALUE: usize = 200;
/// After a setting's name, it makes the profile's key for the whole of a value that is agreed in part.
const IN_FULL: &str = " in full";

pub(super) struct Setting {
    /// The name of its field in `Options`.
    pub field: &'static str,
    pub applies: Applies,
    pub nodes: Nodes,
}

/// What puts a change into force.
#[derive(PartialEq, Eq)]
pub(super) enum Applies {
    /// A reload does, and it can also be set for the whole ring.
    Ring,
    Reload,
    Restart,
}

/// The text by which nodes compare a setting. Consecutive releases must give the same.
type Spelling = fn(&Config) -> String;

/// How the values on different nodes bear on each other.
pub(super) enum Nodes {
    /// It is about one machine, and is not compared.
    Own,
    /// A difference can be right, so `status` shows it without counting it as a problem.
    MayDiffer(Spelling),
    /// A difference is a problem.
    Agree(Spelling),
    /// A difference in `part` is a problem, and any other is only shown.
    AgreeInPart { part: Spelling, whole: Spelling },
    /// Nodes must agree, and compare it within the text of the setting that it refines.
    AgreeWithin,
}

/// Makes `Options` and [`ALL`] from one declaration, so that no setting can be left out of either.
macro_rules! settings {
    ($($(#[$flag:meta])* $field:ident: $type:ty => $applies:expr, $nodes:expr;)*) => {
        #[derive(Args, Clone, Debug)]
        #[group(id = super::SETTINGS)]
        pub struct Options {
            $($(#[$flag])* pub $field: $type,)*

            /// Those of the settings above that the ring could have too, and that are not at their defaults.
            #[arg(skip)]
            pub own: Vec<super::OwnSetting>,
        }

        pub(super) const ALL: &[Setting] =
            &[$(Setting { field: stringify!($field), applies: $applies, nodes: $nodes },)*];

        impl Options {
            /// The value of each setting in [`ALL`], in a form that shows any change.
            pub(super) fn values(&self) -> Vec<String> {
                vec![$(format!("{:?}", self.$field),)*]
            }

            /// Takes the value that `other` has for the setting `name`.
            pub(super) fn take(&mut self, name: &str, other: &Self) {
                match &*name.replace('-', "_") {
                    $(stringify!($field) => self.$field.clone_from(&other.$field),)*
                    _ => {}
                }
            }
        }
    };
}
pub(super) use settings;

/// A long list is given as a digest, to keep the profile small.
pub(super) fn list(items: &[impl ToString]) -> String {
    match format_list(items) {
        text if text.is_empty() => "none".into(),
        text if text.len() > MAX_PROFILE_VALUE => {
            format!("{} names, digest {:.8}", items.len(), Id::of_name(text.as_bytes()))
        }
        text => text,
    }
}

pub(super) fn sorted(items: impl Iterator<Item = impl Ord + ToString>) -> String {
    let mut items = Vec::from_iter(items);
    items.sort();
    list(&items)
}

impl Setting {
    pub fn name(&self) -> String {
        self.field.replace('_', "-")
    }
}

/// Whether it is a problem if two nodes differ in this entry of their profiles.
pub fn must_agree(key: &str) -> bool {
    let is_agreed = |it: &&Setting| matches!(it.nodes, Nodes::Agree(_) | Nodes::AgreeInPart { .. });
    ALL.iter().filter(is_agreed).any(|setting| setting.name() == key)
}

/// Whether it is worth showing, though no problem, if they do.
pub fn may_differ(key: &str) -> bool {
    let is_shown = |it: &Setting| matches!(it.nodes, Nodes::MayDiffer(_)) && it.name() == key;
    key.ends_with(IN_FULL) || ALL.iter().any(is_shown)
}

impl Config {
    /// The settings that nodes compare.
    pub fn profile(&self) -> Profile {
        let mut profile = Profile::new();
        for setting in ALL {
            match setting.nodes {
                Nodes::Own | Nodes::AgreeWithin => {}
                Nodes::MayDiffer(spell) | Nodes::Agree(spell) => {
                    profile.insert(setting.name(), spell(self));
                }
                Nodes::AgreeInPart { part, whole } => {
                    profile.insert(setting.name(), part(self));
                    profile.insert(setting.name() + IN_FULL, whole(self));
                }
            }
        }
        profile
    }

    /// The names of the settings that differ from those in `running`, and that a reload cannot apply.
    pub fn awaiting_restart(&self, running: &Self) -> impl Iterator<Item = String> {
        let changed = ALL.iter().zip(self.given.iter().zip(&running.given));
        let fixed = changed.filter(|(it, (new, old))| it.applies == Applies::Restart && new != old);
        fixed.map(|(setting, _)| setting.name())
    }
}

#[test]
fn the_manual_lists_what_needs_a_restart_and_what_nodes_compare() {
    let manual = include_str!("../../../docs/configuration.md");
    let listed = |heading: &str| {
        let row = manual.lines().find(|line| line.starts_with(&format!("| {heading}"))).unwrap();
        let names = row.rsplit('|').nth(1).unwrap().split('`').skip(1).step_by(2);
        std::collections::BTreeSet::from_iter(names.map(String::from))
    };
    let declared = |is_meant: fn(&Setting) -> bool| {
        ALL.iter().filter(|it| is_meant(it)).map(Setting::name).collect()
    };
    assert_eq!(listed("Need a restart"), declared(|it| it.applies == Applies::Restart));
    assert_eq!(listed("Can be set for the ring"), declared(|it| it.applies == Applies::Ring));
    let is_agreed = |it: &Setting| !matches!(it.nodes, Nodes::Own | Nodes::MayDiffer(_));
    assert_eq!(listed("Must be the same"), declared(is_agreed));
    let is_shown =
        |it: &Setting| matches!(it.nodes, Nodes::MayDiffer(_) | Nodes::AgreeInPart { .. });
    assert_eq!(listed("May differ"), declared(is_shown));
}
