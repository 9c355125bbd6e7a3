//! A simulated operator, which edits, imports and purges during a campaign, and checks that the
//! ring honours each confirmation.
//!
//! A write is *everywhere* if every host has confirmed it. A write that starts after that must win
//! over it, regardless of the clocks. Of two writes on opposite sides of a partition, either may
//! win.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use rand::RngExt;

use super::checks::{Verdict, Watch};
use super::world::World;
use crate::core::config::{Batch, ChangeLog};
use crate::core::node::{ClientId, Node};
use crate::core::zones::{Content, Edit, Span, text};
use crate::dns::{Name, Type};
use crate::util::time::Time;

pub const ORIGIN: &str = "corp.test";
/// The names that are written. The zone files never contain them, so no import supersedes a write.
const NAMES: [&str; 4] = ["a.corp.test", "b.corp.test", "c.lan", "d.lan"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Operation {
    /// Sets the name's address to this operation's index in the log, or deletes the name.
    Write {
        name: usize,
        delete: bool,
    },
    Import,
    Purge {
        name: usize,
        generation: usize,
    },
}

struct Entry {
    operation: Operation,
    host: (usize, u32),
    began: Time,
    /// When it was confirmed, and whether by every host.
    confirmed: Option<(Time, bool)>,
    ended: bool,
}

#[derive(Default)]
pub struct Operator {
    log: Vec<Entry>,
    /// The served serial and the file's serial as last observed, keyed by host and run.
    serials: BTreeMap<(usize, u32), (u32, u32)>,
}

fn name(text: &str) -> Name {
    text.parse().expect("these names are well formed")
}

/// Builds a zone that is large enough to have several chunks. Apart from the SOA, one record
/// differs between serials.
pub fn zone(serial: usize) -> Content {
    let file = format!(
        "@ 60 SOA ns admin {serial} 1 1 1 1\n NS ns\nfile TXT {serial}\n$GENERATE 1-200 host-$ A 192.0.2.$\n"
    );
    let parsed = text::parse(file.as_bytes(), Path::new(ORIGIN), None, &mut |_| Err(String::new()));
    parsed.expect("this zone is well formed").content
}

/// The log index of the write whose address `node` serves for `NAMES[place]`.
fn address(node: &Node, place: usize) -> Option<usize> {
    let own = node.catalog().read().lookup(name(NAMES[place]).wire(), Type::A, false)?;
    Some(u32::from_be_bytes(*own.sections.answers.first()?.data.first_chunk()?) as usize)
}

fn serials(node: &Node) -> Option<(u32, u32)> {
    let mut zones = node.catalog().read().zone_summaries().into_iter();
    zones.find(|zone| zone.origin == name(ORIGIN)).map(|zone| (zone.serial, zone.file_serial))
}

impl Operator {
    /// Starts a random operation on `host`. If it is a purge, it purges the upstream name `cached`.
    pub fn act(&mut self, world: &mut World, host: usize, cached: usize) {
        let place = world.rng.random_range(0..NAMES.len());
        let operation = match world.rng.random_range(0..8) {
            0 => Operation::Import,
            1 | 2 => Operation::Purge {
                name: cached,
                generation: world.authority.change_and_flush(cached),
            },
            choice => Operation::Write { name: place, delete: choice == 3 },
        };
        self.begin(world, host, operation);
    }

    pub fn import(&mut self, world: &mut World, host: usize) {
        self.begin(world, host, Operation::Import);
    }

    fn begin(&mut self, world: &mut World, host: usize, operation: Operation) {
        let number = self.log.len();
        let (client, who) = (ClientId(number), &format!("operator {number}"));
        let purged = match operation {
            Operation::Purge { name, .. } => world.authority.key(name).name(),
            _ => Name::root(),
        };
        let data = vec![(number as u32).to_be_bytes().into()];
        world.operate(host, |node, now| match operation {
            Operation::Import => {
                node.apply(now, Some(client), Batch::by(who).import(zone(number + 1), false))
            }
            Operation::Purge { .. } => {
                node.edit(now, client, who, Edit::Purge { name: purged, subtree: false })
            }
            Operation::Write { name: place, delete: true } => {
                node.edit(now, client, who, Edit::Delete { name: name(NAMES[place]), rtype: None })
            }
            Operation::Write { name: place, .. } => node.edit(
                now,
                client,
                who,
                Edit::Set { name: name(NAMES[place]), rtype: Type::A, ttl: 60, data },
            ),
        });
        self.log.push(Entry {
            operation,
            host: (host, world.hosts[host].peer.run),
            began: world.now,
            confirmed: None,
            ended: false,
        });
    }

    /// Processes the results of finished edits, and checks what the nodes now serve.
    pub fn follow(&mut self, world: &mut World, watch: &mut Watch) -> Verdict {
        for (ClientId(number), result) in std::mem::take(&mut world.edited) {
            let entry = &mut self.log[number];
            if std::mem::replace(&mut entry.ended, true) {
                return Err(format!("edit {number} ended twice"));
            }
            let Some(report) = result.ok().filter(|report| report.is_confirmed()) else {
                continue;
            };
            let everywhere =
                report.nodes as usize == world.hosts.len() && report.troubles.is_empty();
            entry.confirmed = Some((world.now, everywhere));
            if let (Operation::Purge { name, generation }, true) = (entry.operation, everywhere) {
                for (index, host) in world.hosts.iter().enumerate() {
                    watch.purged.insert((index, host.peer.run, name), (world.now, generation));
                }
            }
            if let (Operation::Write { name, .. }, true) = (entry.operation, everywhere) {
                let began = entry.began;
                world.intact_since(began).try_for_each(|node| self.check_value(node, name))?;
            }
        }
        let host = world.rng.random_range(0..world.hosts.len());
        let Some(now) = world.hosts[host].node().and_then(serials) else { return Ok(()) };
        match self.serials.insert((host, world.hosts[host].peer.run), now) {
            Some(before) if now.1 < before.1 || (now.0 < before.0 && now.1 == before.1) => {
                Err(format!("the serial on {host} went from {before:?} to {now:?}"))
            }
            _ => Ok(()),
        }
    }

    fn writes(&self, place: usize) -> impl Iterator<Item = (Option<usize>, &Entry)> + Clone {
        self.log.iter().enumerate().filter_map(move |(number, entry)| match entry.operation {
            Operation::Write { name, delete } if name == place => {
                Some(((!delete).then_some(number), entry))
            }
            _ => None,
        })
    }

    /// Checks that `node` serves the value of a write that no later confirmed write must have
    /// replaced.
    fn check_value(&self, node: &Node, place: usize) -> Verdict {
        let writes = self.writes(place);
        let last_confirmed = writes.clone().filter(|(_, entry)| entry.confirmed.is_some());
        let replaced = |entry: &Entry| match entry.confirmed {
            Some((at, true)) => last_confirmed
                .clone()
                .any(|(_, later)| later.began > at && later.confirmed.is_some_and(|(_, all)| all)),
            _ => false,
        };
        let value = address(node, place);
        let untouched = value.is_none() && last_confirmed.clone().next().is_none();
        if untouched || writes.clone().any(|(written, entry)| written == value && !replaced(entry))
        {
            return Ok(());
        }
        Err(format!(
            "{:?} has {value:?} for {}, and so has lost a confirmed write",
            node.ring().me().id,
            NAMES[place]
        ))
    }

    pub fn check_healed(&self, world: &World) -> Verdict {
        let Some(first) = world.nodes().next() else { return Ok(()) };
        let state = |node: &Node| {
            (
                node.own_records().digest(Span::ALL),
                serials(node),
                [0, 1, 2, 3].map(|place| address(node, place)),
            )
        };
        if let Some(other) = world.nodes().map(state).find(|other| *other != state(first)) {
            return Err(format!(
                "own records differ between nodes: {:?} and {other:?}",
                state(first)
            ));
        }
        (0..NAMES.len()).try_for_each(|place| self.check_value(first, place))?;
        let recorded = BTreeSet::from_iter(
            ChangeLog::of(first.own_records(), 0).changes().map(|it| it.by.who),
        );
        for (number, entry) in self.log.iter().enumerate() {
            let survives = |name| world.serving().filter_map(move |host| world.copy(host, name));
            match (entry.operation, entry.confirmed) {
                _ if !entry.ended && world.hosts[entry.host.0].peer.run == entry.host.1 => {
                    return Err(format!("edit {number} never ended"));
                }
                (Operation::Import | Operation::Write { delete: false, .. }, Some(_))
                    if !recorded.contains(&format!("operator {number}")) =>
                {
                    return Err(format!("edit {number} is missing from the record of changes"));
                }
                (Operation::Import, Some(_))
                    if serials(first).is_none_or(|(_, file)| file as usize <= number) =>
                {
                    return Err(format!("the import of serial {} was rolled back", number + 1));
                }
                (Operation::Purge { name, generation }, Some((_, true)))
                    if survives(name).any(|copy| {
                        world.authority.generation_of(name, copy.answer()) < Some(generation)
                    }) =>
                {
                    return Err(format!("a purged answer for name {name} is still held"));
                }
                _ => {}
            }
        }
        Ok(())
    }
}
