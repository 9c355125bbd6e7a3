//! The names that an operator has blocked or allowed one by one.
//!
//! An entry for a name and all below it becomes a rule, unless that would change which entry wins: a rule
//! outranks every list. All others go into lists, where exceptions and `$important` rank them as the other
//! resolver did.

use std::collections::{BTreeMap, BTreeSet};

use crate::app::backup::{List, Setup};
use crate::core::config::{Definition, Kind, ListTerms, Location, MAX_COMMENT, Rule, Ruling};
use crate::core::policy::parse_list;
use crate::dns::Name;

pub const OTHER_REPLY: &str = "some rules chose their own reply, such as NXDOMAIN; those names now get the ring's block-response";

pub struct Filter {
    pub ruling: Ruling,
    pub reach: Reach,
    /// The same in the syntax of a list.
    pub line: String,
    pub clients: Clients,
    pub comment: String,
    /// It is a block that outranks exceptions.
    pub is_important: bool,
}

/// To whom an entry applies.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Clients {
    /// Empty for all clients.
    pub groups: Vec<String>,
    /// Only a list can have these.
    pub except: Vec<String>,
}

impl Clients {
    pub fn of_list(&self, list: Definition) -> Definition {
        let terms = ListTerms { except_groups: self.except.clone(), ..list.terms };
        Definition { groups: self.groups.clone(), terms, ..list }
    }
}

pub enum Reach {
    /// The name and all below it, without any condition.
    Subtree(Name),
    /// Some of those.
    Within(Name),
    Anywhere,
}

/// The places where entries could overrule another.
#[derive(Default)]
struct Rivals {
    anywhere: bool,
    names: BTreeSet<Name>,
    /// The names above those. They are left out where both entries become rules, since the longer name then wins.
    ancestors: BTreeSet<Name>,
}

impl Rivals {
    fn add(&mut self, reach: &Reach, counts_above: bool) {
        let (Reach::Subtree(name) | Reach::Within(name)) = reach else {
            return self.anywhere = true;
        };
        self.names.insert(name.clone());
        self.ancestors.extend(name.lineage().filter(|_| counts_above));
    }

    fn meet(&self, name: &Name) -> bool {
        self.anywhere
            || self.ancestors.contains(name)
            || name.lineage().any(|it| self.names.contains(&it))
    }
}

/// Why a list would skip this line, if it would.
pub fn check_line(line: &str) -> Result<(), String> {
    let report = parse_list(line.into())?.report;
    let reason = report.skipped.first().map_or("it is no rule", |it| &it.reason);
    if report.rules() > 0 { Ok(()) } else { Err(reason.into()) }
}

/// The lists get names that start with `source`.
pub fn add_to(setup: &mut Setup, filters: &[Filter], source: &str) {
    let mut important = Rivals::default();
    filters.iter().filter(|it| it.is_important).for_each(|it| important.add(&it.reach, true));
    let is_free = |filter: &Filter, rivals: &Rivals| {
        filter.clients.except.is_empty()
            && matches!(&filter.reach, Reach::Subtree(name) if !rivals.meet(name))
    };
    // Of two rules for all clients, the one for the longer name wins.
    let [mut for_all, mut for_groups] = [(); 2].map(|()| Rivals {
        anywhere: setup.lists.iter().any(|it| it.definition.is_allowlist),
        ..Rivals::default()
    });
    for allowed in filters.iter().filter(|it| it.ruling == Ruling::Allow) {
        for_all.add(
            &allowed.reach,
            !allowed.clients.groups.is_empty() || !is_free(allowed, &important),
        );
        for_groups.add(&allowed.reach, true);
    }

    let (mut rules, mut lists) = (BTreeMap::new(), BTreeMap::<&Clients, String>::new());
    for filter @ Filter { ruling, reach, line, clients, comment, .. } in filters {
        let groups = &clients.groups;
        let rivals = match ruling {
            Ruling::Allow => &important,
            Ruling::Block if groups.is_empty() => &for_all,
            Ruling::Block => &for_groups,
        };
        match reach {
            Reach::Subtree(name)
                if is_free(filter, rivals) && rules.len() + groups.len() < Rule::LIMIT =>
            {
                for group in
                    groups.iter().cloned().map(Some).chain(groups.is_empty().then_some(None))
                {
                    let comment = comment.replace(char::is_control, " ");
                    let comment = comment[..comment.floor_char_boundary(MAX_COMMENT)].trim().into();
                    let rule = Rule { comment, ..Rule::new(name.clone(), group, *ruling) };
                    rules.insert(rule.key(), rule);
                }
            }
            _ => {
                let comment = comment.lines().map(|it| format!("# {it}\n"));
                lists.entry(clients).or_default().extend(comment.chain([format!("{line}\n")]));
            }
        }
    }
    setup.rules.extend(rules.into_values());
    for (clients, text) in lists {
        let name = free_name(setup, &format!("{source}-rules"));
        let location = Location::File(format!("lists/{name}.txt"));
        let definition = clients.of_list(Definition::new(name, location));
        setup.lists.push(List { definition, text: Some(text.into()) });
    }
}

/// `stem`, with a number after it if a list has that name.
pub fn free_name(setup: &Setup, stem: &str) -> String {
    let mut names =
        [stem.to_owned()].into_iter().chain((2..).map(|number| format!("{stem}-{number}")));
    names.find(|name| setup.lists.iter().all(|it| it.definition.name != *name)).unwrap_or_default()
}
