//! Trying a change to the ring's settings on every node before it is made, and judging what they report.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::Question;
use super::own::edit;
use super::refusal::Refusal;
use super::reports::{Absence, gather};
use super::server::Api;
use crate::app::config::Source;
use crate::app::config::ring::Unusable;
use crate::core::config::{ConfigError, RingSettings};
use crate::core::zones::Edit;
use crate::dns::Name;
use crate::net::upstream::{Findings, ServerFinding};
use crate::util::values::parse_time_or_off;
use crate::util::values::{format_count, format_some};

/// It travels between nodes of different releases, so fields may be added but not changed.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct TrialReport {
    pub name: String,
    /// The node's own settings that outrank the changed ones.
    pub overrides: Vec<(String, Source)>,
    pub unusable: Vec<Unusable>,
    pub warnings: Vec<String>,
    pub findings: Findings,
    /// The recent clients that a new access list would let in, and those that it would not.
    pub admitted: Vec<IpAddr>,
    pub shut_out: Vec<IpAddr>,
    /// The access list changes, and the node has started too lately to know all its recent clients.
    pub lacks_clients: bool,
}

#[derive(Debug, Default)]
struct Judgement {
    /// What speaks against the change.
    objections: Vec<String>,
    notes: Vec<String>,
}

/// Refuses the `wanted` settings if they would stop DNS, unless they are forced. Otherwise it makes the ring ready
/// for them, and returns notes on them.
pub(super) async fn try_settings(
    api: &Api,
    wanted: &RingSettings,
    force: bool,
) -> Result<Vec<String>, Refusal> {
    let (reports, absent) = gather::<TrialReport>(api, Question::Trial(wanted.clone())).await?;
    let mut reports = Vec::from_iter(reports.into_iter().map(|(_, report)| report));
    reports.sort_by(|a, b| a.name.cmp(&b.name));
    let Judgement { objections, mut notes } = judge(&reports, force);
    if !objections.is_empty() && !force {
        let cause =
            format!("{}. Nothing was changed; --force does it all the same", objections.join(". "));
        return Err(ConfigError::conflict(cause).of_field("force").into());
    }
    notes.splice(..0, objections.iter().map(|it| format!("forced, although {it}")));
    let held = &api.shared.policy().settings;
    if held.get("allow") != wanted.get("allow") && !absent.is_empty() {
        notes.push("the clients of nodes that did not try it could not be checked".into());
    }
    let keeps = |settings: &RingSettings| {
        settings
            .get("keep-history")
            .and_then(|it| parse_time_or_off(it.values.first()?))
            .unwrap_or_default()
    };
    if keeps(wanted) < keeps(held) {
        notes.push(match keeps(wanted).is_zero() {
            true => "the nodes without a keep-history of their own now delete their kept queries, and their counts by client and name"
                .into(),
            false => "the nodes without a keep-history of their own now delete the kept queries that are older than that".into(),
        });
    }
    // The cache may still have answers from the time before the ring had upstreams, which would count again.
    if held.contains_key("upstream") && !wanted.contains_key("upstream") {
        let purged = edit(api, Edit::Purge { name: Name::root(), subtree: true }).await;
        notes.extend(purged.is_err().then(|| "some nodes may not have purged their caches".into()));
    }
    let absent = absent.iter().filter(|it| it.state != Absence::OlderRelease);
    notes.extend(
        absent.map(|it| format!("{}, and takes up the change when it is back", it.describe())),
    );
    Ok(notes)
}

fn judge(reports: &[TrialReport], force: bool) -> Judgement {
    let mut judgement = Judgement::default();
    let has_users = reports.iter().any(|it| it.overrides.is_empty());
    let users = Vec::from_iter(reports.iter().filter(|it| it.overrides.is_empty() || !has_users));
    if reports.is_empty() {
        judgement.objections.push("no node could try it in time".into());
    }
    judgement.weigh_servers(&users);
    judgement.weigh_resolving(&users, force);
    judgement.weigh_clients(&users);
    for TrialReport { name, overrides, unusable, findings, .. } in reports {
        let fails = matches!(findings.resolves, Some(Err(_)));
        let need = if fails { ", and could not resolve without it" } else { "" };
        judgement.notes.extend(unusable.iter().map(|it| it.describe(name)));
        judgement.notes.extend(overrides.iter().map(|(own, source)| {
            format!("{name} keeps its own {own}, from its {}{need}", source.label())
        }));
    }
    judgement.notes.extend(BTreeSet::from_iter(users.iter().flat_map(|it| it.warnings.clone())));
    judgement
}

impl Judgement {
    /// A server that some node reaches is no mistake, since that node can fetch for the others.
    fn weigh_servers(&mut self, reports: &[&TrialReport]) {
        let mut by_server = BTreeMap::<_, Vec<(&str, &ServerFinding)>>::new();
        for report in reports {
            for it in &report.findings.servers {
                by_server.entry((&it.suffix, &it.server)).or_default().push((&report.name, it));
            }
        }
        for ((suffix, server), findings) in by_server {
            let server =
                suffix.as_ref().map_or(server.clone(), |suffix| format!("{server} (for {suffix})"));
            let failed = Vec::from_iter(
                findings.iter().filter_map(|(node, it)| Some((node, it.fault.as_ref()?))),
            );
            let Some((_, fault)) = failed.first() else { continue };
            if findings.iter().any(|(_, it)| it.loops) {
                self.objections
                    .push(format!("{server} sends queries back to the ring, which makes a loop"));
            } else if failed.len() == findings.len() {
                self.objections.push(format!("no node gets an answer from {server}: {fault}"));
            } else {
                let nodes = format_some(failed.iter().map(|(node, _)| node)).unwrap_or_default();
                self.notes.push(format!("{server} does not answer {nodes}: {fault}"));
            }
        }
    }

    fn weigh_resolving(&mut self, reports: &[&TrialReport], force: bool) {
        let results = Vec::from_iter(
            reports.iter().filter_map(|it| Some((&it.name, it.findings.resolves.as_ref()?))),
        );
        let failed = Vec::from_iter(
            results.iter().filter_map(|(node, it)| Some((node, it.as_ref().err()?))),
        );
        let Some((_, cause)) = failed.first() else { return };
        if failed.len() < results.len() {
            let nodes = format_some(failed.iter().map(|(node, _)| node)).unwrap_or_default();
            let then = if force { "" } else { ", and so keeps what works there" };
            self.notes.push(format!("{nodes} cannot resolve with it{then}: {cause}"));
        } else if self.objections.is_empty() {
            self.objections.push(format!("no node could resolve names: {cause}"));
        }
    }

    fn weigh_clients(&mut self, reports: &[&TrialReport]) {
        let young = format_some(reports.iter().filter(|it| it.lacks_clients).map(|it| &it.name));
        self.notes.extend(young.map(|nodes| {
            format!("clients that last asked before the start of {nodes} could not be checked")
        }));
        let admitted = BTreeSet::from_iter(reports.iter().flat_map(|it| &it.admitted));
        let shut_out = BTreeSet::from_iter(reports.iter().flat_map(|it| &it.shut_out));
        let Some(some) = format_some(shut_out.iter()) else { return };
        let all = format_count(admitted.len() + shut_out.len(), "client");
        let sentence =
            format!("it shuts out {} of the {all} of the last hour: {some}", shut_out.len());
        if shut_out.len() > admitted.len() { &mut self.objections } else { &mut self.notes }
            .push(sentence);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A node that finds the new server `up`, `down` or in a `loop`. With a `!` it has its own upstream.
    fn report(word: &str) -> TrialReport {
        let fault = (!word.starts_with("up")).then(|| "why".to_owned());
        let finding = ServerFinding {
            server: "S".into(),
            suffix: None,
            fault: fault.clone(),
            loops: word == "loop",
        };
        TrialReport {
            name: word.into(),
            overrides: Vec::from_iter(
                word.ends_with('!').then(|| ("upstream".into(), Source::File)),
            ),
            findings: Findings {
                servers: vec![finding],
                resolves: Some(fault.map_or(Ok(()), Err)),
            },
            ..TrialReport::default()
        }
    }

    #[test]
    fn a_server_is_refused_if_it_loops_or_no_node_that_would_use_it_reaches_it() {
        for (nodes, objection, notes) in [
            ("up up", None, 0),
            ("up down", None, 2),
            ("down down", Some("no node gets an answer from S"), 0),
            ("up loop", Some("makes a loop"), 1),
            ("up! down", Some("no node gets"), 1),
            ("up down!", None, 1),
            ("down! down!", Some("no node gets"), 2),
            ("", Some("no node could try"), 0),
        ] {
            let judgement = judge(&Vec::from_iter(nodes.split_whitespace().map(report)), false);
            let Judgement { objections, notes: given } = &judgement;
            assert_eq!(
                (objections.len(), given.len()),
                (objection.iter().len(), notes),
                "{nodes}: {judgement:?}"
            );
            assert!(objection.is_none_or(|it| objections[0].contains(it)), "{judgement:?}");
        }
    }

    #[test]
    fn a_client_of_several_nodes_counts_once() {
        let node = |admitted: &[u8], shut_out: &[u8]| {
            let [admitted, shut_out] = [admitted, shut_out]
                .map(|all| all.iter().map(|it| [10, 0, 0, *it].into()).collect());
            TrialReport { admitted, shut_out, ..TrialReport::default() }
        };
        let half = judge(&[node(&[1], &[2]), node(&[], &[2])], false);
        assert!(half.objections.is_empty() && half.notes[0].contains("1 of the 2 clients"));
        assert!(
            judge(&[node(&[1], &[2]), node(&[1], &[3])], false).objections[0]
                .contains("2 of the 3")
        );
    }
}
