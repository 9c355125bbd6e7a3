//! A simulated upstream, which remembers the answers and TTLs that it has given out.

use std::time::Duration;

use foldhash::HashMap;

use crate::dns::{Answer, Content, Fetched, Key, Rcode, Record, Type};
use crate::util::time::Time;

/// One state of a name's data.
struct Generation {
    answer: Answer,
    /// When the last TTL given out with this answer expires.
    granted: Time,
}

struct Entry {
    ttl: u32,
    generations: Vec<Generation>,
    fetches: u64,
    fetched_at: Time,
    /// The generation last given out, and the last second for which a cache would keep it.
    cached: Option<(usize, u64)>,
}

pub struct Authority {
    entries: Vec<Entry>,
    numbers: HashMap<Key, usize>,
    pub delay: Duration,
    /// Whether to simulate a cache in front of the authority, whose TTLs count down until its copy
    /// expires.
    pub caching: bool,
    pub fetches: u64,
}

impl Authority {
    /// Calls `ttl` once for each of `keys`. Other methods identify a name by its index in `keys`.
    pub fn new(keys: impl IntoIterator<Item = Key>, mut ttl: impl FnMut(usize) -> u32) -> Self {
        let delay = Duration::from_millis(30);
        let numbers = HashMap::default();
        let mut authority =
            Self { entries: Vec::new(), numbers, delay, caching: false, fetches: 0 };
        for (number, key) in keys.into_iter().enumerate() {
            authority.entries.push(Entry {
                ttl: ttl(number),
                generations: vec![generation(&key, 0)],
                fetches: 0,
                fetched_at: Time::ZERO,
                cached: None,
            });
            authority.numbers.insert(key, number);
        }
        authority
    }

    /// Creates an authority with `count` made-up names of type A.
    pub fn numbered(count: usize, ttl: impl FnMut(usize) -> u32) -> Self {
        let key = |number| {
            let name =
                format!("www.site-{number}.example").parse().expect("a number is a valid label");
            Key::new(&name, Type::A, false)
        };
        Self::new((0..count).map(key), ttl)
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn key(&self, name: usize) -> Key {
        self.entries[name].generations[0].answer.key()
    }

    pub fn number(&self, key: &Key) -> usize {
        self.numbers[key]
    }

    /// `None` for a delegation or a name server's address.
    pub fn find(&self, key: &Key) -> Option<usize> {
        self.numbers.get(key).copied()
    }

    pub fn fetched_at(&self, name: usize) -> Time {
        self.entries[name].fetched_at
    }

    #[cfg(test)]
    pub fn fetches_of(&self, name: usize) -> u64 {
        self.entries[name].fetches
    }

    #[cfg(test)]
    pub fn set_ttl(&mut self, name: usize, ttl: u32) {
        self.entries[name].ttl = ttl;
    }

    /// Gives the name new data.
    pub fn change(&mut self, name: usize) {
        let next = generation(&self.key(name), self.entries[name].generations.len());
        self.entries[name].generations.push(next);
    }

    pub fn is_current(&self, name: usize, answer: &Answer) -> bool {
        self.entries[name].generations.last().is_some_and(|generation| generation.answer == *answer)
    }

    /// The generation of `answer`: how many times the name had changed when this was its data.
    pub fn generation_of(&self, name: usize, answer: &Answer) -> Option<usize> {
        self.entries[name].generations.iter().rposition(|generation| generation.answer == *answer)
    }

    /// Gives the name new data and flushes it from the simulated cache. Returns the new generation.
    pub fn change_and_flush(&mut self, name: usize) -> usize {
        self.change(name);
        self.entries[name].cached = None;
        self.entries[name].generations.len() - 1
    }

    /// The time until which `answer` may be served, or `None` if the name never had this answer.
    pub fn granted(&self, name: usize, answer: &Answer) -> Option<Time> {
        self.entries[name]
            .generations
            .iter()
            .rfind(|generation| generation.answer == *answer)
            .map(|generation| generation.granted)
    }

    pub fn fetch(&mut self, now: Time, name: usize) -> Fetched {
        let entry = &mut self.entries[name];
        self.fetches += 1;
        entry.fetches += 1;
        entry.fetched_at = now;
        // Like Unbound, the cache counts whole seconds, and gives TTL 0 during the last second.
        let second = now.micros() / 1_000_000;
        if !self.caching || entry.cached.is_none_or(|(_, last)| second > last) {
            entry.cached = Some((entry.generations.len() - 1, second + u64::from(entry.ttl)));
        }
        let (generation, last) = entry.cached.unwrap_or_default();
        let generation = &mut entry.generations[generation];
        let ttl = (last - second) as u32;
        generation.granted = generation.granted.max(now + Duration::from_secs(ttl.into()));
        Fetched::new(generation.answer.clone(), ttl)
    }
}

/// Builds a generation whose answer is an A record with the generation's number as its address.
fn generation(key: &Key, number: usize) -> Generation {
    let record = Record::new(key.name(), Type::A, 0, (number as u32).to_be_bytes());
    let answer =
        Answer::new(key, &Content::new(Rcode::NOERROR, vec![record])).expect("one address fits");
    Generation { answer, granted: Time::ZERO }
}
