//! An explanation in an operator's words, which the command and the page share.

use super::Explain;
use super::explain_model::Alias;
use crate::core::policy::Grounds;
use crate::dns::without_dot;

/// Each of these follows "is answered".
fn source_in_words(
    source: &str,
    group: Option<&String>,
    target: Option<&String>,
) -> Option<String> {
    Some(match (source, group, target) {
        ("group", Some(group), _) => format!("from the records of the group {group}"),
        ("safe-search", _, Some(target)) => {
            format!("with the addresses of {}, for safe search", without_dot(target))
        }
        ("own", ..) => "from own records".into(),
        ("pool", ..) => "from a pool".into(),
        ("hosts", ..) => "from a hosts or lease file".into(),
        ("reverse", ..) => "with the name of the own record that has this address".into(),
        ("special", ..) => "by a built-in rule, and is never looked up".into(),
        _ => return None,
    })
}

impl Alias {
    pub fn describe(&self) -> String {
        let how = source_in_words(&self.source, self.group.as_ref(), self.target.as_ref());
        format!("{}, which is answered {}", without_dot(&self.name), how.unwrap_or_default())
    }
}

impl Explain {
    /// Where the answer comes from, as it would follow "is answered".
    pub fn source_in_words(&self) -> String {
        let copy = self.route.get(self.hops).and_then(|hop| hop.copy.as_ref());
        let life = copy.and_then(|copy| {
            let from = copy.upstream.as_ref().map(|it| format!(" from {it}")).unwrap_or_default();
            Some(format!(
                ": it was fetched{from} {} s ago, and has {} s left",
                copy.age_seconds, copy.ttl?
            ))
        });
        match (&*self.source, &self.zone) {
            ("own", Some(zone)) => format!("from own records, in the zone {zone}"),
            ("own", None) => "from an own record outside any zone".into(),
            ("local", _) => format!("from the cache{}", life.unwrap_or_default()),
            ("peer", _) => format!("from another node's cache{}", life.unwrap_or_default()),
            (source, _) => source_in_words(source, self.group.as_ref(), self.target.as_ref())
                .unwrap_or("by an upstream, since it is not in the cache".into()),
        }
    }

    pub(super) fn sentences(&self) -> Vec<String> {
        let (question, blocking) =
            (format!("{} {}", without_dot(&self.name), self.rtype), &self.blocking);
        let Grounds { rule, list, group, alias } = &blocking.grounds;
        let rule = rule.as_ref().map(|rule| {
            let list = list.as_ref().map(|list| format!(" in the list {list}")).unwrap_or_default();
            let group =
                group.as_ref().map(|group| format!(" for the group {group}")).unwrap_or_default();
            format!("the rule {rule}{list}{group}")
        });
        let mut sentences = vec![match (blocking.blocked, &rule, alias) {
            (true, Some(rule), Some(alias)) => format!(
                "{question} is blocked, since it leads to {}, which {rule} covers",
                without_dot(alias)
            ),
            (true, Some(rule), None) => format!("{question} is blocked by {rule}"),
            (true, None, _) => format!("{question} is blocked"),
            (false, ..) => format!("{question} is answered {}", self.source_in_words()),
        }];
        sentences
            .extend(self.aliases.iter().map(|alias| format!("It leads to {}", alias.describe())));
        let values = Some(self.answer.join(", ")).filter(|it| !it.is_empty());
        sentences.extend(match (self.rcode.as_deref().filter(|_| !blocking.blocked), values) {
            (None, _) => None,
            (Some("NOERROR"), Some(values)) => Some(format!("The answer is {values}")),
            (Some("NOERROR"), None) => Some(format!("It has no {} records", self.rtype)),
            (Some("NXDOMAIN"), _) => Some("The answer is that there is no such name".into()),
            (Some(rcode), _) => Some(format!("The answer is the error {rcode}")),
        });
        sentences.extend(
            rule.filter(|_| !blocking.blocked).map(|rule| format!("It is allowed by {rule}")),
        );
        sentences.extend(match &blocking.groups[..] {
            [] => None,
            [group] => Some(format!("The client is in the group {group}")),
            groups => Some(format!("The client is in the groups {}", groups.join(", "))),
        });
        sentences.extend(blocking.paused.then(|| "Blocking is paused for this client".into()));
        sentences.into_iter().map(|it| if it.ends_with('.') { it } else { it + "." }).collect()
    }
}
