//! The sets of a zone's file that have been deleted, by their position in the file.
//!
//! Neighbours are joined into runs, so a query steps over any number of them at once.

use std::collections::BTreeMap;

/// The start and the end of each run. No two runs touch.
#[derive(Clone, Debug, Default)]
pub(super) struct Deleted(BTreeMap<usize, usize>);

impl Deleted {
    pub fn count(&self) -> usize {
        self.0.iter().map(|(start, end)| end - start).sum()
    }

    /// The first position from `position` on that is not deleted.
    pub fn next_kept(&self, position: usize) -> usize {
        self.run_before(position).map_or(position, |(_, end)| end.max(position))
    }

    pub fn set(&mut self, position: usize, deleted: bool) {
        let before = self.run_before(position).filter(|(_, end)| position <= *end);
        let was_deleted = before.is_some_and(|(_, end)| position < end);
        if deleted && !was_deleted {
            let end = self.0.remove(&(position + 1)).unwrap_or(position + 1);
            self.0.insert(before.map_or(position, |(start, _)| start), end);
        } else if let Some((start, end)) = before
            && was_deleted
            && !deleted
        {
            self.0.remove(&start);
            let parts = [(start, position), (position + 1, end)];
            self.0.extend(parts.into_iter().filter(|(start, end)| start < end));
        }
    }

    fn run_before(&self, position: usize) -> Option<(usize, usize)> {
        self.0.range(..=position).next_back().map(|(start, end)| (*start, *end))
    }
}

#[test]
fn runs_agree_with_a_plain_list() {
    use rand::{RngExt, SeedableRng};

    let mut rng = rand::rngs::Xoshiro256PlusPlus::seed_from_u64(1);
    let mut runs = Deleted::default();
    let mut plain = [false; 13];
    for _ in 0..2_000 {
        let position = rng.random_range(0..12);
        plain[position] = rng.random_bool(0.7);
        runs.set(position, plain[position]);
        assert_eq!(runs.count(), plain.iter().filter(|deleted| **deleted).count());
        for from in 0..13 {
            assert_eq!(Some(runs.next_kept(from)), (from..).find(|place| !plain[*place]));
        }
    }
}
