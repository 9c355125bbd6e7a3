//! A simulated operator who changes a list, its content, a group and a rule during a campaign, and the
//! checks on what each node then blocks.
//!
//! As for own records, a write that every host has confirmed must be in force on all of them at once,
//! and must win over the writes that every host had confirmed before it began.

use std::net::{IpAddr, Ipv4Addr};

use rand::RngExt;
use rand::seq::IndexedRandom;

use super::checks::Verdict;
use super::world::World;
use crate::core::node::{ClientId, Node};
use crate::core::policy::{
    DEFAULT_INTERVAL, Definition, Entry, Freshness, Group, ListHead, Location, Policy, Rule,
    Ruling, list_name, parse_list,
};
use crate::dns::Name;
use crate::util::time::Time;

/// Sets apart these clients from the operator's and the updater's.
const CLIENTS: std::ops::Range<usize> = 1 << 29..1 << 30;
const LIST: &str = "ads";
const GROUP: &str = "kids";
/// The names that every version of the list has. They are enough for an update to add a layer.
const STEADY_NAMES: usize = 600;
const RULED: &str = "steady-0.test";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Subject {
    /// Version `n` has the name `version-n.test`.
    Content,
    /// An even version is for the group, and an odd one for all clients.
    List,
    /// Version `n` has the one client whose address is `n`.
    Group,
    /// Version 0 blocks, and version 1 allows.
    Rule,
}

const SUBJECTS: [Subject; 4] = [Subject::Content, Subject::List, Subject::Group, Subject::Rule];

struct Write {
    subject: Subject,
    /// `None` for a deletion.
    version: Option<usize>,
    began: Time,
    is_confirmed: bool,
    /// When every host had confirmed it.
    everywhere: Option<Time>,
}

#[derive(Default)]
pub struct Blocker {
    log: Vec<Write>,
}

fn name(text: &str) -> Name {
    text.parse().expect("these names are well formed")
}

fn client(version: usize) -> IpAddr {
    Ipv4Addr::from_bits(version as u32).into()
}

fn entry(subject: Subject, version: usize) -> Option<Entry> {
    Some(match subject {
        Subject::Content => return None,
        Subject::List => Entry::List(Definition {
            name: LIST.into(),
            location: Location::File(version.to_string()),
            groups: if version.is_multiple_of(2) { vec![GROUP.into()] } else { Vec::new() },
            interval: DEFAULT_INTERVAL,
            is_allowlist: false,
        }),
        Subject::Group => {
            Entry::Group(Group { name: GROUP.into(), prefixes: vec![(client(version), 32)] })
        }
        Subject::Rule => {
            let ruling = if version == 0 { Ruling::Block } else { Ruling::Allow };
            Entry::Rule(Rule { name: name(RULED), group: None, ruling })
        }
    })
}

fn publish(node: &mut Node, now: Time, id: ClientId, version: usize) {
    let steady: String =
        (0..STEADY_NAMES).map(|number| format!("steady-{number}.test\n")).collect();
    let parsed =
        parse_list(format!("{steady}version-{version}.test\n").into()).expect("it is a list");
    let head = ListHead {
        name: LIST.into(),
        location: Location::File(version.to_string()),
        read_by: node.ring().me().id,
        read_at: 0,
        freshness: Freshness::default(),
        report: parsed.report.clone(),
    };
    let serial = node.catalog().read().next_serial(&list_name(LIST), node.ring_time(now));
    let previous = node.policy().contents.get(LIST).map(|content| &**content);
    let document = parsed.document(head, serial, previous);
    node.import_zone(now, id, &document, true);
}

fn version_in(policy: &Policy, subject: Subject) -> Option<usize> {
    let location = match subject {
        Subject::Content => &policy.contents.get(LIST)?.head.location,
        Subject::List => &policy.list(LIST)?.location,
        Subject::Group => {
            let (IpAddr::V4(ip), _) = *policy.group(GROUP)?.prefixes.first()? else { return None };
            return Some(ip.to_bits() as usize);
        }
        Subject::Rule => return Some(usize::from(policy.rules.first()?.ruling == Ruling::Allow)),
    };
    location.to_string().parse().ok()
}

impl Blocker {
    /// Starts a random write on `host`.
    pub fn act(&mut self, world: &mut World, host: usize) {
        let number = self.log.len();
        let id = ClientId(CLIENTS.start + number);
        let subject = SUBJECTS.choose(&mut world.rng).copied().unwrap_or(Subject::Rule);
        let version = if subject == Subject::Rule { number % 2 } else { number };
        let deletes = subject != Subject::Content && world.rng.random_bool(0.2);
        world.operate(host, |node, now| match entry(subject, version) {
            Some(entry) => node.edit(now, id, if deletes { entry.delete() } else { entry.put() }),
            None => publish(node, now, id, version),
        });
        let version = (!deletes).then_some(version);
        self.log.push(Write {
            subject,
            version,
            began: world.now,
            is_confirmed: false,
            everywhere: None,
        });
    }

    pub fn confirmed(&self) -> usize {
        self.log.iter().filter(|write| write.is_confirmed).count()
    }

    pub fn follow(&mut self, world: &mut World) -> Verdict {
        let ended: Vec<_> =
            world.edited.extract_if(.., |(id, _)| CLIENTS.contains(&id.0)).collect();
        for (id, result) in ended {
            let Some(report) = result.ok().filter(|report| report.is_confirmed()) else { continue };
            let write = &mut self.log[id.0 - CLIENTS.start];
            write.is_confirmed = true;
            if report.nodes as usize == world.hosts.len() && report.troubles.is_empty() {
                write.everywhere = Some(world.now);
                let subject = write.subject;
                world.nodes().try_for_each(|node| self.check_version(node.policy(), subject))?;
            }
        }
        Ok(())
    }

    /// Checks that the version in force is of a write that no later one must have replaced.
    fn check_version(&self, policy: &Policy, subject: Subject) -> Verdict {
        let writes = || self.log.iter().filter(|write| write.subject == subject);
        let last_began = writes().filter(|it| it.everywhere.is_some()).map(|it| it.began).max();
        let is_replaced = |write: &Write| write.everywhere.is_some_and(|at| Some(at) < last_began);
        let version = version_in(policy, subject);
        let is_untouched = version.is_none() && last_began.is_none();
        if is_untouched || writes().any(|write| write.version == version && !is_replaced(write)) {
            return Ok(());
        }
        Err(format!(
            "a node has version {version:?} of {subject:?}, and so lacks a confirmed write"
        ))
    }

    /// Checks that the policy blocks just what its versions say, for a member of the group and for
    /// another client.
    fn check_verdicts(&self, policy: &Policy) -> Verdict {
        let [content, list, member, rule] = SUBJECTS.map(|subject| version_in(policy, subject));
        let published = self.log.iter().filter(|write| write.subject == Subject::Content);
        let versions = published.filter_map(|write| write.version);
        let names = versions.map(|it| (format!("version-{it}.test"), Some(it) == content));
        let steady = [RULED.into(), format!("steady-{}.test", STEADY_NAMES - 1)];
        for (text, is_listed) in names.chain(steady.map(|it| (it, content.is_some()))) {
            for asker in member.into_iter().chain([self.log.len()]) {
                let applies = list.is_some_and(|it| it % 2 == 1 || Some(asker) == member);
                let expected =
                    rule.filter(|_| text == RULED).map_or(applies && is_listed, |it| it == 0);
                let name = name(&text);
                let asked = crate::core::policy::Subject::asked(name.wire(), crate::dns::Type::A);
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

    pub fn check_healed(&self, world: &World) -> Verdict {
        let versions = |node: &Node| SUBJECTS.map(|subject| version_in(node.policy(), subject));
        let first = world.nodes().next().map(versions);
        for node in world.nodes() {
            if Some(versions(node)) != first {
                return Err(format!("the policy differs: {first:?} and {:?}", versions(node)));
            }
            SUBJECTS
                .into_iter()
                .try_for_each(|subject| self.check_version(node.policy(), subject))?;
            self.check_verdicts(node.policy())?;
        }
        let is_lost = |write: &Write| write.subject == Subject::Content && write.is_confirmed;
        if first.is_some_and(|[content, ..]| content.is_none()) && self.log.iter().any(is_lost) {
            return Err("a list's confirmed content was lost".into());
        }
        Ok(())
    }
}
