//! Records that lie in no zone, as a backup gives them. They are held to the rules of `record set`.

use std::collections::BTreeMap;

use super::inventory::SetKey;
use super::{is_reserved, path, set, text};
use crate::dns::{Record, Type};

/// A set's TTL, and the data of each of its records.
type Records = (u32, Vec<Box<[u8]>>);

#[derive(Default)]
pub struct LooseRecords(BTreeMap<SetKey, Records>);

impl LooseRecords {
    /// Fails, and changes nothing, if the record cannot stand beside the others.
    pub fn add(&mut self, Record { name, rtype, ttl, data }: Record) -> Result<(), String> {
        if is_reserved(name.wire()) {
            return Err(format!("{name} is reserved for the ring's policy"));
        } else if matches!(rtype, Type::SOA | Type::DNAME) {
            return Err(format!("a record of the type {rtype} needs a zone of its own"));
        }
        text::check_owner(&name, rtype)?;
        let path = path::of(name.wire());
        let mut here = self
            .0
            .range((path.clone(), Type(0))..=(path.clone(), Type(u16::MAX)))
            .map(|((_, it), _)| *it);
        if let Some(other) = here.find(|other| set::clash(rtype, *other)) {
            return Err(format!(
                "{name} has both {other} and {rtype} records, and a CNAME must stand alone"
            ));
        }
        let (held_ttl, held) = self.0.entry((path, rtype)).or_insert((ttl, Vec::new()));
        let count = held.len() + 1;
        if *held_ttl != ttl {
            Err(format!(
                "the other {rtype} records of {name} have the TTL {held_ttl}, and all must have the same"
            ))
        } else if held.iter().any(|it| rtype.canonical(it) == rtype.canonical(&data)) {
            Ok(())
        } else if set::is_singleton(rtype) && count > 1 {
            Err(format!("{name} has a second, different {rtype}"))
        } else if set::count_that_fit(held.iter().chain([&data]).map(|it| &**it)) < count {
            Err(format!("the {rtype} records of {name} do not fit a DNS message"))
        } else {
            held.push(data);
            Ok(())
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// One line for each record, in canonical order.
    pub fn to_text(&self) -> String {
        let mut out = String::new();
        for ((path, rtype), data) in self.packed() {
            let records = set::Set { path: &path, rtype, data: &data }.records();
            records.iter().for_each(|record| text::write_record(&mut out, record));
        }
        out
    }

    /// The name, the type, the TTL and the data of each set.
    pub fn sets(&self) -> impl Iterator<Item = (crate::dns::Name, Type, u32, &[Box<[u8]>])> {
        let sets = self.0.iter().filter(|(_, (_, all))| !all.is_empty());
        sets.filter_map(|((path, rtype), (ttl, all))| {
            Some((path::name(path)?, *rtype, *ttl, &all[..]))
        })
    }

    pub(super) fn packed(&self) -> impl Iterator<Item = (SetKey, Box<[u8]>)> {
        let sets = self.0.iter().filter(|(_, (_, all))| !all.is_empty());
        sets.map(|(key, (ttl, all))| {
            (
                key.clone(),
                set::pack(key.1, &mut all.iter().map(|it| (*ttl, &**it)).collect()).into(),
            )
        })
    }
}
