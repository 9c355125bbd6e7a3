//! The routing table. The cell at row r and digit d holds one node whose id shares its first r
//! digits with this node's id and has d as its next digit.

use super::id::{BASE, DIGITS};
use super::{Id, Prefix};

#[derive(Debug)]
pub(super) struct Table {
    owner: Id,
    rows: Vec<[Option<Id>; BASE as usize]>,
}

impl Table {
    pub fn new(owner: Id) -> Self {
        Self { owner, rows: Vec::new() }
    }

    /// The row and digit where `id` belongs.
    fn cell(&self, id: Id) -> (u8, u8) {
        let row = self.owner.shared_digits(id).min(DIGITS - 1);
        (row, id.digit(row))
    }

    /// Every id that belongs in the same cell as `id`.
    pub fn rivals(&self, id: Id) -> Prefix {
        let (row, digit) = self.cell(id);
        Prefix::of_cell(self.owner, row, digit)
    }

    /// The entry in the cell where `id` belongs.
    pub fn entry_for(&self, id: Id) -> Option<Id> {
        let (row, digit) = self.cell(id);
        self.rows.get(usize::from(row))?[usize::from(digit)]
    }

    /// Fills or empties the cell where `id` belongs.
    pub fn set(&mut self, id: Id, entry: Option<Id>) {
        let (row, digit) = self.cell(id);
        if self.rows.len() <= usize::from(row) {
            self.rows.resize(usize::from(row) + 1, Default::default());
        }
        self.rows[usize::from(row)][usize::from(digit)] = entry;
        while self.rows.pop_if(|last| last.iter().all(Option::is_none)).is_some() {}
    }

    /// The number of rows up to the last that has an entry.
    pub fn depth(&self) -> u8 {
        self.rows.len() as u8
    }

    pub fn row(&self, row: u8) -> impl Iterator<Item = Id> {
        self.rows.get(usize::from(row)).into_iter().flatten().flatten().copied()
    }
}
