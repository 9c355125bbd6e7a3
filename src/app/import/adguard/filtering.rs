//! AdGuard Home's clients, lists, rules and rewrites.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Duration;

use serde_json::Value;

use super::document::{Document, is_set, items, text, texts};
use crate::app::import::audiences::Audiences;
use crate::app::import::draft::{Draft, Outcome, Subscription, parse_prefix};
use crate::app::import::filters::{Filter, Reach};
use crate::app::import::tally::Kind;
use crate::core::config::{Location, Rule, Ruling};
use crate::dns::{Name, Type};

const DISABLED: &str = "it is disabled";
/// From this schema version on, a rewrite counts only if it says that it is enabled.
const REWRITES_HAVE_SWITCH: u64 = 31;

pub fn read(document: &mut Document, draft: &mut Draft) {
    if ["protection_enabled", "filtering_enabled"]
        .map(|key| document.take(key) == false)
        .contains(&true)
    {
        draft.tally.note("filtering was switched off in AdGuard Home, and will be on in the ring");
    }
    let groups = read_clients(document.take_top("clients"), draft);
    let hours = document
        .take("filters_update_interval")
        .as_u64()
        .filter(|hours| (1..=8_760).contains(hours));
    for (key, is_allowlist) in [("filters", false), ("whitelist_filters", true)] {
        for list in items(document.take_top(key)) {
            let (url, title) = (text(&list["url"]), text(&list["name"]));
            let shown = Location::Url(url.clone()).to_string();
            if list["enabled"] == false {
                draft.tally.pass_over(Kind::List, shown, DISABLED);
                continue;
            }
            let interval = hours.map(|hours| Duration::from_secs(3_600 * hours));
            let added = draft.subscribe(Subscription {
                url: &url,
                title: &title,
                is_allowlist,
                groups: groups.clone(),
                interval,
            });
            draft.tally.count(Kind::List, shown, added);
        }
    }
    read_rewrites(document, draft);
    let mut comment = String::new();
    let lines = Vec::from_iter(items(document.take_top("user_rules")).iter().map(text));
    let cancelling = lines.iter().filter(|line| line.contains("badfilter"));
    let cancelled = BTreeSet::from_iter(cancelling.map(|it| {
        it.replace(",badfilter", "").replace("$badfilter,", "$").replace("$badfilter", "")
    }));
    for line in lines {
        match line.strip_prefix(['!', '#']) {
            None if cancelled.contains(&line) => {
                draft.tally.pass_over(Kind::Rule, line, "another rule cancels it")
            }
            Some(remark) => comment = remark.trim().into(),
            None if line.is_empty() => comment.clear(),
            None => {
                let (kind, added) = add_rule(&line, &groups, std::mem::take(&mut comment), draft);
                draft.tally.count(kind, &line, added);
            }
        }
    }
}

/// Makes a group of each client. Returns the groups that are filtered, of which none means all clients.
fn read_clients(mut clients: Value, draft: &mut Draft) -> Vec<String> {
    let mut filtered = Audiences::new(());
    for client in items(
        clients
            .get_mut("persistent")
            .map(Value::take)
            .unwrap_or_else(|| clients.as_array().cloned().into()),
    ) {
        let name = text(&client["name"]);
        let is_own = |switch: &str| client[switch] == false;
        let is_exempt = is_own("use_global_settings") && client["filtering_enabled"] != true;
        let mut members = Vec::new();
        for id in ["ids", "ip", "mac"].into_iter().flat_map(|key| texts(client[key].clone())) {
            let network = parse_prefix(&id).inspect(|network| {
                filtered.add(*network, (!is_exempt).then_some(()).into_iter().collect())
            });
            let reason = "a group's members are addresses and prefixes, so it is treated like any other client";
            draft.tally.count(
                Kind::Client,
                format!("{id} ({name})"),
                network.map(|it| members.push(it)).ok_or(reason),
            );
        }
        if !members.is_empty() {
            let added = draft.group(&name, &members, "");
            draft.tally.count(Kind::Group, &name, added.map(drop));
        }
        let own = ["parental_enabled", "safebrowsing_enabled", "safe_search", "safesearch_enabled"]
            .into_iter()
            .filter(|_| is_own("use_global_settings"));
        let own = own
            .chain(is_own("use_global_blocked_services").then_some("blocked_services"))
            .chain(["upstreams", "ignore_querylog"]);
        let own = Vec::from_iter(own.filter(|key| is_set(&client[*key])));
        if !own.is_empty() {
            draft.tally.leave(
                Kind::Setting,
                format!("{} of the client {name}", own.join(", ")),
                "a group has only lists and rules of its own",
            );
        }
    }
    if filtered.has_everyone(&()) {
        return Vec::new();
    }
    let group = draft.group(
        "filtered",
        &filtered.members(&()),
        "All clients, apart from those that AdGuard Home did not filter.",
    );
    let group = group
        .map_err(|cause| draft.tally.leave(Kind::Setting, "the clients without filtering", cause));
    Vec::from_iter(group)
}

fn read_rewrites(document: &mut Document, draft: &mut Draft) {
    let are_on = document.take("rewrites_enabled") != false;
    let mut rewrites = items(document.take("rewrites"));
    // An alias wins over an address for the same name, so it is taken first.
    rewrites.sort_by_key(|it| text(&it["answer"]).parse::<IpAddr>().is_ok());
    let named = BTreeSet::from_iter(rewrites.iter().map(|it| text(&it["domain"]).to_lowercase()));
    for rewrite in rewrites {
        let (domain, answer) = (text(&rewrite["domain"]), text(&rewrite["answer"]));
        let (shown, target) = (format!("{domain} {answer}"), answer.to_lowercase());
        let below = domain.to_lowercase().strip_prefix('*').map(String::from);
        let is_own_target =
            below.is_some_and(|it| target.ends_with(&it)) && !named.contains(&target);
        if !are_on
            || !rewrite["enabled"].as_bool().unwrap_or(document.schema < REWRITES_HAVE_SWITCH)
        {
            draft.tally.pass_over(Kind::Record, shown, DISABLED);
        } else if matches!(&*answer, "A" | "AAAA")
            || answer.eq_ignore_ascii_case(&domain)
            || is_own_target
        {
            draft.tally.leave(
                Kind::Record,
                shown,
                "an own record cannot leave a name or a type to the upstream",
            );
        } else {
            let added = draft.point(&domain, &answer, None);
            draft.tally.count(Kind::Record, shown, added);
        }
    }
}

/// The name of a pattern that has just one, and whether it covers those below too.
fn fixed_name(pattern: &str) -> Option<(Name, bool)> {
    let (body, is_subtree) = match pattern.strip_prefix("||") {
        Some(rest) => (rest.strip_suffix("^|").or(rest.strip_suffix('^'))?, true),
        None => (pattern.strip_prefix('|').and_then(|it| it.strip_suffix(['^', '|']))?, false),
    };
    Some((Rule::parse_name(body).ok().filter(|_| !body.starts_with(['.', '*']))?, is_subtree))
}

fn leads_somewhere(target: &str) -> bool {
    target.parse::<IpAddr>().map_or(target.contains('.'), |ip| !ip.is_unspecified())
}

/// Makes records of a rule with `$dnsrewrite` and no condition, unless that only blocks.
fn add_rewrite(pattern: &str, modifiers: &str, draft: &mut Draft) -> Option<Outcome> {
    let modifiers = modifiers.trim_start_matches("important,").trim_end_matches(",important");
    let reply = modifiers.strip_prefix("dnsrewrite=").filter(|it| !it.contains(','))?;
    let (rtype, data) = match Vec::from_iter(reply.split(';'))[..] {
        [target] => (None, target),
        [code, rtype, data] if code.eq_ignore_ascii_case("noerror") => {
            (Some(rtype.parse::<Type>().ok()?), data)
        }
        _ => return None,
    };
    let rtype = rtype.filter(|it| !matches!(*it, Type::A | Type::AAAA | Type::CNAME));
    let below = pattern.strip_prefix("||*.").map(|rest| format!("||{rest}"));
    let (name, is_subtree) = fixed_name(below.as_deref().unwrap_or(pattern))
        .filter(|_| rtype.is_some() || leads_somewhere(data))?;
    let mut names = below
        .is_none()
        .then(|| name.to_string())
        .into_iter()
        .chain(is_subtree.then(|| format!("*.{name}")));
    Some(names.try_for_each(|name| match rtype {
        Some(rtype) => draft.record(&name, rtype, None, data),
        None => draft.point(&name, data, None),
    }))
}

fn add_rule(line: &str, groups: &[String], comment: String, draft: &mut Draft) -> (Kind, Outcome) {
    let words = Vec::from_iter(line.split('#').next().unwrap_or_default().split_whitespace());
    if let [addr, names @ ..] = &words[..]
        && !names.is_empty()
        && addr.parse::<IpAddr>().is_ok()
        && leads_somewhere(addr)
    {
        return (Kind::Record, names.iter().try_for_each(|name| draft.point(name, addr, None)));
    }
    let (ruling, rest) =
        line.strip_prefix("@@").map_or((Ruling::Block, line), |rest| (Ruling::Allow, rest));
    let (pattern, modifiers) =
        rest.rsplit_once('$').filter(|_| !rest.ends_with('/')).unwrap_or((rest, ""));
    if let Some(added) =
        (ruling == Ruling::Block).then(|| add_rewrite(pattern, modifiers, draft)).flatten()
    {
        return (Kind::Record, added);
    }
    // The page's own buttons write `$important`, so that the rule outranks the lists, as a ring's rules do.
    let is_plain = modifiers.is_empty() || (modifiers == "important" && ruling == Ruling::Allow);
    let reach = match fixed_name(pattern) {
        Some((name, true)) if is_plain => Reach::Subtree(name),
        Some((name, _)) => Reach::Within(name),
        None => Reach::Anywhere,
    };
    let is_important = ruling == Ruling::Block && modifiers.contains("important");
    (
        Kind::Rule,
        draft.filter(Filter {
            ruling,
            reach,
            line: line.into(),
            groups: groups.into(),
            comment,
            is_important,
        }),
    )
}
