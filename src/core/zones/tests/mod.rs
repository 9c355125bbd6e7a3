mod answers;
mod markers;
mod merging;
mod records;
mod upgrading;

use std::path::Path;

use super::*;
use crate::core::replication::Version;
use crate::dns::{Name, Rcode, Record, Type};

pub const HEAD: &str = "$ORIGIN z.\n$TTL 60\n@ SOA ns admin 10 1 1 1 30\n NS ns\nns A 192.0.2.53\n";

fn name(text: &str) -> Name {
    text.parse().unwrap()
}

pub fn content(file: &str) -> Content {
    text::parse(file.as_bytes(), Path::new("f"), None, &mut |_| Err("no files".into()))
        .unwrap()
        .content
}

/// Own records with the zone `z.`, which has `body` after its head.
pub fn own_records(body: &str) -> OwnRecords {
    let mut own_records = OwnRecords::default();
    own_records.load(&format!("{HEAD}{body}")).unwrap();
    own_records
}

/// Records on one line each, without their class.
pub fn lines(records: impl IntoIterator<Item = Record>) -> Vec<String> {
    let line = |Record { name, rtype, ttl, data }| {
        format!("{name} {ttl} {rtype} {}", text::format_data(rtype, &data))
    };
    records.into_iter().map(line).collect()
}

pub fn set(owner: &str, rtype: Type, data: &str) -> Edit {
    Edit::Set {
        name: name(owner),
        rtype,
        ttl: 5,
        data: text::parse_arguments(rtype, &[data.into()]).unwrap(),
    }
}

pub fn delete(owner: &str) -> Edit {
    Edit::Delete { name: name(owner), rtype: None }
}

/// Each edit in a test is later than the one before, on whichever node.
pub fn next_version() -> Version {
    thread_local!(static CLOCK: std::cell::Cell<u64> = const { std::cell::Cell::new(0) });
    Version(CLOCK.replace(CLOCK.get() + (1 << 24)) + 1)
}

pub fn writer(node: usize) -> Writer {
    let time = next_version();
    Writer {
        id: WriteId { writer: 1 << 63 | node as u64, sequence: time.0 >> 24 },
        time,
        is_apart: false,
    }
}

impl OwnRecords {
    pub fn all_items(&self) -> Vec<Item> {
        self.ids_in(Span::ALL).filter_map(|id| self.item(id)).collect()
    }

    /// Does what a whole comparison with `from` does, taking its `items` in the order given.
    fn pull_items(&mut self, from: &Self, items: &[Item]) {
        for zone in from.catalog().read().zones.values() {
            zone.content.iter().for_each(|content| self.stage_all(content.chunks()));
        }
        let absent: Vec<_> = self.ids_in(Span::ALL).filter(|id| from.item(*id).is_none()).collect();
        assert!(!self.merge(items, from.seen(), 0).contains(&Merged::Incomplete));
        self.adopt_seen(from.seen());
        absent.into_iter().for_each(|id| self.merge_absence(id, from.seen()));
    }

    fn pull(&mut self, from: &Self) {
        self.pull_items(from, &from.all_items());
    }

    /// Collects the markers that are at least `age` old at `unix_micros`.
    pub fn collect(&mut self, unix_micros: u64, age: std::time::Duration) {
        let mut run = Some(self.start_collection(unix_micros, age));
        while let Some(walk) = run {
            run = self.continue_collection(walk);
        }
    }

    /// What a restart would make of it, by way of the stored bytes.
    pub fn restarted(&self) -> Self {
        let rows = self.all_items().into_iter().map(|item| item.to_row());
        let roots = self.all_items().into_iter().flat_map(|item| item.roots());
        let chunks = roots.flat_map(|root| self.document(root).unwrap().chunks).collect();
        let items = &mut rows.map(|row| Item::from_row(&row).unwrap());
        Self::restore(items, chunks, self.seen().clone()).0
    }

    fn load_as(&mut self, file: &str, via: LoadedBy) -> Result<(), Imported> {
        self.load_content(&content(file), via)
    }

    pub fn load_content(&mut self, content: &Content, via: LoadedBy) -> Result<(), Imported> {
        let item = Item::ZoneVersion(self.import(content, via, next_version())?);
        self.stage_all(content.chunks());
        assert_eq!(self.merge(&[item], Seen::NOTHING, 0), [Merged::Taken]);
        Ok(())
    }

    pub fn load(&mut self, file: &str) -> Result<(), Imported> {
        self.load_as(file, LoadedBy::ZoneFlag)
    }

    pub fn apply(&mut self, edit: &Edit) -> Result<(), Rcode> {
        self.write(edit, writer(0)).map(drop).map_err(|rejection| rejection.rcode)
    }

    /// The rcode, the flags and the sections, or `-` for a question that is none of ours.
    pub fn ask(&self, qname: &str, rtype: Type) -> String {
        let Some(own) = self.catalog().read().lookup(name(qname).wire(), rtype, false) else {
            return "-".into();
        };
        let sections = own.sections;
        let mut parts =
            vec![format!("{}{}", sections.rcode, if sections.authoritative { " aa" } else { "" })];
        parts.extend(lines(sections.answers));
        parts.extend(
            sections
                .authorities
                .iter()
                .map(|record| format!("[{} {} {}]", record.name, record.ttl, record.rtype)),
        );
        parts.extend(sections.additionals.iter().map(|record| format!("+{}", record.name)));
        parts.extend(own.rest.map(|rest| format!("-> {rest}")));
        parts.join(", ")
    }

    fn serial(&self) -> u32 {
        self.catalog().read().zone_summaries()[0].serial
    }
}
