//! A sliding aggregate that needs no way to take a row out.

use crate::Result;
use crate::aggregate::Accumulators;
use crate::time::Timestamp;

/// The rows of one key's frame, as a queue made of two stacks. Each row costs a constant number of merges.
pub(super) struct Queue {
    /// The older rows, oldest last. Each slot holds the aggregate of its row and of all newer ones on this stack.
    pub front: Vec<(Timestamp, u32)>,
    /// The newer rows, oldest first. Each slot holds its row alone.
    pub back: Vec<(Timestamp, u32)>,
    /// The aggregate of `back`, and of all rows that will never leave.
    pub total: u32,
}

impl Queue {
    pub fn new(slots: &mut Accumulators) -> Self {
        Self { front: Vec::new(), back: Vec::new(), total: slots.allocate() }
    }

    pub fn len(&self) -> usize {
        self.front.len() + self.back.len()
    }

    pub fn oldest(&self) -> Option<Timestamp> {
        self.front.last().or(self.back.first()).map(|(time, _)| *time)
    }

    /// Takes over the slot of a row. Only a row that `may_leave` keeps it.
    pub fn push(&mut self, time: Timestamp, slot: u32, may_leave: bool, slots: &mut Accumulators) -> Result<()> {
        slots.merge_slots(self.total, slot)?;
        if may_leave {
            self.back.push((time, slot))
        } else {
            slots.release(slot)
        }
        Ok(())
    }

    /// Drops the oldest row.
    pub fn pop(&mut self, slots: &mut Accumulators) -> Result<()> {
        if self.front.is_empty() {
            self.front.extend(self.back.drain(..).rev());
            self.front.windows(2).try_for_each(|pair| slots.merge_slots(pair[1].1, pair[0].1))?;
            slots.release(self.total);
            self.total = slots.allocate();
        }
        self.front.pop().into_iter().for_each(|(_, slot)| slots.release(slot));
        Ok(())
    }

    /// A new slot with the aggregate of all its rows.
    pub fn aggregate(&self, slots: &mut Accumulators) -> Result<u32> {
        let result = slots.allocate();
        let parts = self.front.last().map(|(_, slot)| *slot).into_iter().chain([self.total]);
        parts.into_iter().try_for_each(|part| slots.merge_slots(result, part)).map(|()| result)
    }

    pub fn release(self, slots: &mut Accumulators) {
        self.front
            .iter()
            .chain(&self.back)
            .map(|(_, slot)| *slot)
            .chain([self.total])
            .for_each(|slot| slots.release(slot));
    }
}
