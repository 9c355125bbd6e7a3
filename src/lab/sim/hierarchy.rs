//! Simulated name servers for the names of [`Authority::numbered`]: a root, the top-level domain
//! `example`, and a zone for each name. Every zone has two servers.

use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use foldhash::HashMap;

use super::authority::Authority;
use crate::core::recursion::Hints;
use crate::dns::{Key, Name, Parts, Query, Rcode, Record, Type};
use crate::util::time::Time;

/// The TTLs of the delegations of sites, in turn.
const TTLS: [u32; 4] = [5, 20, 60, 3_600];
const LONG_TTL: u32 = 120;
/// The zone that has the names of the servers of every third site, whose referrals have no glue.
const HOSTING: &str = "hosting.example";

#[derive(Clone, Copy, PartialEq, Eq)]
enum Level {
    Root = 1,
    Top,
    Hosting,
    Sites,
    /// The servers to which the sites can move.
    NewSites,
}

const LEVELS: [Level; 5] = [Level::Root, Level::Top, Level::Hosting, Level::Sites, Level::NewSites];

/// What is wrong with the first server of each zone.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Trouble {
    #[default]
    None,
    Silent,
    Refusing,
    Lame,
}

#[derive(Default)]
pub struct Hierarchy {
    pub trouble: Trouble,
    /// What each response takes beyond the usual time.
    pub slowness: Duration,
    /// Whether the sites that have glue are on other servers, so that their first ones refuse them.
    pub has_moved: bool,
    pub queries: u64,
    /// For each site, when a long recursion for it last reported progress.
    pub progressed: HashMap<usize, Time>,
    /// For each site, when the last TTL that was given out with its delegation ends.
    delegated: HashMap<usize, Time>,
    /// The longest time after that at which a site's servers were still asked.
    pub overstay: Duration,
}

fn name(text: &str) -> Name {
    text.parse().expect("these names are well formed")
}

fn address(level: Level, server: u8) -> Ipv4Addr {
    Ipv4Addr::new(198, 51, level as u8, server)
}

fn site_of(asked: &Name) -> Option<usize> {
    let text = asked.to_string();
    text.strip_suffix(".example.")?.rsplit('.').next()?.strip_prefix("site-")?.parse().ok()
}

/// The NS records of `zone`, whose servers' names end in `suffix`, and their addresses.
fn servers(zone: &str, suffix: &str, level: Level, ttl: u32) -> (Vec<Record>, Vec<Record>) {
    let server = |number| {
        let host = name(&format!("ns{number}.{suffix}"));
        let server = Record::new(name(zone), Type::NS, ttl, host.wire());
        (server, Record::new(host, Type::A, ttl, address(level, number).octets()))
    };
    [1, 2].map(server).into_iter().unzip()
}

fn referral((authorities, additionals): (Vec<Record>, Vec<Record>)) -> Parts {
    Parts { authorities, additionals, ..Parts::default() }
}

/// An answer from `zone`. Without `answers`, it says that there is no data.
fn answer(zone: &str, answers: Vec<Record>) -> Parts {
    let data = [&[0, 0][..], &[0; 16], &LONG_TTL.to_be_bytes()].concat();
    let soa = answers.is_empty().then(|| Record::new(name(zone), Type::SOA, LONG_TTL, data));
    Parts { authoritative: true, answers, authorities: Vec::from_iter(soa), ..Parts::default() }
}

impl Hierarchy {
    pub fn hints() -> Hints {
        let text = format!(". NS ns1.root.\nns1.root. A {}\n", address(Level::Root, 1));
        let text = format!("{text}. NS ns2.root.\nns2.root. A {}\n", address(Level::Root, 2));
        Hints::parse(text.as_bytes()).expect("these hints are well formed")
    }

    pub fn respond(
        &mut self,
        now: Time,
        authority: &mut Authority,
        server: IpAddr,
        query: &[u8],
    ) -> Option<Vec<u8>> {
        let id = u16::from_be_bytes(*query.first_chunk()?);
        let question = Query::read(query)?.question().ok()?.key.to_key();
        let is_at = |level, number| IpAddr::from(address(level, number)) == server;
        let level = LEVELS.into_iter().find(|level| is_at(*level, 1) || is_at(*level, 2))?;
        self.queries += 1;
        let parts = match if is_at(level, 1) { self.trouble } else { Trouble::None } {
            Trouble::None => self.look_up(now, authority, level, &question),
            Trouble::Silent => return None,
            Trouble::Refusing => Parts { rcode: Rcode::REFUSED, ..Parts::default() },
            Trouble::Lame => referral(servers(".", "root", Level::Root, LONG_TTL)),
        };
        parts.write(id, &question)
    }

    fn look_up(&mut self, now: Time, authority: &mut Authority, level: Level, key: &Key) -> Parts {
        let asked = key.name();
        let has_moved = self.has_moved;
        let provider = |site: usize| {
            if has_moved && !site.is_multiple_of(3) { Level::NewSites } else { Level::Sites }
        };
        match (level, site_of(&asked)) {
            (Level::Root, _) if asked.is_root() => {
                let (answers, additionals) = servers(".", "root", level, LONG_TTL);
                Parts { additionals, ..answer(".", answers) }
            }
            (Level::Root, _) => referral(servers("example", "example", Level::Top, LONG_TTL)),
            (Level::Top, Some(site)) => {
                let zone = format!("site-{site}.example");
                let ttl = TTLS[site % TTLS.len()];
                self.delegated.insert(site, now + Duration::from_secs(ttl.into()));
                if site.is_multiple_of(3) {
                    let (servers, _) =
                        servers(&zone, &format!("sites.{HOSTING}"), Level::Sites, ttl);
                    return referral((servers, Vec::new()));
                }
                referral(servers(&zone, &zone, provider(site), ttl))
            }
            (Level::Top, None) if asked.is_within(&name(HOSTING)) => {
                referral(servers(HOSTING, HOSTING, Level::Hosting, LONG_TTL))
            }
            (Level::Hosting, _) => {
                let (_, mut all) = servers(HOSTING, &format!("sites.{HOSTING}"), Level::Sites, 30);
                all.extend(servers(HOSTING, HOSTING, level, LONG_TTL).1);
                all.retain(|record| record.name == asked && record.rtype == key.rtype());
                answer(HOSTING, all)
            }
            (_, Some(site)) if level == provider(site) && site < authority.len() => {
                let until = self.delegated.get(&site).copied().unwrap_or_default();
                self.overstay = self.overstay.max(now - until);
                let zone = format!("site-{site}.example");
                let (own_servers, mut addresses) = servers(&zone, &zone, level, 86_400);
                if authority.key(site).name() != asked || key.rtype() != Type::A {
                    addresses.retain(|record| record.name == asked && key.rtype() == Type::A);
                    return answer(&zone, addresses);
                }
                // The zone's own NS records have a long TTL, which must not prolong the delegation.
                let fetched = authority.fetch(now, site);
                let answers = fetched.answer.sections(false, fetched.ttl).answers;
                Parts { authorities: own_servers, additionals: addresses, ..answer(&zone, answers) }
            }
            _ => Parts { rcode: Rcode::REFUSED, ..Parts::default() },
        }
    }
}
