//! Whether clients get through to this node: its ports, its certificate, and what it has to drop.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use tracing::{info, warn};

use crate::app::admin::{Concern, Status};
use crate::net::clock;
use crate::net::server::{Dropped, Shared};
use crate::net::throttle::Throttle;
use crate::util::time::Time;
use crate::util::values::{format_count, format_some};

const DROPS_SHOWN_FOR: Duration = Duration::from_secs(300);
/// A node that has replied to a client within this time is ready, whatever its own checks find.
const REPLIES_COUNT_FOR: Duration = Duration::from_secs(10);
/// A node whose floating address could not be reached is the last choice for this long.
const DISTRUSTED_FOR: Duration = Duration::from_secs(300);
/// A certificate's trouble is logged again after this long.
const REMIND_EVERY: Duration = Duration::from_secs(86_400);

pub(super) struct Vitals {
    shared: Arc<Shared>,
    /// The queries and the connections that have been dropped since the start.
    dropped: [u64; 2],
    /// The same for each recent second that had any.
    recent_drops: VecDeque<(Time, [u64; 2])>,
    drop_log: Throttle<()>,
    /// The number of replies, and when it last rose.
    replies: (u64, Time),
    closed_ports: Vec<String>,
    is_unreachable: bool,
    /// When DNS at a floating address could last not be reached. Only its holder can check that.
    failed_as_holder: Option<Time>,
    logged_certificate: Option<(String, Time)>,
}

impl Vitals {
    pub fn new(shared: Arc<Shared>) -> Self {
        Self {
            shared,
            dropped: [0; 2],
            recent_drops: VecDeque::new(),
            drop_log: Throttle::new(),
            replies: (0, Time::ZERO),
            closed_ports: Vec::new(),
            is_unreachable: false,
            failed_as_holder: None,
            logged_certificate: None,
        }
    }

    /// Whether no client can get an answer here.
    pub fn is_unreachable(&self) -> bool {
        self.is_unreachable
    }

    pub fn was_unreachable_when_holding(&self, now: Time) -> bool {
        self.failed_as_holder.is_some_and(|at| now - at < DISTRUSTED_FOR)
    }

    /// Called once a second.
    pub fn tend(&mut self, now: Time) {
        let counts = self.shared.counts();
        if counts.queries() != self.replies.0 {
            self.replies = (counts.queries(), now);
        }
        let sum = |kinds: &[Dropped]| kinds.iter().map(|it| counts.dropped[*it as usize]).sum();
        let queries = sum(&[Dropped::MissQueue, Dropped::Overload, Dropped::Socket]);
        self.note_drops(now, [queries, sum(&[Dropped::Connection])]);
        self.review_ports(now);
        self.review_certificate(now);
    }

    fn note_drops(&mut self, now: Time, totals: [u64; 2]) {
        let before = std::mem::replace(&mut self.dropped, totals);
        let new = [0, 1].map(|kind| totals[kind].saturating_sub(before[kind]));
        self.recent_drops.retain(|(at, _)| now - *at < DROPS_SHOWN_FOR);
        if new != [0; 2] {
            self.recent_drops.push_back((now, new));
        }
        // The listeners log the connections themselves.
        if new[0] > 0 && self.drop_log.allows(()) {
            warn!("the node is overloaded, and has dropped {}", format_count(new[0], "query"));
        }
    }

    fn review_ports(&mut self, now: Time) {
        let results = self.shared.self_check.results();
        let closed = Vec::from_iter(results.iter().filter_map(|it| {
            let (transport, cause) = (it.transport.to_uppercase(), it.error.as_ref()?);
            Some(format!("DNS over {transport} cannot be reached at {}: {cause}", it.addr))
        }));
        closed.iter().filter(|it| !self.closed_ports.contains(it)).for_each(|it| warn!("{it}"));
        if closed.is_empty() && !self.closed_ports.is_empty() {
            info!("DNS can be reached again");
        }
        self.closed_ports = closed;
        let policy = self.shared.policy();
        let mut failed = results.iter().filter(|it| it.transport == "udp" && it.error.is_some());
        if failed.any(|it| policy.addresses.iter().any(|address| address.addr == it.addr.ip())) {
            self.failed_as_holder = Some(now);
        }
        // Stubs turn to TCP only when a reply tells them to.
        let mut datagrams =
            results.iter().filter(|it| it.transport == "udp" && it.is_present).peekable();
        self.is_unreachable = datagrams.peek().is_some()
            && datagrams.all(|it| it.error.is_some())
            && (self.replies.0 == 0 || now - self.replies.1 >= REPLIES_COUNT_FOR);
    }

    fn certificate_trouble(&self) -> Option<String> {
        self.shared.settings.load().identity.as_ref()?.trouble(clock::unix_micros() / 1_000_000)
    }

    fn review_certificate(&mut self, now: Time) {
        let Some(trouble) = self.certificate_trouble() else { return };
        let is_logged = |(text, at): &(String, Time)| *text == trouble && now - *at < REMIND_EVERY;
        if !self.logged_certificate.as_ref().is_some_and(is_logged) {
            warn!("{trouble}");
            self.logged_certificate = Some((trouble, now));
        }
    }

    pub fn add_to_status(&self, now: Time, status: &mut Status) {
        status.listeners = self.shared.self_check.results();
        status.warn(Concern::Unreachable, self.closed_ports.iter().cloned());
        let was_closed = self.closed_ports.is_empty() && self.was_unreachable_when_holding(now);
        let text = "in the last 5 minutes, port 53 of a floating address could not be reached at this node";
        status.warn(Concern::Unreachable, was_closed.then(|| text.into()));
        // An address may be elsewhere on purpose, as under keepalived. So that is no reason to be unready.
        let plain = || status.listeners.iter().filter(|it| it.transport == "udp");
        let absent = format_some(plain().map(|it| it.addr.ip()))
            .filter(|_| plain().all(|it| !it.is_present));
        let absent = absent.map(|all| {
            format!("this machine has none of the addresses that --listen names: {all}")
        });
        status.warn(Concern::AbsentListen, absent);
        let settings = self.shared.settings.load();
        status.certificate_expires = settings.identity.as_ref().and_then(|it| it.expires());
        status.warn(Concern::Certificate, self.certificate_trouble());

        let recent = self.recent_drops.iter().filter(|(at, _)| now - *at < DROPS_SHOWN_FOR);
        let [queries, connections] =
            [0, 1].map(|kind| recent.clone().map(|(_, counts)| counts[kind]).sum::<u64>());
        let dropped = |count, noun| {
            let what = format_count(count, noun);
            (count > 0).then(|| format!("the node has dropped {what} in the last 5 minutes"))
        };
        status.warn(Concern::Overload, dropped(queries, "query"));
        status.warn(Concern::Connections, dropped(connections, "connection"));
    }
}
