mod answers;
mod merging;

use std::path::Path;

use super::*;
use crate::dns::{Name, Rcode, Record, Type};
use crate::replication::Version;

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

fn set(owner: &str, rtype: Type, data: &str) -> Edit {
    Edit::Set {
        name: name(owner),
        rtype,
        ttl: 5,
        data: text::parse_arguments(rtype, &[data.into()]).unwrap(),
    }
}

fn delete(owner: &str) -> Edit {
    Edit::Delete { name: name(owner), rtype: None }
}

impl OwnRecords {
    fn next_version(&self) -> Version {
        Version(self.latest_version().0 + 1)
    }

    fn load_as(&mut self, file: &str, via: LoadedBy) -> Result<(), Imported> {
        let content = content(file);
        let item = self.import(&content, via, self.next_version())?;
        self.stage_content(&content);
        assert_eq!(self.merge(&[item], 0), [Merged::Taken]);
        Ok(())
    }

    fn load(&mut self, file: &str) -> Result<(), Imported> {
        self.load_as(file, LoadedBy::ZoneFlag)
    }

    fn apply(&mut self, edit: &Edit) -> Result<(), Rcode> {
        let items = self
            .plan(edit, Writer { id: 1, version: self.next_version() })
            .map_err(|rejection| rejection.rcode)?;
        self.merge(&items, 0);
        Ok(())
    }

    /// The rcode, the flags and the sections, or `-` for a question that is none of ours.
    fn ask(&self, qname: &str, rtype: Type) -> String {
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
