//! The history that is not on disk yet.

use std::collections::VecDeque;

use super::block::{Block, BlockBuilder};
use super::series::Series;
use super::{Clients, Names, Retention, Row, Totals};
use crate::net::server::{Asked, RecentQueries};

/// The most bytes of blocks that wait for the disk. Beyond that the earliest is lost.
const MAX_BYTES: usize = 4 << 20;
/// Without `keep-history`, clients and names are counted from at most this many of the recent queries.
const MAX_COUNTED: usize = 100_000;

#[derive(Default)]
pub struct Unsaved {
    pub totals: Series<Totals>,
    pub clients: Series<Clients>,
    pub names: Series<Names>,
    /// The earliest first, each with its number of queries.
    pub blocks: VecDeque<(Block, usize)>,
    open: BlockBuilder,
    /// The serial number of the first recent query that has not been taken in.
    next: u64,
    /// The queries that have been lost, since they came faster than they could be written.
    pub lost: u64,
}

impl Retention {
    /// A small limit gets small blocks, since a whole block has to make room for the next.
    pub(super) fn block_bytes(self) -> u64 {
        (self.bytes / 16).min(256 << 10)
    }
}

impl Unsaved {
    pub fn take_in(
        &mut self,
        recent: &RecentQueries,
        retention: Retention,
        row_of: impl Fn(&Asked) -> Row,
    ) {
        let serials = recent.serials(self.next);
        self.lost += if self.next == 0 { 0 } else { serials.start.saturating_sub(self.next) };
        self.next = serials.end;
        for serial in serials {
            let Some(row) = recent.get(serial).as_ref().map(&row_of) else {
                self.lost += 1;
                continue;
            };
            self.clients.at(row.unix_micros / 1_000_000).count(&row);
            self.names.at(row.unix_micros / 1_000_000).count(&row);
            self.open.push(row);
            if self.open.is_full(retention.block_bytes() as usize) {
                self.close_block();
            }
        }
    }

    pub fn close_block(&mut self) {
        let open = std::mem::take(&mut self.open);
        self.blocks.extend(open.block().map(|block| (block, open.count())));
        while self.blocks.iter().map(|(block, _)| block.body.len() + 256).sum::<usize>() > MAX_BYTES
        {
            self.lost += self.blocks.pop_front().map_or(0, |(_, count)| count as u64);
        }
    }

    /// Every block, the open one last, and the serial number of the first query that is in none.
    pub fn blocks_and_next(&self) -> (Vec<Block>, u64) {
        (
            self.blocks.iter().map(|(block, _)| block.clone()).chain(self.open.block()).collect(),
            self.next,
        )
    }

    /// Drops all that is kept only with `keep-history`.
    pub fn forget_clients(&mut self) {
        *self = Self { totals: std::mem::take(&mut self.totals), ..Self::default() };
    }
}

pub fn count_recent(
    recent: &RecentQueries,
    row_of: impl Fn(&Asked) -> Row,
) -> (Series<Clients>, Series<Names>) {
    let (mut clients, mut names) = <(Series<Clients>, Series<Names>)>::default();
    let serials = recent.serials(0);
    let start = serials.start.max(serials.end.saturating_sub(MAX_COUNTED as u64));
    for row in (start..serials.end).filter_map(|serial| recent.get(serial).as_ref().map(&row_of)) {
        clients.at(row.unix_micros / 1_000_000).count(&row);
        names.at(row.unix_micros / 1_000_000).count(&row);
    }
    (clients, names)
}
