mod browsers;
mod crossing;
mod formats;
mod hosts;
mod many;
mod qualifiers;
mod rules;
mod storage;
mod verdicts;

use std::net::IpAddr;
use std::sync::Arc;

use super::*;
use crate::core::config::tests::Replica;
use crate::core::config::*;
use crate::core::ring::Id;
use crate::dns::Name;

const ANYONE: &str = "192.0.2.200";

/// A store, and the policy that is compiled from it after each write.
#[derive(Default)]
pub struct Policies {
    pub policy: Arc<Policy>,
    pub node: Replica,
    unix_micros: u64,
}

fn name(text: &str) -> Name {
    text.parse().unwrap()
}

pub fn received(text: &str, is_allowlist: bool) -> Received {
    let parsed = parse_received(text.into(), Reading { is_allowlist, may_be_cut: false }).unwrap();
    Received {
        parsed,
        freshness: Freshness::default(),
        may_be_cut: false,
        read_by: Id(1),
        read_at: 0,
    }
}

impl Policies {
    pub fn with_list(text: &str) -> Self {
        let mut policies = Self::default();
        policies.add("list", text, &[]);
        policies
    }

    pub fn compile(&mut self) {
        let (configuration, previous) = (self.node.configuration(), Arc::clone(&self.policy));
        self.policy = CompileJob {
            configuration,
            unix_micros: self.unix_micros,
            time_zones: TimeZones::default(),
            previous,
        }
        .run();
    }

    pub fn apply(&mut self, batch: Batch) {
        self.node.apply(batch).unwrap();
        self.compile();
    }

    pub fn put(&mut self, value: &impl Kind) {
        self.apply(Batch::automatic("test").put(value).unwrap());
    }

    /// Returns the bytes of the parts that the node did not have.
    pub fn put_text(&mut self, list: &Definition, text: &str) -> usize {
        let received = received(text, list.is_allowlist);
        self.node.own.take_writes();
        self.apply(self.policy.with_text(Batch::automatic("test"), list, &received).unwrap());
        let written = self.node.own.take_writes().chunks;
        written.iter().flat_map(|(_, chunk)| chunk).map(|chunk| chunk.bytes().len()).sum()
    }

    fn add(&mut self, name: &str, text: &str, groups: &[&str]) -> usize {
        let groups = groups.iter().map(ToString::to_string).collect();
        let list =
            Definition { groups, ..Definition::new(name.into(), Location::File(name.into())) };
        self.put(&list);
        self.put_text(&list, text)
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
    pub fn expect(&self, blocked: &str, passed: &str) {
        self.expect_for(ANYONE, blocked, passed);
    }
}
