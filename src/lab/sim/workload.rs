//! The queries of simulated clients, drawn from a Zipf distribution or read from a user's list.

use std::path::Path;

use foldhash::HashMap;
use rand::distr::weighted::WeightedIndex;
use rand::seq::IndexedRandom;
use rand::{Rng, RngExt};

use crate::dns::{Key, Name, Type};
use crate::net::text_file::read_text;
use crate::util::error::{Error, Result};

const MAX_LIST_BYTES: u64 = 1 << 30;

/// TTLs in seconds, and the percentage of names that have each. These are assumed, not measured.
const MIXED_TTLS: [(u32, u32); 8] =
    [(10, 3), (30, 7), (60, 15), (300, 30), (1_800, 10), (3_600, 20), (21_600, 5), (86_400, 10)];

pub fn mixed_ttl(rng: &mut impl Rng) -> u32 {
    MIXED_TTLS.choose_weighted(rng, |(_, share)| *share).map_or(300, |(ttl, _)| *ttl)
}

/// Queries in dnsperf's format.
#[derive(Clone, Debug)]
pub struct QueryList {
    pub keys: Vec<Key>,
    /// Each query, as an index into `keys`.
    order: Vec<u32>,
}

impl QueryList {
    pub fn queries(&self) -> usize {
        self.order.len()
    }

    /// Reads a file with a name and a type on each line. A missing type means A, and `;` or `#`
    /// starts a comment.
    pub fn read(path: &Path) -> Result<Self> {
        let mut list = Self { keys: Vec::new(), order: Vec::new() };
        let mut places = HashMap::default();
        for (number, line) in (1..).zip(read_text(path, MAX_LIST_BYTES)?.lines()) {
            if let Some(key) = parse_line(line).map_err(|cause| Error::line(path, number, cause))? {
                list.order.push(*places.entry(key).or_insert_with_key(|key| {
                    list.keys.push(key.clone());
                    list.keys.len() as u32 - 1
                }));
            }
        }
        if list.order.is_empty() {
            return Err(Error::content(
                path,
                "it has no query; expected lines such as `example.com A`",
            ));
        }
        Ok(list)
    }
}

fn parse_line(line: &str) -> Result<Option<Key>, String> {
    let mut words = line.split_whitespace().take_while(|word| !word.starts_with([';', '#']));
    let Some(name) = words.next() else { return Ok(None) };
    let rtype = words.next();
    if words.next().is_some() || name.contains([',', ';', '"']) {
        return Err("expected a name and a type with space between, such as `example.com A`".into());
    }
    let name: Name = name.parse().map_err(|cause| format!("`{name}` is not a name: {cause}"))?;
    let rtype = rtype.map_or(Ok(Type::A), str::parse).map_err(|cause| format!("{cause}"))?;
    Ok(Some(Key::new(&name, rtype, false)))
}

pub enum Workload {
    /// Name 0 is the most popular or, if `reversed`, the least.
    Zipf { ranks: WeightedIndex<f64>, names: usize, reversed: bool },
    /// A list that is played in order, and repeated when it runs out.
    List { order: Vec<u32>, next: usize },
}

impl Workload {
    pub fn zipf(names: usize, alpha: f64, reversed: bool) -> Self {
        let weights = (1..=names.max(1)).map(|rank| (rank as f64).powf(-alpha));
        Self::Zipf {
            ranks: WeightedIndex::new(weights).expect("rank 1 has weight 1"),
            names,
            reversed,
        }
    }

    pub fn list(list: &QueryList) -> Self {
        Self::List { order: list.order.clone(), next: 0 }
    }

    pub fn draw(&mut self, rng: &mut impl Rng) -> usize {
        match self {
            Self::Zipf { ranks, reversed: false, .. } => rng.sample(&*ranks),
            Self::Zipf { ranks, names, .. } => *names - 1 - rng.sample(&*ranks),
            Self::List { order, next } => {
                *next += 1;
                order[(*next - 1) % order.len()] as usize
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_query_list_takes_comments_any_case_and_a_missing_type() {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(
            &file,
            "; list\r\nA.example a\r\n\r\n  b.example.\tAAAA # six\r\na.example.",
        )
        .unwrap();
        let list = QueryList::read(file.path()).unwrap();
        assert_eq!(
            (format!("{:?}", list.keys), list.order),
            ("[a.example. A, b.example. AAAA]".into(), vec![0, 1, 0])
        );

        for bad in ["a.example,A", "a.example IN A", "a.example AAA", "a..example A"] {
            std::fs::write(&file, format!("ok.example A\n{bad}\n")).unwrap();
            assert!(
                QueryList::read(file.path()).unwrap_err().to_string().contains(":2: "),
                "{bad}"
            );
        }
    }
}
