mod browsers;
mod formats;
mod hosts;
mod qualifiers;
mod storage;
mod verdicts;

use std::net::IpAddr;
use std::sync::Arc;

use super::*;
use crate::core::ring::Id;
use crate::core::zones::{Content, Edit, LoadedBy, OwnRecords};
use crate::dns::Name;

const ANYONE: &str = "192.0.2.200";

/// Own records, and the policy that is compiled from them after each write.
#[derive(Default)]
pub struct Policies {
    pub policy: Arc<Policy>,
    own_records: OwnRecords,
    unix_micros: u64,
}

fn name(text: &str) -> Name {
    text.parse().unwrap()
}

impl Policies {
    pub fn with_list(text: &str) -> Self {
        let mut policies = Self::default();
        policies.add("list", text, &[]);
        policies
    }

    fn compile(&mut self) {
        let (reserved, previous) = (self.own_records.reserved(), Arc::clone(&self.policy));
        self.policy = CompileJob { reserved, unix_micros: self.unix_micros, previous }.run();
    }

    pub fn write(&mut self, edit: Edit) {
        self.own_records.apply(&edit).unwrap();
        self.compile();
    }

    pub fn put(&mut self, entry: Entry) {
        self.write(entry.put());
    }

    fn load(&mut self, document: &Content) {
        self.own_records.load_content(document, LoadedBy::ZoneFlag).unwrap();
        self.compile();
    }

    /// Returns the bytes of the parts that the node did not have.
    pub fn put_content(&mut self, list: &str, location: Location, text: &str) -> usize {
        self.put_parsed(list, location, &parse_list(text.into()).unwrap())
    }

    fn put_parsed(&mut self, list: &str, location: Location, parsed: &Parsed) -> usize {
        let head = ListHead {
            name: list.into(),
            location,
            read_by: Id(1),
            read_at: 0,
            freshness: Freshness::default(),
            report: parsed.report.clone(),
        };
        let serial = self.own_records.catalog().read().next_serial(&list_name(list), 0);
        self.own_records.take_writes();
        self.load(&parsed.document(head, serial, self.policy.contents.get(list).map(|it| &**it)));
        let written = self.own_records.take_writes().chunks;
        written.iter().flat_map(|(_, chunk)| chunk).map(|chunk| chunk.bytes().len()).sum()
    }

    fn add(&mut self, list: &str, text: &str, groups: &[&str]) -> usize {
        let location = Location::File(list.into());
        let bytes = self.put_content(list, location.clone(), text);
        let groups = groups.iter().map(ToString::to_string).collect();
        self.put(Entry::List(Definition { groups, ..Definition::new(list.into(), location) }));
        bytes
    }

    /// The name may have `:TYPE` after it, and `>` before it if it is an alias's target.
    fn blocks_for(&self, client: &str, qname: &str) -> bool {
        let audience = self.policy.audience(client.parse::<IpAddr>().unwrap());
        let (qname, rtype) = qname.split_once(':').unwrap_or((qname, "A"));
        let (is_alias, qname) = (qname.starts_with('>'), name(qname.trim_start_matches('>')));
        let subject = Subject { wire: qname.wire(), rtype: rtype.parse().unwrap(), is_alias };
        self.policy.verdict(audience, subject).is_some_and(Verdict::blocks)
    }

    /// Both lists of names are separated by spaces.
    #[track_caller]
    fn expect_for(&self, client: &str, blocked: &str, passed: &str) {
        for (names, expected) in [(blocked, true), (passed, false)] {
            for qname in names.split_whitespace() {
                assert_eq!(self.blocks_for(client, qname), expected, "{qname}");
            }
        }
    }

    #[track_caller]
    fn expect(&self, blocked: &str, passed: &str) {
        self.expect_for(ANYONE, blocked, passed);
    }
}
