//! Aggregate states by key.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};

use super::{Accumulators, AggregateCall, Pick};
use crate::Result;
use crate::key::{Encoded, KeyTable};

/// One slot for each key, in order of first appearance. Groups are only added; the table is dropped as a whole.
pub(crate) struct Groups {
    pub keys: KeyTable,
    pub accumulators: Accumulators,
    /// The input rows in each group.
    pub counts: Vec<i64>,
    /// Their sum.
    pub rows: u64,
}

impl Groups {
    pub fn new(calls: Arc<[AggregateCall]>) -> Self {
        Self { keys: KeyTable::default(), accumulators: Accumulators::new(calls), counts: Vec::new(), rows: 0 }
    }

    pub fn len(&self) -> usize {
        self.keys.len()
    }

    /// Finds the group of each row, given as its index, its key and the input rows that it stands for.
    fn pick<'a>(&mut self, rows: impl Iterator<Item = (u32, &'a [u8], i64)>) -> Vec<Pick> {
        let place = |(row, key, count): (u32, &[u8], i64)| {
            let group = self.keys.intern(key);
            match self.counts.get_mut(group as usize) {
                Some(total) => *total = total.wrapping_add(count),
                None => self.counts.push(count),
            }
            self.rows = self.rows.wrapping_add_signed(count);
            Pick { row, group }
        };
        let picks = rows.map(place).collect();
        self.accumulators.grow(self.keys.len());
        picks
    }

    /// Adds these rows of the input.
    pub fn add(&mut self, input: &RecordBatch, keys: &Encoded, rows: &[u32]) -> Result<()> {
        let picks = self.pick(rows.iter().map(|&row| (row, keys.get(row as usize), 1)));
        self.accumulators.add(input, &picks)
    }

    /// Merges in saved groups, each given as its row in `saved`, its key and its count.
    pub fn merge_saved<'a>(
        &mut self,
        saved: &[ArrayRef],
        rows: impl Iterator<Item = (u32, &'a [u8], i64)>,
    ) -> Result<()> {
        // Saved groups are distinct, so the table will have at least as many.
        self.keys.reserve(rows.size_hint().0.saturating_sub(self.len()));
        let picks = self.pick(rows);
        self.accumulators.merge_saved(saved, &picks)
    }

    /// Merges in these groups of `later`.
    pub fn merge_some(&mut self, later: &Self, groups: impl Iterator<Item = u32>) -> Result<()> {
        let picks = self.pick(groups.map(|group| (group, later.keys.key(group), later.counts[group as usize])));
        self.accumulators.merge_from(&later.accumulators, &picks)
    }

    /// Merges in all of `later`.
    pub fn merge(&mut self, later: &Self) -> Result<()> {
        self.keys.reserve(later.len().saturating_sub(self.len()));
        self.merge_some(later, 0..later.len() as u32)
    }

    /// All groups, in runs of at most `size`.
    pub fn runs(&self, size: usize) -> impl Iterator<Item = Vec<u32>> + use<> {
        let len = self.len();
        (0..len).step_by(size).map(move |first| (first as u32..len.min(first + size) as u32).collect())
    }

    pub fn bytes(&self) -> usize {
        self.keys.bytes() + self.accumulators.bytes() + self.counts.capacity() * 8
    }
}
