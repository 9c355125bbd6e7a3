//! Gathering every node's round trips and demand, as input for the site planner.

use std::time::Duration;

use super::walk::{Replies, Walk};
use crate::core::node::Action;
use crate::core::node::context::Context;
use crate::core::node::timer::Timer;
use crate::core::ring::Peer;
use crate::core::wire::{Message, Site, Ticket};
use crate::util::time::Time;

const MAX_CONTACTS: usize = 256;
const MAX_NAME: usize = 128;
const TIMEOUT: Duration = Duration::from_secs(4);
/// The time over which a query's weight in the moving average falls to 1/e.
const WINDOW: Duration = Duration::from_secs(3_600);

pub type Survey = Replies<Site>;

#[derive(Default)]
pub struct Surveyor {
    /// The total that was last passed to `note_queries`, and the time of that call.
    noted: Option<(u64, Time)>,
    /// Exponentially decayed sums of queries and seconds. Their ratio is the mean query rate.
    queries: f64,
    seconds: f64,
    open: Option<(Ticket, Walk<Site>)>,
}

impl Surveyor {
    /// Updates the mean query rate. `total` counts all queries since the start. The driver supplies
    /// it because workers answer most queries without involving the node.
    pub fn note_queries(&mut self, cx: &Context, now: Time, total: u64) {
        let (before, at) = self.noted.replace((total, now)).unwrap_or((0, cx.started));
        let kept = (-(now - at).div_duration_f64(WINDOW)).exp();
        self.queries = self.queries * kept + total.saturating_sub(before) as f64;
        self.seconds = self.seconds * kept + (now - at).as_secs_f64();
    }

    /// Starts a survey, unless one is already in progress. Either way, one [`Action::Surveyed`]
    /// follows.
    pub fn survey(&mut self, cx: &mut Context) {
        if self.open.is_none() {
            let ticket = cx.ticket();
            self.open = Some((ticket, Walk::start(cx, Message::Survey { ticket })));
            cx.timers.set(cx.now + TIMEOUT, Timer::Survey(ticket));
            self.on_site(cx, cx.ring.me(), ticket, self.site(cx));
        }
    }

    pub fn site(&self, cx: &Context) -> Site {
        let queries_per_second = self.queries / self.seconds.max(1.0);
        let contacts = cx.ring.contacts().map(|contact| (contact.peer, contact.rtt())).collect();
        Site { name: cx.name.to_string(), queries_per_second, contacts }
    }

    pub fn on_site(&mut self, cx: &mut Context, from: Peer, ticket: Ticket, mut site: Site) {
        let Some((_, walk)) = self.open.as_mut().filter(|(open, _)| *open == ticket) else {
            return;
        };
        site.name.truncate(site.name.floor_char_boundary(MAX_NAME));
        site.contacts.truncate(MAX_CONTACTS);
        let contacts = site.contacts.iter().map(|(peer, _)| *peer).collect();
        if walk.on_reply(cx, from, Some(site), contacts) {
            self.end_survey(cx, ticket);
        }
    }

    pub fn end_survey(&mut self, cx: &mut Context, ticket: Ticket) {
        if let Some((_, walk)) = self.open.take_if(|(open, _)| *open == ticket) {
            cx.emit(Action::Surveyed(walk.replies));
        }
    }
}
