//! A simulated operator who changes the configuration during a campaign, and the checks on what each
//! node then has and blocks.
//!
//! As for own records, a write that every host has confirmed must be in force on all of them at once,
//! and must win over the writes that every host had confirmed before it began.

use std::net::{IpAddr, Ipv4Addr};
use std::path::Path;
use std::time::Duration;

use rand::RngExt;
use rand::seq::IndexedRandom;

use super::checks::Verdict;
use super::list_server::{self, STEADY_NAMES, number_of};
use super::world::World;
use crate::core::config::{Batch, ConfigError, Group, Kind, Location, RingSetting, Rule, Ruling};
use crate::core::node::{ClientId, Node};
use crate::core::policy::{Blocklist, NewList, Policy};
use crate::core::zones::{Edit, text};
use crate::dns::{Name, Type};
use crate::util::time::Time;

/// Sets apart these clients from the operator's and the updater's.
const CLIENTS: std::ops::Range<usize> = 1 << 29..1 << 30;
const LIST: &str = "ads";
const GROUP: &str = "kids";
const RULED: &str = "steady-0.test";
const ZONE: &str = "side.test";
/// A batch writes its number to these two names, and to a group that is called like the first.
const PAIR: [&str; 2] = ["left.lan", "right.lan"];
const INTERVAL: Duration = Duration::from_secs(4);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Subject {
    /// Version `n` comes from source `n`, which is a file or a URL.
    List,
    /// Version `n` has the one client whose address is `n`.
    Group,
    /// Version 0 blocks, and version 1 allows.
    Rule,
    Pair,
    /// One batch gives version `n` to `min-ttl`, and to `upstream` or `recurse` in turn.
    Settings,
    /// Each is another list from a file called `hosts`, and is never removed.
    NewList,
    /// It is imported with any serial, or deleted.
    Zone,
}

/// Those of which one version is in force.
const VERSIONED: [Subject; 5] =
    [Subject::List, Subject::Group, Subject::Rule, Subject::Pair, Subject::Settings];

struct Write {
    subject: Subject,
    /// `None` for a deletion.
    version: Option<usize>,
    began: Time,
    ended: Option<Time>,
    is_confirmed: bool,
    /// When every host had confirmed it.
    everywhere: Option<Time>,
    /// The batch to apply next, and the host.
    then: Option<(Batch, usize)>,
}

/// Makes the batches that add a list. They are applied one after the other.
pub type AddList = fn(&Node, Time, &NewList) -> Result<(Batch, Option<Batch>), ConfigError>;

pub struct Blocker {
    /// A test replaces it, to show that the checks notice a design that loses lists.
    pub add_list: AddList,
    log: Vec<Write>,
}

impl Default for Blocker {
    fn default() -> Self {
        let add_list: AddList = |node, now, new| {
            let received = list_server::read(node, now, &new.location);
            Ok((node.policy().add_list(Batch::by("sim"), new, &received)?.0, None))
        };
        Self { add_list, log: Vec::new() }
    }
}

fn name(text: &str) -> Name {
    text.parse().expect("these names are well formed")
}

fn client(version: usize) -> IpAddr {
    Ipv4Addr::from_bits(version as u32).into()
}

fn group(name: &str, version: usize) -> Group {
    Group { name: name.into(), prefixes: vec![(client(version), 32)], ..Group::default() }
}

fn version_of(group: &Group) -> Option<usize> {
    let (IpAddr::V4(ip), _) = *group.prefixes.first()? else { return None };
    Some(ip.to_bits() as usize)
}

fn new_list(subject: Subject, version: usize, policy: &Policy) -> NewList {
    if subject == Subject::NewList {
        return NewList::new(Location::File(format!("/{version}/hosts")));
    }
    let location = match version % 4 {
        0 | 1 => Location::Url(format!("http://lists.test/{version}")),
        _ => Location::File(format!("/{version}")),
    };
    let groups =
        policy.group(GROUP).filter(|_| version.is_multiple_of(2)).map(|it| it.name.clone());
    let (name, groups) = (Some(LIST.into()), Some(Vec::from_iter(groups)));
    NewList {
        name,
        options: crate::core::policy::ListOptions {
            groups,
            interval: Some(INTERVAL),
            ..Default::default()
        },
        ..NewList::new(location)
    }
}

fn version_in(policy: &Policy, subject: Subject) -> Option<usize> {
    match subject {
        Subject::List => number_of(&policy.list(LIST)?.location),
        Subject::Group => version_of(policy.group(GROUP)?),
        Subject::Rule => Some(usize::from(policy.rules.first()?.ruling == Ruling::Allow)),
        Subject::Settings => policy.settings.get("upstream")?.values.first()?.parse().ok(),
        _ => version_of(policy.group(PAIR[0])?),
    }
}

/// Checks that a node has all of a batch or none of it. This must hold at every moment.
fn check_pair(node: &Node) -> Verdict {
    let address = |text| {
        let own = node.catalog().read().lookup(name(text).wire(), Type::A, false)?;
        Some(u32::from_be_bytes(*own.sections.answers.first()?.data.first_chunk()?) as usize)
    };
    let entry = node.own_records().entries().get(&Group::key_for(PAIR[0]));
    let stored = entry.and_then(|entry| version_of(&Group::read(entry.in_force()?)?));
    match PAIR.map(address) {
        records if records == [stored; 2] => Ok(()),
        records => Err(format!("a batch is applied in part: {stored:?} beside {records:?}")),
    }
}

/// The same for the settings, of which the ring must also never have both `upstream` and `recurse`.
fn check_settings(node: &Node) -> Verdict {
    let stored = RingSetting::stored(node.own_records());
    let entries =
        node.own_records().entries().values().filter(|it| *it.key.kind == *RingSetting::NAME);
    match Vec::from_iter(stored.values().map(|it| &it.values))[..] {
        _ if entries.filter(|it| it.in_force().is_some()).count() > 2 => {
            Err("a node has both upstream and recurse".into())
        }
        [] => Ok(()),
        [one, other] if one == other => Ok(()),
        _ => Err(format!("a batch of settings is applied in part: {stored:?}")),
    }
}

/// Checks that every list has content, and that this is from its own source.
fn check_contents(policy: &Policy) -> Verdict {
    let source = |list: &Blocklist| list.content.as_ref().map(|it| it.head.location.clone());
    match policy.lists.iter().find(|list| source(list).as_ref() != Some(&list.location)) {
        Some(list) => {
            Err(format!("a list from {} has the content of {:?}", list.location, source(list)))
        }
        None => Ok(()),
    }
}

impl Blocker {
    fn batches(
        &self,
        node: &Node,
        now: Time,
        subject: Subject,
        version: Option<usize>,
    ) -> Result<(Batch, Option<Batch>), ConfigError> {
        let batch = Batch::by("sim");
        let rule = |ruling| Rule::new(name(RULED), None, ruling);
        let batch = match (subject, version) {
            (Subject::List | Subject::NewList, Some(version)) => {
                return (self.add_list)(node, now, &new_list(subject, version, node.policy()));
            }
            (Subject::List | Subject::NewList, None) => {
                node.policy().remove_list(batch, LIST, |_| true)?
            }
            (Subject::Group, Some(version)) => batch.put(&group(GROUP, version))?,
            (Subject::Group, None) => batch.delete(Group::key_for(GROUP)),
            (Subject::Rule, Some(0)) => batch.put(&rule(Ruling::Block))?,
            (Subject::Rule, Some(_)) => batch.put(&rule(Ruling::Allow))?,
            (Subject::Rule, None) => batch.delete(rule(Ruling::Block).key()),
            (Subject::Pair, Some(version)) => {
                let data = vec![(version as u32).to_be_bytes().into()];
                let set =
                    |it| Edit::Set { name: name(it), rtype: Type::A, ttl: 60, data: data.clone() };
                PAIR.map(set).into_iter().fold(batch.put(&group(PAIR[0], version))?, Batch::records)
            }
            (Subject::Pair, None) => {
                let delete = |it| Edit::Delete { name: name(it), rtype: None };
                PAIR.map(delete)
                    .into_iter()
                    .fold(batch.delete(Group::key_for(PAIR[0])), Batch::records)
            }
            (Subject::Settings, Some(version)) => {
                let setting = |name: &str| RingSetting {
                    name: name.into(),
                    values: vec![version.to_string()],
                    is_forced: false,
                };
                batch
                    .put(&setting(["upstream", "recurse"][version % 2]))?
                    .put(&setting("min-ttl"))?
            }
            (Subject::Settings, None) => ["upstream", "min-ttl"]
                .map(RingSetting::key_for)
                .into_iter()
                .fold(batch, Batch::delete),
            (Subject::Zone, Some(version)) => {
                let file = format!(
                    "@ 60 SOA ns admin {} 1 1 1 1\n NS ns\n TXT {version}\n",
                    version * 37 % 101
                );
                let parsed =
                    text::parse(
                        file.as_bytes(),
                        Path::new(ZONE),
                        None,
                        &mut |_| Err(String::new()),
                    );
                batch.import(parsed.expect("this zone is well formed").content, false)
            }
            (Subject::Zone, None) => batch.delete_zone(name(ZONE)),
        };
        Ok((batch, None))
    }

    /// Starts a random write on `host`.
    pub fn act(&mut self, world: &mut World, host: usize) {
        let number = self.log.len();
        let subjects = [&VERSIONED[..], &[Subject::List, Subject::NewList, Subject::Zone]].concat();
        let subject = subjects.choose(&mut world.rng).copied().unwrap_or(Subject::Rule);
        let deletes = world.rng.random_bool(if subject == Subject::Zone { 0.4 } else { 0.2 });
        let version = if subject == Subject::Rule { number % 2 } else { number };
        let version = (!deletes || subject == Subject::NewList).then_some(version);
        let (began, now) = (world.now, world.hosts[host].clock(world.now));
        let batches =
            world.hosts[host].node().map(|node| self.batches(node, now, subject, version));
        let Some(Ok((first, second))) = batches else { return };
        world.apply(host, ClientId(CLIENTS.start + number), first);
        let then = second.map(|second| (second, host));
        self.log.push(Write {
            subject,
            version,
            began,
            ended: None,
            is_confirmed: false,
            everywhere: None,
            then,
        });
    }

    pub fn confirmed(&self) -> usize {
        self.log.iter().filter(|write| write.is_confirmed).count()
    }

    pub fn follow(&mut self, world: &mut World) -> Verdict {
        let ended: Vec<_> =
            world.edited.extract_if(.., |(id, _)| CLIENTS.contains(&id.0)).collect();
        for (id, result) in ended {
            let write = &mut self.log[id.0 - CLIENTS.start];
            if let Some((next, host)) = write.then.take() {
                world.apply(host, id, next);
                continue;
            }
            write.ended = Some(world.now);
            let Some(report) = result.ok().filter(|report| report.is_confirmed()) else { continue };
            write.is_confirmed = true;
            let subject = write.subject;
            if report.nodes as usize == world.hosts.len() && report.troubles.is_empty() {
                write.everywhere = Some(world.now);
                let mut nodes =
                    world.intact_since(write.began).filter(|_| VERSIONED.contains(&subject));
                nodes.try_for_each(|node| self.check_version(node.policy(), subject))?;
            }
        }
        world.nodes().try_for_each(|node| check_pair(node).and(check_settings(node)))
    }

    fn writes(&self, subject: Subject) -> impl Iterator<Item = &Write> + Clone {
        self.log.iter().filter(move |write| write.subject == subject)
    }

    /// Checks that the version in force is of a write that no later one must have replaced.
    fn check_version(&self, policy: &Policy, subject: Subject) -> Verdict {
        let mut writes = self.writes(subject);
        let last_began =
            writes.clone().filter(|it| it.everywhere.is_some()).map(|it| it.began).max();
        let is_replaced = |write: &Write| write.everywhere.is_some_and(|at| Some(at) < last_began);
        let version = version_in(policy, subject);
        let is_untouched = version.is_none() && last_began.is_none();
        if is_untouched || writes.any(|write| write.version == version && !is_replaced(write)) {
            return Ok(());
        }
        Err(format!(
            "a node has version {version:?} of {subject:?}, and so lacks a confirmed write"
        ))
    }

    /// Checks that the policy blocks just what its lists and its rule say, for a member of the group
    /// and for another client.
    fn check_verdicts(&self, policy: &Policy) -> Verdict {
        let [member, rule] = [Subject::Group, Subject::Rule].map(|it| version_in(policy, it));
        let sources = (0..self.log.len()).map(|it| (format!("source-{it}.test"), Some(it)));
        let steady = [RULED.into(), format!("steady-{}.test", STEADY_NAMES - 1)];
        for (text, source) in sources.chain(steady.map(|it| (it, None))) {
            for asker in member.into_iter().chain([self.log.len()]) {
                let is_listed = policy.lists.iter().any(|list| {
                    (list.groups.is_empty() || Some(asker) == member)
                        && source.is_none_or(|it| number_of(&list.location) == Some(it))
                });
                let expected = rule.filter(|_| text == RULED).map_or(is_listed, |it| it == 0);
                let name = name(&text);
                let asked = crate::core::policy::Subject::asked(name.wire(), Type::A);
                let verdict = policy.verdict(policy.audience(client(asker)), asked);
                if verdict.is_some_and(|verdict| verdict.blocks()) != expected {
                    return Err(format!(
                        "that {text} is blocked for client {asker} should be {expected}"
                    ));
                }
            }
        }
        Ok(())
    }

    /// Checks that nothing is gone which no deletion can have seen.
    fn check_survivors(&self, node: &Node) -> Verdict {
        let has_list =
            |version| node.policy().lists.iter().any(|it| number_of(&it.location) == version);
        let mut added = self.writes(Subject::NewList).filter(|write| write.is_confirmed);
        if let Some(lost) = added.find(|write| !has_list(write.version)) {
            return Err(format!("a confirmed list was lost, from source {:?}", lost.version));
        }
        let deletions = self.writes(Subject::Zone).filter(|write| write.version.is_none());
        let last_deleted = deletions.map(|it| it.ended.unwrap_or(Time::NEVER)).max();
        let is_unseen =
            |it: &Write| it.is_confirmed && it.version.is_some() && Some(it.began) > last_deleted;
        let is_served = node.catalog().read().snapshot(&name(ZONE)).is_some();
        if !is_served && self.writes(Subject::Zone).any(is_unseen) {
            return Err("a zone has gone with a deletion that had not seen it".into());
        }
        Ok(())
    }

    pub fn check_healed(&self, world: &World) -> Verdict {
        let versions = |node: &Node| VERSIONED.map(|subject| version_in(node.policy(), subject));
        let first = world.nodes().next().map(versions);
        for node in world.nodes() {
            check_contents(node.policy())?;
            if Some(versions(node)) != first {
                return Err(format!("the policy differs: {first:?} and {:?}", versions(node)));
            }
            VERSIONED.into_iter().try_for_each(|it| self.check_version(node.policy(), it))?;
            self.check_survivors(node)?;
        }
        world.nodes().take(2).try_for_each(|node| self.check_verdicts(node.policy()))
    }
}
