//! One query and its reply, in the form in which it is searched, counted and kept.

use std::net::IpAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::core::policy::Grounds;
use crate::core::zones::text::format_data;
use crate::dns::{Ede, Rcode, Record, Transport, Type, format_labels};
use crate::net::clock;
use crate::net::server::{Asked, Origin, Shared};
use crate::util::mac::Mac;
use crate::util::time::{Time, micros};

const MAX_VALUES: usize = 4;
/// After this time, another device may have the client's address.
const SAME_DEVICE_FOR: Duration = Duration::from_secs(120);

/// The monotonic clock and the ring's time in microseconds since 1970, read together.
#[derive(Clone, Copy, Default)]
pub struct RingClock(pub Time, pub u64);

impl RingClock {
    pub fn unix_seconds(self) -> u64 {
        self.1 / 1_000_000
    }

    fn unix_micros_at(self, time: Time) -> u64 {
        (self.1.saturating_add(micros(time - self.0))).saturating_sub(micros(self.0 - time))
    }

    pub fn unix_micros_now(self) -> u64 {
        self.unix_micros_at(clock::now())
    }
}

/// A client's address, and its hardware address if that was known.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Client(pub IpAddr, pub Option<Mac>);

/// The parts of a query that no search goes by.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Details {
    /// The first few values of the answer, as text.
    pub answer: Vec<String>,
    pub grounds: Grounds,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Row {
    pub unix_micros: u64,
    pub client: Client,
    /// In lower case. It is `None` for a message without a question.
    pub name: Option<String>,
    pub rtype: Type,
    pub transport: Transport,
    pub origin: Origin,
    pub rcode: Rcode,
    pub ede: Option<Ede>,
    pub took: Duration,
    pub details: Details,
}

/// The records of the asked type, or else the name at which the aliases end.
pub fn answer_values(records: &[Record], rtype: Type) -> Vec<String> {
    let mut shown =
        Vec::from_iter(records.iter().filter(|it| it.rtype == rtype || rtype == Type::ANY));
    if shown.is_empty() {
        shown.extend(records.iter().rfind(|it| it.rtype == Type::CNAME));
    }
    // Replies rotate their addresses, and equal answers take less room if they are spelt alike.
    shown.sort_by_key(|it| &it.data);
    shown.iter().take(MAX_VALUES).map(|it| format_data(it.rtype, &it.data)).collect()
}

impl Row {
    /// It has no details yet, since those take the most work.
    pub fn bare(asked: &Asked, clock: RingClock, shared: &Shared) -> Self {
        let (line, question) = (&asked.line, asked.question());
        let addr = line.client.to_canonical();
        let is_fresh = clock.0 - line.asked < SAME_DEVICE_FOR;
        let hardware =
            line.hardware.or_else(|| is_fresh.then(|| shared.sightings.last_known(addr))?);
        let mut name = question.map(|(name, _)| format_labels(name));
        name.iter_mut().for_each(|name| name.make_ascii_lowercase());
        Self {
            unix_micros: clock.unix_micros_at(line.asked),
            client: Client(addr, hardware),
            name,
            rtype: question.map_or(Type(0), |(_, rtype)| rtype),
            transport: line.transport,
            origin: line.origin,
            rcode: line.rcode,
            ede: line.ede,
            took: line.took,
            details: Details::default(),
        }
    }

    pub fn with_details(self, asked: &Asked) -> Self {
        let grounds =
            asked.line.block.as_ref().zip(asked.question()).map(|(it, (name, _))| it.grounds(name));
        let details = Details {
            answer: answer_values(&asked.answers(), self.rtype),
            grounds: grounds.unwrap_or_default(),
        };
        Self { details, ..self }
    }
}
