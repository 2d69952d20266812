//! The open slices of a grid, and the way of rows into them.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::Arc;

use hashbrown::HashMap;

use super::Grid;
use crate::Result;
use crate::aggregate::{AggregateCall, Groups};
use crate::operator::{Miss, RowWatermarks};
use crate::time::{Timestamp, Zone};

/// A block of one level is this many blocks of the level below. Level 0 is a slice.
const FAN_OUT: i64 = 8;
const LEVELS: u32 = 8;

/// With fewer windows over a slice than this, merging the slices anew for each is cheaper than keeping blocks.
const OVERLAP_WORTH_BLOCKS: i64 = 16;

/// Where a row is added.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Place {
    /// The first window that it counts in. That is later than its slice's first if the row was too late for some.
    pub first_end: Timestamp,
    pub slice: Timestamp,
}

/// The rows of a batch, by place.
pub(super) struct Sorter {
    pub places: Vec<(Place, Vec<u32>)>,
    /// The rows whose windows have all closed.
    pub misses: Vec<Miss>,
    index: HashMap<Place, usize>,
}

impl Sorter {
    pub fn sort(grid: Grid, zone: Zone, walls: &[Timestamp], marks: RowWatermarks<'_>) -> Self {
        let mut sorter = Self { places: Vec::new(), misses: Vec::new(), index: HashMap::new() };
        let highest = zone.wall_watermark(marks.highest());
        let mut row = 0;
        while let Some(&wall) = walls.get(row) {
            let slice = grid.slice_of(wall);
            let (first_end, last_end) = (grid.first_end(slice), grid.last_end(slice));
            let in_slice = |wall: &&Timestamp| (slice - grid.slice_size()..slice).contains(wall);
            let run = row..row + walls[row..].iter().take_while(in_slice).count();
            row = run.end;
            if first_end > last_end {
                continue;
            }
            // In sparse data a batch spans many windows, but each run still comes before its own has closed.
            if first_end - 1 > highest || first_end - 1 > zone.wall_watermark(marks.at(run.end - 1)) {
                sorter.rows_at(Place { first_end, slice }).extend(run.start as u32..run.end as u32);
                continue;
            }
            for row in run {
                let first_end = first_end.max(grid.first_open(zone.wall_watermark(marks.at(row))));
                if first_end <= last_end {
                    sorter.rows_at(Place { first_end, slice }).push(row as u32);
                } else {
                    sorter.misses.push(Miss::new(
                        row,
                        zone.to_instant(walls[row]),
                        marks.at(row),
                        zone.to_instant(last_end - 1),
                    ));
                }
            }
        }
        sorter
    }

    fn rows_at(&mut self, place: Place) -> &mut Vec<u32> {
        let index = *self.index.entry(place).or_insert(self.places.len());
        if index == self.places.len() {
            self.places.push((place, Vec::new()));
        }
        &mut self.places[index].1
    }
}

/// The groups of each slice that some window still needs.
pub(super) struct Slices {
    grid: Grid,
    calls: Arc<[AggregateCall]>,
    open: BTreeMap<Timestamp, Groups>,
    /// Rows that must not count in their slice's earlier windows. They join it when their first window fires.
    deferred: BTreeMap<Place, Groups>,
    /// Merged runs of open slices, by the number of their first slice and their level. With them, a window of n
    /// slices takes about log n merges.
    blocks: BTreeMap<(i64, u32), Groups>,
}

impl Slices {
    pub fn new(grid: Grid, calls: Arc<[AggregateCall]>) -> Self {
        Self { grid, calls, open: BTreeMap::new(), deferred: BTreeMap::new(), blocks: BTreeMap::new() }
    }

    /// The groups at a place, to be changed.
    pub fn at(&mut self, place: Place) -> &mut Groups {
        let empty = || Groups::new(self.calls.clone());
        if place.first_end > self.grid.first_end(place.slice) {
            return self.deferred.entry(place).or_insert_with(empty);
        }
        let number = self.grid.slice_number(place.slice);
        for level in 1..LEVELS {
            self.blocks.remove(&(number - number.rem_euclid(FAN_OUT.pow(level)), level));
        }
        self.open.entry(place.slice).or_insert_with(empty)
    }

    /// The groups of a slice, for rows that count in all its windows.
    pub fn whole(&mut self, slice: Timestamp) -> &mut Groups {
        self.at(Place { first_end: self.grid.first_end(slice), slice })
    }

    /// The first window with rows that `watermark` has not closed.
    pub fn next_end(&self, watermark: Timestamp) -> Option<Timestamp> {
        let floor = self.grid.first_open(watermark);
        let open = self.open.range(self.grid.start(floor) + 1..).next().map(|(&slice, _)| self.grid.first_end(slice));
        let deferred = self.deferred.keys().next().map(|place| place.first_end);
        open.into_iter().chain(deferred).min().map(|end| end.max(floor))
    }

    fn range(&self, end: Timestamp) -> RangeInclusive<Timestamp> {
        self.grid.start(end) + 1..=end
    }

    /// The open slices of a window.
    pub fn of_window(&self, end: Timestamp) -> impl Iterator<Item = &Groups> {
        self.open.range(self.range(end)).map(|(_, groups)| groups)
    }

    /// The input rows that a window holds.
    pub fn rows_in(&self, end: Timestamp) -> u64 {
        let deferred = self.deferred.iter().take_while(|(place, _)| place.first_end <= end).map(|(_, groups)| groups);
        self.of_window(end).chain(deferred).map(|groups| groups.rows).sum()
    }

    /// Calls `fire` with the groups of a window. Windows must come in order.
    /// With `keep_apart`, slices are left as they are, for windows that may fire again.
    pub fn fire(&mut self, end: Timestamp, keep_apart: bool, fire: impl FnOnce(&Groups) -> Result<()>) -> Result<()> {
        while let Some(due) = self.deferred.first_entry().filter(|first| first.key().first_end <= end) {
            let (place, groups) = due.remove_entry();
            self.whole(place.slice).merge(&groups)?;
        }
        if self.grid.slices_stay_together() && !keep_apart {
            let mut slices = self.open.extract_if(self.range(end), |_, _| true);
            let Some((slice, mut all)) = slices.next() else { return Ok(()) };
            slices.try_for_each(|(_, later)| all.merge(&later))?;
            return fire(self.open.entry(slice).or_insert(all));
        }
        let mut all = Groups::new(self.calls.clone());
        if self.grid.overlap() < OVERLAP_WORTH_BLOCKS {
            self.of_window(end).try_for_each(|slice| all.merge(slice))?;
        } else {
            let (mut next, last) = (self.grid.slice_number(self.grid.start(end)) + 1, self.grid.slice_number(end));
            self.blocks = self.blocks.split_off(&(next, 0));
            while next <= last {
                let fits =
                    |level: &u32| next.rem_euclid(FAN_OUT.pow(*level)) == 0 && next + FAN_OUT.pow(*level) - 1 <= last;
                let level = (0..LEVELS).take_while(fits).last().unwrap_or(0);
                self.merge_block(next, level, &mut all)?;
                next += FAN_OUT.pow(level);
            }
        }
        fire(&all)
    }

    fn merge_block(&mut self, first: i64, level: u32, into: &mut Groups) -> Result<()> {
        let slices = self.grid.slice_with_number(first)..self.grid.slice_with_number(first + FAN_OUT.pow(level));
        let mut inside = self.open.range(slices).map(|(_, groups)| groups);
        match (inside.next(), inside.next()) {
            (None, _) => return Ok(()),
            (Some(only), None) => return into.merge(only),
            _ => {}
        }
        if let Some(block) = self.blocks.get(&(first, level)) {
            return into.merge(block);
        }
        let mut block = Groups::new(self.calls.clone());
        for part in 0..FAN_OUT {
            self.merge_block(first + part * FAN_OUT.pow(level - 1), level - 1, &mut block)?;
        }
        into.merge(self.blocks.entry((first, level)).or_insert(block))
    }

    /// Drops the slices whose last window `watermark` has closed.
    pub fn expire(&mut self, watermark: Timestamp) {
        while let Some(first) =
            self.open.first_entry().filter(|first| self.grid.last_end(*first.key()) - 1 <= watermark)
        {
            first.remove();
        }
        if self.open.is_empty() {
            self.blocks.clear();
        }
    }

    /// Everything that must be stored.
    pub fn iter(&self) -> impl Iterator<Item = (Place, &Groups)> {
        let open =
            self.open.iter().map(|(&slice, groups)| (Place { first_end: self.grid.first_end(slice), slice }, groups));
        open.chain(self.deferred.iter().map(|(place, groups)| (*place, groups)))
    }

    pub fn bytes(&self) -> usize {
        self.open.values().chain(self.deferred.values()).chain(self.blocks.values()).map(Groups::bytes).sum()
    }
}
