//! Gathering every node's round trips and demand, as input for the site planner.

use std::collections::BTreeMap;
use std::time::Duration;

use super::{Action, Node, Timer};
use crate::ring::{Id, Peer};
use crate::time::Time;
use crate::wire::{Message, Site, Ticket};

const MAX_NODES: usize = 2_000;
const MAX_CONTACTS: usize = 256;
const MAX_NAME: usize = 128;
const TIMEOUT: Duration = Duration::from_secs(4);
/// The time over which a query's weight in the moving average falls to 1/e.
const WINDOW: Duration = Duration::from_secs(3_600);

/// Every node that was heard of, with its reply if it gave one.
pub type Survey = BTreeMap<Id, (Peer, Option<Site>)>;

#[derive(Default)]
pub(super) struct Surveyor {
    name: String,
    /// The last total that was noted, and when.
    noted: Option<(u64, Time)>,
    /// Queries and seconds, both decayed.
    queries: f64,
    seconds: f64,
    open: Option<(Ticket, Survey)>,
}

impl Node {
    pub fn set_name(&mut self, name: &str) {
        self.surveyor.name = name.into();
    }

    /// `total` counts all queries since the start, most of which the node never sees.
    pub fn note_queries(&mut self, now: Time, total: u64) {
        let surveyor = &mut self.surveyor;
        let (before, at) = surveyor.noted.replace((total, now)).unwrap_or((0, self.started));
        let kept = (-(now - at).div_duration_f64(WINDOW)).exp();
        surveyor.queries = surveyor.queries * kept + total.saturating_sub(before) as f64;
        surveyor.seconds = surveyor.seconds * kept + (now - at).as_secs_f64();
    }

    /// Ends with [`Action::Surveyed`]. One that is under way serves for this call too.
    pub fn survey(&mut self, now: Time) {
        self.set_time(now);
        if self.surveyor.open.is_none() {
            let (ticket, me) = (self.ticket(), self.ring.me());
            self.surveyor.open = Some((ticket, [(me.id, (me, None))].into()));
            self.timers.set(now + TIMEOUT, Timer::Survey(ticket));
            self.on_site(me, ticket, self.site());
        }
    }

    pub(super) fn site(&self) -> Site {
        let Surveyor { name, queries, seconds, .. } = &self.surveyor;
        let contacts = self.ring.contacts().map(|contact| (contact.peer, contact.rtt())).collect();
        Site { name: name.clone(), queries_per_second: queries / seconds.max(1.0), contacts }
    }

    pub(super) fn on_site(&mut self, from: Peer, ticket: Ticket, mut site: Site) {
        let Some((_, survey)) = self.surveyor.open.as_mut().filter(|(open, _)| *open == ticket)
        else {
            return;
        };
        site.name.truncate(site.name.floor_char_boundary(MAX_NAME));
        site.contacts.truncate(MAX_CONTACTS);
        let unknown = site
            .contacts
            .iter()
            .map(|(peer, _)| *peer)
            .filter(|peer| !survey.contains_key(&peer.id));
        let unknown: Vec<_> = unknown.take(MAX_NODES - survey.len()).collect();
        survey.extend(unknown.iter().map(|peer| (peer.id, (*peer, None))));
        survey.entry(from.id).and_modify(|(_, reply)| *reply = Some(site));
        if survey.values().all(|(_, reply)| reply.is_some()) {
            self.end_survey(ticket);
        }
        unknown.into_iter().for_each(|peer| self.send(peer, Message::Survey { ticket }));
    }

    pub(super) fn end_survey(&mut self, ticket: Ticket) {
        if let Some((_, survey)) = self.surveyor.open.take_if(|(open, _)| *open == ticket) {
            self.actions.push_back(Action::Surveyed(survey));
        }
    }
}
