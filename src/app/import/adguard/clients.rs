//! AdGuard Home's clients, their safe search, and the rules that name them.

use std::collections::BTreeMap;

use serde_json::Value;

use super::document::{Document, is_set, items, text, texts};
use super::services::{self, Catalogue};
use crate::app::import::audiences::Audiences;
use crate::app::import::draft::Draft;
use crate::app::import::filters::Clients;
use crate::app::import::tally::Kind;
use crate::core::config::GroupMember;

const ENGINES: &str =
    "safe search now covers Google, YouTube, Bing and DuckDuckGo, whichever engines were chosen";

#[derive(Default)]
pub struct KnownClients {
    /// Those whom lists and rules apply to.
    pub filtered: Clients,
    /// The group of each client, by its name, and of each address or prefix that a rule has named.
    groups: BTreeMap<String, String>,
}

/// A group of the clients in `audiences`, unless that fails.
fn group_of(
    audiences: &Audiences<()>,
    title: &str,
    remark: &str,
    draft: &mut Draft,
) -> Option<String> {
    let group = draft.group(title, &audiences.members(&()), remark);
    group.map_err(|cause| draft.tally.leave(Kind::Group, title, cause)).ok()
}

impl KnownClients {
    /// Makes a group of each client.
    pub fn read(document: &mut Document, catalogue: Option<&Catalogue>, draft: &mut Draft) -> Self {
        let is_safe = ["safe_search", "safesearch_enabled"]
            .map(|key| is_set(&document.take(key)))
            .contains(&true);
        let (mut known, mut filtered, mut safe) =
            (Self::default(), Audiences::new(()), Audiences::new(()));
        let mut all = document.take_top("clients");
        let mut with_global_services = Clients::default();
        for client in items(
            all.get_mut("persistent")
                .map(Value::take)
                .unwrap_or_else(|| all.as_array().cloned().into()),
        ) {
            let (name, has_own) = (text(&client["name"]), client["use_global_settings"] == false);
            let is_filtered = !has_own || client["filtering_enabled"] == true;
            let has_safe_search = if has_own {
                is_set(&client["safe_search"]) || client["safesearch_enabled"] == true
            } else {
                is_safe
            };
            let mut members = Vec::new();
            for id in ["ids", "ip", "mac"].into_iter().flat_map(|key| texts(client[key].clone())) {
                let member = id.parse().ok().filter(|it| !matches!(it, GroupMember::Name(_)));
                if let Some(GroupMember::Network(network)) = member {
                    filtered.add(network, is_filtered.then_some(()).into_iter().collect());
                    safe.add(network, has_safe_search.then_some(()).into_iter().collect());
                }
                let reason = "there are no client ids for encrypted DNS, so it is treated like any other client";
                draft.tally.count(
                    Kind::Client,
                    format!("{id} ({name})"),
                    member.map(|it| members.push(it)).ok_or(reason),
                );
            }
            leave_settings(&client, &name, draft);
            if members.is_empty() {
                continue;
            }
            let group = draft.group(&name, &members, "");
            draft.tally.count(Kind::Group, &name, group.as_ref().map(drop));
            let Ok(group) = group else { continue };
            draft.label(&members, &name);
            if client["use_global_blocked_services"] == false {
                let clients = Clients { groups: vec![group.clone()], except: Vec::new() };
                services::add(&client["blocked_services"], &name, &clients, catalogue, draft);
                with_global_services.except.push(group.clone());
            }
            let has_hardware = members.iter().any(|it| matches!(it, GroupMember::Hardware(_)));
            if has_hardware && !is_filtered {
                draft.exempt(group.clone());
            }
            if has_safe_search {
                draft.give_safe_search(&group);
                draft.tally.note(ENGINES);
            } else if is_safe && has_hardware {
                draft.tally.leave(
                    Kind::Setting,
                    format!("safe search off for {name}"),
                    "a MAC address cannot be taken out of it",
                );
            }
            known.groups.insert(name, group);
        }
        services::add(
            &document.take("blocked_services"),
            "all clients",
            &with_global_services,
            catalogue,
            draft,
        );
        if !filtered.has_everyone(&()) {
            let remark = "All clients, apart from those that AdGuard Home did not filter.";
            known.filtered.groups.extend(group_of(&filtered, "filtered", remark, draft));
        }
        if let Some(group) = is_safe
            .then(|| group_of(&safe, "safe search", "All clients that have it.", draft))
            .flatten()
        {
            draft.give_safe_search(&group);
            draft.tally.note(ENGINES);
        }
        known
    }

    /// The clients of a rule whose `$client` has this value.
    pub fn named(&mut self, value: &str, draft: &mut Draft) -> Result<Clients, String> {
        let mut clients = Clients::default();
        for part in split_unescaped(value, '|') {
            let (groups, name) = match part.strip_prefix('~') {
                Some(name) => (&mut clients.except, name),
                None => (&mut clients.groups, part),
            };
            let name = name.trim_matches(['\'', '"']).replace('\\', "");
            let group = match (self.groups.get(&name), name.parse()) {
                (Some(group), _) => group.clone(),
                (None, Ok(network @ GroupMember::Network(_))) => {
                    draft.group(&name, &[network], "")?
                }
                (None, _) => {
                    return Err(format!(
                        "the client `{name}` has not come over, or has no address"
                    ));
                }
            };
            groups.extend((!groups.contains(&group)).then(|| group.clone()));
            self.groups.insert(name, group);
        }
        if clients.groups.iter().any(|it| clients.except.contains(it)) {
            return Err("it is both for a client and not for it".into());
        } else if clients.groups.is_empty() {
            clients.groups.clone_from(&self.filtered.groups);
        }
        Ok(clients)
    }
}

/// A backslash keeps the next character from ending a part.
pub fn split_unescaped(text: &str, separator: char) -> impl Iterator<Item = &str> {
    let mut is_escaped = false;
    text.split(move |c| !std::mem::replace(&mut is_escaped, c == '\\') && c == separator)
}

fn leave_settings(client: &Value, name: &str, draft: &mut Draft) {
    let is_own = |switch: &str| client[switch] == false;
    let own = ["parental_enabled", "safebrowsing_enabled"]
        .into_iter()
        .filter(|_| is_own("use_global_settings"));
    let own = own.chain(["upstreams", "ignore_querylog"]);
    let own = Vec::from_iter(own.filter(|key| is_set(&client[*key])));
    if !own.is_empty() {
        let reason = "a group has only lists, rules, records and safe search of its own";
        draft.tally.leave(
            Kind::Setting,
            format!("{} of the client {name}", own.join(", ")),
            reason,
        );
    }
}
