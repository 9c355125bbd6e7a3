//! A zone's servers, and the form in which the ring stores them.
//!
//! A delegation is an object of type `DELEGATION`, for which no client can ask, so glue never
//! becomes an answer. Its answer section has what the parent said: NS records, glue, and the DS
//! records or the proof that there are none. Its authority section has any further servers that the
//! zone itself has named. An object with NXDOMAIN says that no zone starts at its name.

use std::net::IpAddr;
use std::time::Duration;

use crate::dns::{Answer, Content, Fetched, Key, Name, Rcode, Record, Sections, Type};
use crate::util::time::Time;

/// Real zones stay well below these. They bound the work that a hostile referral can cause.
const MAX_HOSTS: usize = 20;
const MAX_ADDRESSES: usize = 8;
const MAX_PROOF_BYTES: usize = 4_096;
const MAX_TTL: u32 = 86_400;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Host {
    pub name: Name,
    pub addrs: Vec<IpAddr>,
}

impl Host {
    pub fn new(name: Name, addrs: impl IntoIterator<Item = IpAddr>) -> Self {
        let mut addrs: Vec<_> = addrs.into_iter().collect();
        addrs.sort_unstable();
        addrs.dedup();
        // The limit is for each family, since this node may be able to use only one.
        let v4 = addrs.partition_point(IpAddr::is_ipv4);
        addrs.truncate(v4 + MAX_ADDRESSES);
        addrs.drain(v4.min(MAX_ADDRESSES)..v4);
        Self { name, addrs }
    }

    /// The servers that the NS records of `zone` name, with their addresses in `glue`.
    pub fn list(zone: &Name, records: &[Record], glue: &[Record]) -> Vec<Self> {
        let of_zone = records.iter().filter(|it| it.rtype == Type::NS && it.name == *zone);
        let mut names: Vec<_> = of_zone.filter_map(Record::target).collect();
        names.sort_unstable();
        names.dedup();
        names.truncate(MAX_HOSTS);
        let host = |name: Name| {
            let own = glue.iter().filter(|record| record.name == name);
            let addrs: Vec<_> = own.filter_map(address).collect();
            Self::new(name, addrs)
        };
        names.into_iter().map(host).collect()
    }
}

pub(super) fn address(record: &Record) -> Option<IpAddr> {
    match record.rtype {
        Type::A => <[u8; 4]>::try_from(&*record.data).ok().map(IpAddr::from),
        Type::AAAA => <[u8; 16]>::try_from(&*record.data).ok().map(IpAddr::from),
        _ => None,
    }
}

fn records(zone: &Name, hosts: &[Host]) -> Vec<Record> {
    let servers = hosts.iter().map(|host| Record::new(zone.clone(), Type::NS, 0, host.name.wire()));
    let glue = hosts.iter().flat_map(|Host { name, addrs }| {
        addrs.iter().map(|addr| match addr {
            IpAddr::V4(addr) => Record::new(name.clone(), Type::A, 0, addr.octets()),
            IpAddr::V6(addr) => Record::new(name.clone(), Type::AAAA, 0, addr.octets()),
        })
    });
    servers.chain(glue).collect()
}

/// What a parent says of a zone below it.
#[derive(Debug)]
pub(super) struct Referral {
    pub zone: Name,
    pub hosts: Vec<Host>,
    /// DS, NSEC and NSEC3 records, with their signatures.
    pub proof: Vec<Record>,
    /// The lowest TTL of the NS records and their glue.
    pub ttl: u32,
}

impl Referral {
    /// All records must be within the parent's bailiwick.
    pub fn new(zone: Name, records: &[Record], glue: &[Record]) -> Self {
        let hosts = Host::list(&zone, records, glue);
        let servers = records.iter().filter(|it| it.rtype == Type::NS && it.name == zone);
        let is_used = |record: &&Record| hosts.iter().any(|host| host.name == record.name);
        let ttls = servers.chain(glue.iter().filter(is_used)).map(|record| record.ttl);
        let ttl = ttls.fold(MAX_TTL, u32::min);
        let is_proof = |record: &&Record| match record.covers().unwrap_or(record.rtype) {
            Type::DS => record.name == zone,
            rtype => matches!(rtype, Type::NSEC | Type::NSEC3),
        };
        let mut proof: Vec<_> = records.iter().filter(is_proof).cloned().collect();
        if proof.iter().map(|record| record.data.len() + 64).sum::<usize>() > MAX_PROOF_BYTES {
            proof.clear();
        }
        Self { zone, hosts, proof, ttl }
    }

    /// Makes the object, which expires by `limit` at the latest.
    pub fn into_cut(self, key: &Key, now: Time, limit: Time) -> Option<Cut> {
        let ttl = self.proof.iter().map(|record| record.ttl).fold(self.ttl, u32::min);
        let mut answers = records(&self.zone, &self.hosts);
        answers.extend(self.proof);
        let answer = Answer::new(key, &Content::new(Rcode::NOERROR, answers))?;
        Some(Cut { zone: self.zone, answer, expires: limit.min(after(now, ttl)), is_cached: false })
    }
}

fn after(now: Time, ttl: u32) -> Time {
    now + Duration::from_secs(ttl.into())
}

/// A stored delegation, which is decoded only when its servers have to be asked.
#[derive(Clone, Debug)]
pub(super) struct Cut {
    pub zone: Name,
    answer: Answer,
    pub expires: Time,
    /// Whether it is from before this job, so that the parent may have changed it since.
    pub is_cached: bool,
}

impl Cut {
    /// `None` if the object says that no zone starts here.
    pub fn read(now: Time, Fetched { answer, ttl, .. }: Fetched) -> Option<Self> {
        let zone = (answer.rcode() == Rcode::NOERROR).then(|| answer.key().name())?;
        Some(Self { zone, answer, expires: after(now, ttl), is_cached: true })
    }

    /// Marks it as the parent's present word.
    pub fn just_learnt(self) -> Self {
        Self { is_cached: false, ..self }
    }

    /// The object that says that no zone starts at the name of `key`.
    pub fn absence(key: &Key, ttl: u32) -> Option<Fetched> {
        Some(Fetched::new(Answer::new(key, &Content::new(Rcode::NXDOMAIN, Vec::new()))?, ttl))
    }

    pub fn ttl(&self, now: Time) -> u32 {
        (self.expires - now).as_secs().try_into().unwrap_or(u32::MAX)
    }

    pub fn to_fetched(&self, now: Time) -> Fetched {
        Fetched::new(self.answer.clone(), self.ttl(now))
    }

    /// The servers that the parent names, and the further ones that the zone itself does.
    pub fn hosts(&self) -> [Vec<Host>; 2] {
        let Sections { answers, authorities, .. } = self.answer.sections(false, 0);
        [answers, authorities].map(|records| Host::list(&self.zone, &records, &records))
    }

    /// The same delegation with the zone's own view of its servers. That never extends its life, or a
    /// zone could keep itself alive after its parent has removed it.
    pub fn with_child_hosts(&self, hosts: &[Host]) -> Option<Self> {
        let answers = self.answer.sections(true, 0).answers;
        let authorities = records(&self.zone, hosts);
        let content = Content { authorities, ..Content::new(Rcode::NOERROR, answers) };
        Some(Self { answer: Answer::new(&self.answer.key(), &content)?, ..self.clone() })
    }

    /// What the referral said about the zone's DS records, as an answer to `key`.
    pub fn delegation_signer(&self, now: Time, key: &Key) -> Option<Fetched> {
        let records = self.answer.sections(true, self.ttl(now)).answers;
        if !records.iter().any(|record| record.rtype == Type::RRSIG) {
            return None;
        }
        let fetched = Fetched::from_records(key, Rcode::NOERROR, &records, &records).ok()?;
        Some(Fetched { ttl: self.ttl(now), ..fetched })
    }
}
