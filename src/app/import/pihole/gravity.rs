//! Pi-hole's groups, clients, lists and domains.

use std::collections::{BTreeMap, BTreeSet};

use super::tables::{Row, Tables};
use crate::app::import::audiences::Audiences;
use crate::app::import::draft::{Draft, Subscription};
use crate::app::import::filters::{Clients, Filter, Reach};
use crate::app::import::tally::Kind;
use crate::core::config::{GroupMember, Location, Rule, Ruling};

/// The group of every client that Pi-hole has no row for.
const DEFAULT: i64 = 0;
const NAMED_CLIENTS: &str = "some clients are given by name, and are known only once an own record or --hosts gives that name an address";
const DISABLED: &str = "it is disabled";

/// The groups of each row of one table. `None` if the export is from before there were groups.
struct Links(Option<BTreeMap<i64, BTreeSet<i64>>>);

#[derive(Default)]
struct Groups {
    /// What has become of each group that is enabled. `Ok(None)` stands for all clients.
    by_id: BTreeMap<i64, Result<Option<String>, String>>,
    /// Pi-hole puts a device in its own groups and no others, whereas here it is also in those of its address. So
    /// the devices that have the same groups get one more, which skips what is not for them.
    of_devices: Vec<(BTreeSet<i64>, String)>,
}

impl Links {
    fn read(tables: &Tables, table: &str) -> Self {
        let (links, column) = (format!("{table}_by_group"), format!("{table}_id"));
        let mut groups = BTreeMap::<_, BTreeSet<_>>::new();
        for (id, group) in tables
            .rows(&links)
            .iter()
            .filter_map(|row| row.number(&column).zip(row.number("group_id")))
        {
            groups.entry(id).or_default().insert(group);
        }
        Self(tables.has(&links).then_some(groups))
    }

    fn of(&self, row: &Row) -> BTreeSet<i64> {
        let linked = |links: &BTreeMap<_, _>| {
            row.number("id").and_then(|id| links.get(&id).cloned()).unwrap_or_default()
        };
        self.0.as_ref().map_or([DEFAULT].into(), linked)
    }

    /// An error says whether the row had any effect.
    fn audience(&self, row: &Row, groups: &Groups) -> Result<Clients, (bool, String)> {
        let ids = self.of(row);
        let ours = Vec::from_iter(ids.iter().filter_map(|id| groups.by_id.get(id)));
        let names = Vec::from_iter(ours.iter().filter_map(|it| it.as_ref().ok()?.clone()));
        let others = groups.of_devices.iter().filter(|(theirs, _)| theirs.is_disjoint(&ids));
        let except = others.map(|(_, name)| name.clone()).collect();
        match &ours[..] {
            [] => Err((false, "it is in no group that is enabled".into())),
            _ if ours.contains(&&Ok(None)) => Ok(Clients { groups: Vec::new(), except }),
            _ if names.is_empty() => Err((true, "its group could not be imported".into())),
            _ => Ok(Clients { groups: names, except }),
        }
    }
}

pub fn read(tables: &Tables, draft: &mut Draft) {
    let [lists, domains] = ["adlist", "domainlist"].map(|table| Links::read(tables, table));
    let linked = [&lists, &domains]
        .into_iter()
        .flat_map(|links| links.0.iter().flat_map(BTreeMap::values))
        .flatten();
    let groups = read_groups(tables, linked.copied().chain([DEFAULT]).collect(), draft);
    for (kind, table, links) in
        [(Kind::List, "adlist", &lists), (Kind::Rule, "domainlist", &domains)]
    {
        for row in tables.rows(table) {
            let shown = if kind == Kind::List {
                Location::Url(row.text("address").into()).to_string()
            } else {
                row.text("domain").into()
            };
            let added = match links.audience(row, &groups) {
                _ if kind == Kind::Rule && !row.is_enabled() => {
                    draft.tally.pass_over(kind, shown, DISABLED);
                    continue;
                }
                Err((false, reason)) => {
                    draft.tally.pass_over(kind, shown, reason);
                    continue;
                }
                Err((true, reason)) => Err(reason),
                Ok(groups) if kind == Kind::Rule => {
                    filter(row, groups).and_then(|filter| draft.filter(filter))
                }
                Ok(clients) => draft.subscribe(Subscription {
                    url: row.text("address"),
                    title: row.text("comment"),
                    is_allowlist: row.number("type") == Some(1),
                    is_disabled: !row.is_enabled(),
                    clients,
                    interval: None,
                }),
            };
            draft.tally.count(kind, shown, added);
        }
    }
}

/// An export may have links to groups without the groups themselves.
fn read_groups(tables: &Tables, linked: BTreeSet<i64>, draft: &mut Draft) -> Groups {
    let (mut audiences, links) = (Audiences::new(DEFAULT), Links::read(tables, "client"));
    let mut devices = BTreeMap::<BTreeSet<i64>, Vec<GroupMember>>::new();
    for row in tables.rows("client") {
        let added = row.text("ip").parse().map(|member| match member {
            GroupMember::Network(network) => audiences.add(network, links.of(row)),
            device => devices.entry(links.of(row)).or_default().push(device),
        });
        draft.label(row.text("ip").parse().ok().as_slice(), row.text("comment"));
        if added.is_ok() && matches!(row.text("ip").parse(), Ok(GroupMember::Name(_))) {
            draft.tally.note(NAMED_CLIENTS);
        }
        let reason = |_| "it is no address, MAC address or host name, so it is treated like any other client";
        draft.tally.count(Kind::Client, row.text("ip"), added.map_err(reason));
    }
    let rows = BTreeMap::from_iter(
        tables.rows("group").iter().filter_map(|row| Some((row.number("id")?, row))),
    );
    let ids: BTreeSet<i64> =
        if tables.has("group") { rows.keys().copied().collect() } else { linked };
    let mut groups = Groups::default();
    let has_networks = |id: &i64| !audiences.members(id).is_empty();
    for (theirs, members) in devices
        .iter()
        .filter(|(theirs, _)| ids.iter().any(|id| has_networks(id) && !theirs.contains(id)))
    {
        let remark = "These devices skip the lists and rules of the groups that Pi-hole did not have them in.";
        match draft.group("devices", members, remark) {
            Ok(name) => groups.of_devices.push((theirs.clone(), name)),
            Err(cause) => draft.tally.leave(Kind::Group, "for some devices", cause),
        }
    }
    for id in ids {
        let row = rows.get(&id);
        let title = row.map_or_else(
            || if id == DEFAULT { "Default".into() } else { format!("group-{id}") },
            |it| it.text("name").into(),
        );
        if row.is_some_and(|row| !row.is_enabled()) {
            draft.tally.pass_over(Kind::Group, title, DISABLED);
        } else if audiences.has_everyone(&id) {
            groups.by_id.insert(id, Ok(None));
        } else {
            let remark = match id {
                DEFAULT => {
                    "All clients, apart from those that were taken out of Pi-hole's default group."
                }
                _ => row.map_or("", |row| row.text("description")),
            };
            let in_it = devices
                .iter()
                .filter(|(theirs, _)| theirs.contains(&id))
                .flat_map(|(_, all)| all.clone());
            let name = draft.group(
                &title,
                &Vec::from_iter(audiences.members(&id).into_iter().chain(in_it)),
                remark,
            );
            draft.tally.count(Kind::Group, title, name.as_ref().map(drop));
            groups.by_id.insert(id, name.map(Some));
        }
    }
    groups
}

/// In Pi-hole, an operator's allowed domains outrank everything, and exact denials outrank every list.
fn filter(row: &Row, clients: Clients) -> Result<Filter, String> {
    let (text, kind) = (row.text("domain"), row.number("type").unwrap_or(1));
    let host = |text: &str| Rule::parse_name(text).ok().filter(|_| !text.starts_with(['.', '*']));
    let wildcard = ["(\\.|^)", "(^|\\.)"]
        .into_iter()
        .find_map(|start| text.strip_prefix(start)?.strip_suffix('$'));
    let wildcard = wildcard
        .filter(|it| !it.replace("\\.", "").contains('.'))
        .and_then(|it| host(&it.replace("\\.", ".").replace("\\-", "-")));
    let (reach, pattern) = match (kind, wildcard) {
        (0 | 1, _) => {
            let name = host(text).ok_or("it is not a host name")?;
            let pattern = format!("|{}^", name.to_string().trim_end_matches('.'));
            (Reach::Within(name), pattern)
        }
        (_, Some(name)) => (Reach::Subtree(name), format!("/{text}/")),
        (_, None) => (Reach::Anywhere, format!("/{}/", without_slashes(text))),
    };
    let (ruling, line) = match kind {
        0 | 2 => (Ruling::Allow, format!("@@{pattern}$important")),
        1 => (Ruling::Block, format!("{pattern}$important")),
        _ => (Ruling::Block, pattern),
    };
    Ok(Filter {
        ruling,
        reach,
        line,
        clients,
        comment: row.text("comment").into(),
        is_important: false,
    })
}

/// A list takes an expression with a slash in it for a browser's. In Pi-hole, a slash just matches nothing, which
/// leaves an expression of use if it has other ways to match.
fn without_slashes(expression: &str) -> String {
    match expression.contains(['?', '|', '[']) {
        true => expression.replace("\\/", "/").replace('/', "\\x2f"),
        false => expression.into(),
    }
}
