//! AdGuard Home's lists, rules and rewrites.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Duration;

use super::clients::{KnownClients, split_unescaped};
use super::document::{Document, items, text};
use super::services::Catalogue;
use crate::app::import::draft::{Draft, Outcome, Subscription};
use crate::app::import::filters::{Filter, Reach};
use crate::app::import::tally::Kind;
use crate::core::config::{Location, Rule, Ruling};
use crate::dns::{Name, Type};

const DISABLED: &str = "it is disabled";
/// From this schema version on, a rewrite counts only if it says that it is enabled.
const REWRITES_HAVE_SWITCH: u64 = 31;

pub fn read(document: &mut Document, catalogue: Option<&Catalogue>, draft: &mut Draft) {
    if ["protection_enabled", "filtering_enabled"]
        .map(|key| document.take(key) == false)
        .contains(&true)
    {
        draft.tally.note("filtering was switched off in AdGuard Home, and will be on in the ring");
    }
    let mut known = KnownClients::read(document, catalogue, draft);
    let hours = document
        .take("filters_update_interval")
        .as_u64()
        .filter(|hours| (1..=8_760).contains(hours));
    for (key, is_allowlist) in [("filters", false), ("whitelist_filters", true)] {
        for list in items(document.take_top(key)) {
            let (url, title) = (text(&list["url"]), text(&list["name"]));
            let shown = Location::Url(url.clone()).to_string();
            let interval = hours.map(|hours| Duration::from_secs(3_600 * hours));
            let added = draft.subscribe(Subscription {
                url: &url,
                title: &title,
                is_allowlist,
                is_disabled: list["enabled"] == false,
                clients: known.filtered.clone(),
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
                let (kind, added) =
                    add_rule(&line, &mut known, std::mem::take(&mut comment), draft);
                draft.tally.count(kind, &line, added);
            }
        }
    }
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

fn add_rule(
    line: &str,
    known: &mut KnownClients,
    comment: String,
    draft: &mut Draft,
) -> (Kind, Outcome) {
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
    let (named, others): (Vec<_>, Vec<_>) =
        split_unescaped(modifiers, ',').partition(|it| it.starts_with("client="));
    let (modifiers, mut line) = (&*others.join(","), line.to_owned());
    let clients = match named[..] {
        [] => known.filtered.clone(),
        [named] => match known.named(&named["client=".len()..], draft) {
            Ok(clients) => clients,
            Err(cause) => return (Kind::Rule, Err(cause)),
        },
        _ => return (Kind::Rule, Err("it has $client twice".into())),
    };
    if !named.is_empty() {
        line.truncate(line.len() - rest.len() + pattern.len());
        line.extend((!modifiers.is_empty()).then(|| format!("${modifiers}")));
    }
    let viewers = if named.is_empty() { &[] } else { &clients.groups[..] };
    let rewrite = |draft: &mut Draft| add_rewrite(pattern, modifiers, draft);
    if ruling == Ruling::Block
        && !clients.except.is_empty()
        && rewrite(&mut Draft::default()).is_some()
    {
        return (
            Kind::Record,
            Err("a record can be for some groups, but not for all clients except some".into()),
        );
    } else if let Some(added) =
        (ruling == Ruling::Block).then(|| draft.for_groups(viewers, rewrite)).flatten()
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
    (Kind::Rule, draft.filter(Filter { ruling, reach, line, clients, comment, is_important }))
}
