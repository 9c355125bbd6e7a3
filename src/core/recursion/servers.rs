//! What this node has measured about name servers. None of it is shared, since it depends on where
//! the node is.

use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use siphasher::sip::SipHasher24;

use crate::dns::Name;
use crate::util::recent::Recent;
use crate::util::time::Time;

const MAX_SERVERS: usize = 65_536;
const MAX_STANDINGS: usize = 32_768;

const FIRST_TIMEOUT: Duration = Duration::from_millis(400);
const MIN_TIMEOUT: Duration = Duration::from_millis(150);
const MAX_TIMEOUT: Duration = Duration::from_secs(3);
/// What a server that has never been asked is taken to need. It is tried before any that is slower.
const UNKNOWN: Duration = Duration::from_millis(50);

/// How long a server is put last for a zone that it does not serve, and after an error.
pub(super) const LAME_FOR: Duration = Duration::from_secs(600);
pub(super) const FAILING_FOR: Duration = Duration::from_secs(30);
/// A server is put last for a zone after this many timeouts in a row, at first for [`FAILING_FOR`],
/// and then for twice as long each time.
const SILENT_STRIKES: u8 = 2;
/// After this many, each question is sent to it only once.
const MUTE_STRIKES: u8 = 5;
/// If it has also given no response at all for this long, it gets only [`MAX_PROBES`] queries in each
/// [`PROBE_WINDOW`], and other questions fail at once.
const DEAD_AFTER: Duration = Duration::from_secs(600);
const MAX_PROBES: u8 = 32;
const PROBE_WINDOW: Duration = Duration::from_secs(1);
const REMEMBER_DIALECT: Duration = Duration::from_secs(600);
/// A server that gives no cookies loses nothing by getting none, so this can be long.
const WITHHOLD_COOKIES: Duration = Duration::from_secs(86_400);

/// An address family is put second after this many failures in a row, and is tried again after a
/// pause.
const FAMILY_STRIKES: u8 = 3;
const FAMILY_PAUSE: Duration = Duration::from_secs(60);

/// How much of EDNS a server copes with.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Dialect {
    #[default]
    Cookies,
    Edns,
    Plain,
}

#[derive(Default)]
struct Server {
    /// The smoothed round trip and its variation (RFC 6298).
    round_trip: Option<(Duration, Duration)>,
    /// Timeouts since its last response.
    timeouts: u8,
    /// When it last responded.
    heard: Option<Time>,
    dialect: (Dialect, Time),
    /// Whether it has ever answered with EDNS.
    has_edns: bool,
    cookie: Box<[u8]>,
    /// Until when it is sent no cookie, because that may be what made its response wrong.
    no_cookie_until: Time,
}

/// How a server has been doing for one zone.
#[derive(Clone, Copy, Default)]
struct Standing {
    last_until: Time,
    strikes: u8,
    /// When the last strike was counted.
    struck: Time,
    /// The queries that it has been sent in the current [`PROBE_WINDOW`], and when that ends.
    probes: (u8, Time),
}

/// In the table of standings, this stands for all the servers that a domain's lookups depend on.
const WHOLE_DOMAIN: IpAddr = IpAddr::V4(Ipv4Addr::BROADCAST);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Repute {
    Good,
    Bad,
    /// It has left many queries in a row unanswered, which may be the fault of their names.
    Silent,
    /// It has been silent for so long that it is only probed, and no probe is due.
    Dead,
}

/// Stands for a zone in the table of standings.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct ZoneId(u64);

pub(super) struct Servers {
    secret: SipHasher24,
    servers: Recent<IpAddr, Server>,
    standings: Recent<(ZoneId, IpAddr), Standing>,
    /// For IPv4 and IPv6, the failures in a row and the time of the last.
    families: [(u8, Time); 2],
    typical: Duration,
}

impl Servers {
    pub fn new(secret: [u8; 16]) -> Self {
        Self {
            secret: SipHasher24::new_with_key(&secret),
            servers: Recent::new(MAX_SERVERS),
            standings: Recent::new(MAX_STANDINGS),
            families: Default::default(),
            typical: UNKNOWN,
        }
    }

    pub fn zone_id(&self, zone: &Name) -> ZoneId {
        ZoneId(self.secret.hash(zone.wire()))
    }

    /// The recent mean over all servers.
    pub fn typical_round_trip(&self) -> Duration {
        self.typical
    }

    /// The time that an answer from `addr` is expected to take.
    pub fn cost(&self, addr: IpAddr) -> Duration {
        let Some(server) = self.servers.get(&addr) else { return UNKNOWN };
        server.round_trip.map_or(UNKNOWN, |(mean, _)| mean) + FIRST_TIMEOUT * server.timeouts.into()
    }

    /// How long to wait before asking another server, after `tries` earlier tries at this one.
    pub fn timeout(&self, addr: IpAddr, tries: u8) -> Duration {
        let measured = self.servers.get(&addr).and_then(|server| server.round_trip);
        let first = measured.map_or(FIRST_TIMEOUT, |(mean, spread)| mean + mean.max(4 * spread));
        MAX_TIMEOUT.min(first.max(MIN_TIMEOUT) * (1 << tries.min(4)))
    }

    /// The time since `addr` last responded, for whichever zone.
    pub fn unheard_for(&self, now: Time, addr: IpAddr) -> Duration {
        self.servers.get(&addr).and_then(|server| server.heard).map_or(Duration::MAX, |at| now - at)
    }

    pub fn repute(&self, now: Time, zone: ZoneId, addr: IpAddr) -> Repute {
        let Some(standing) = self.standings.get(&(zone, addr)) else { return Repute::Good };
        let (probes, window_ends) = standing.probes;
        if probes >= MAX_PROBES && now < window_ends && self.unheard_for(now, addr) >= DEAD_AFTER {
            Repute::Dead
        } else if now >= standing.last_until {
            Repute::Good
        } else if standing.strikes >= MUTE_STRIKES {
            Repute::Silent
        } else {
            Repute::Bad
        }
    }

    fn domain_of(&self, host: &Name) -> ZoneId {
        self.zone_id(&host.lineage().nth(1).unwrap_or_else(Name::root))
    }

    /// Whether looking up `host`, or another name in its domain, has lately run into silence.
    pub fn is_hard_to_find(&self, now: Time, host: &Name) -> bool {
        let standing = self.standings.get(&(self.domain_of(host), WHOLE_DOMAIN));
        standing.is_some_and(|it| now < it.last_until)
    }

    pub fn note_hard_to_find(&mut self, now: Time, host: &Name) {
        self.put_last(self.domain_of(host), WHOLE_DOMAIN, now + FAILING_FOR);
    }

    pub fn has_answered(&self, addr: IpAddr) -> bool {
        self.servers.get(&addr).is_some_and(|server| server.round_trip.is_some())
    }

    pub fn is_family_failing(&self, now: Time, ipv6: bool) -> bool {
        let (strikes, last) = self.families[usize::from(ipv6)];
        strikes >= FAMILY_STRIKES && now - last < FAMILY_PAUSE
    }

    pub fn dialect(&self, now: Time, addr: IpAddr) -> Dialect {
        let known = self.servers.get(&addr).map(|server| server.dialect);
        let gets_no_cookie = self.servers.get(&addr).is_some_and(|it| now < it.no_cookie_until);
        match known.filter(|(_, until)| now < *until).unwrap_or_default().0 {
            Dialect::Cookies if gets_no_cookie && !self.gives_cookies(addr) => Dialect::Edns,
            dialect => dialect,
        }
    }

    /// This holds whatever the server then says without a cookie. If that is the same, the name may
    /// really not exist, which does not show that the server copes with cookies.
    pub fn withhold_cookies(&mut self, now: Time, addr: IpAddr) {
        self.servers.entry(addr).no_cookie_until = now + WITHHOLD_COOKIES;
    }

    /// The client cookie for `addr`, followed by that server's own if it has given one (RFC 7873).
    pub fn cookie(&self, addr: IpAddr) -> Vec<u8> {
        let octets = match addr {
            IpAddr::V4(addr) => addr.to_ipv6_mapped().octets(),
            IpAddr::V6(addr) => addr.octets(),
        };
        let theirs = self.servers.get(&addr).map_or(&[][..], |server| &server.cookie);
        [&self.secret.hash(&octets).to_be_bytes()[..], theirs].concat()
    }

    pub fn gives_cookies(&self, addr: IpAddr) -> bool {
        self.servers.get(&addr).is_some_and(|server| !server.cookie.is_empty())
    }

    pub fn note_cookie(&mut self, addr: IpAddr, theirs: &[u8]) {
        let server = self.servers.entry(addr);
        if *server.cookie != *theirs {
            server.cookie = theirs.into();
        }
    }

    /// A query in `dialect` has had a usable response. Without EDNS there are no signatures, so one
    /// error does not end its use with a server that is known to have it.
    pub fn note_dialect(&mut self, now: Time, addr: IpAddr, dialect: Dialect, has_edns: bool) {
        let is_news = self.dialect(now, addr) != dialect;
        let server = self.servers.entry(addr);
        server.has_edns |= has_edns;
        if is_news && !(dialect == Dialect::Plain && server.has_edns) {
            server.dialect = (dialect, now + REMEMBER_DIALECT);
        }
    }

    pub fn note_query(&mut self, now: Time, zone: ZoneId, addr: IpAddr) {
        let standing = self.standings.get_mut(&(zone, addr));
        if let Some(standing) = standing.filter(|it| it.strikes >= MUTE_STRIKES) {
            let (count, ends) = standing.probes;
            standing.probes =
                if now < ends { (count.saturating_add(1), ends) } else { (1, now + PROBE_WINDOW) };
        }
    }

    /// `took` is `None` for TCP, whose handshake would count too.
    pub fn note_response(&mut self, now: Time, zone: ZoneId, addr: IpAddr, took: Option<Duration>) {
        self.families[usize::from(addr.is_ipv6())].0 = 0;
        if let Some(standing) = self.standings.get_mut(&(zone, addr)) {
            *standing = Standing::default();
        }
        let server = self.servers.entry(addr);
        server.timeouts = 0;
        server.heard = Some(now);
        let Some(took) = took else { return };
        server.round_trip = Some(match server.round_trip {
            None => (took, took / 2),
            Some((mean, spread)) => ((mean * 7 + took) / 8, (spread * 3 + mean.abs_diff(took)) / 4),
        });
        self.typical = (self.typical * 15 + took) / 16;
    }

    /// A query that was `sent` at that time has timed out, or could not be delivered.
    pub fn note_silence(&mut self, now: Time, zone: ZoneId, addr: IpAddr, sent: Time) {
        let standing = self.standings.entry((zone, addr));
        // Queries that were under way together count once.
        if sent < standing.struck {
            return;
        }
        standing.strikes = standing.strikes.saturating_add(1);
        standing.struck = now;
        if let Some(repeats) = standing.strikes.checked_sub(SILENT_STRIKES) {
            standing.last_until = now + LAME_FOR.min(FAILING_FOR * (1 << repeats.min(5)));
        }
        let server = self.servers.entry(addr);
        server.timeouts = server.timeouts.saturating_add(1);
        let (strikes, last) = &mut self.families[usize::from(addr.is_ipv6())];
        (*strikes, *last) = (strikes.saturating_add(1), now);
    }

    pub fn put_last(&mut self, zone: ZoneId, addr: IpAddr, until: Time) {
        self.standings.entry((zone, addr)).last_until = until;
    }
}
