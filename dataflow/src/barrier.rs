//! Alignment of checkpoint barriers.

use crate::{Error, Result};

/// Holds back the channels that have delivered a checkpoint's barrier, until all have.
///
/// When the last one arrives, the task has seen exactly the rows from before the barrier. Every channel carries every
/// barrier, idle and finished ones too, and only one checkpoint is under way at a time.
#[derive(Debug, Clone)]
pub struct Aligner {
    blocked: Vec<bool>,
    missing: usize,
    checkpoint: Option<u64>,
}

impl Aligner {
    /// An aligner over this many channels.
    pub fn new(channels: usize) -> Self {
        Self { blocked: vec![false; channels], missing: channels, checkpoint: None }
    }

    /// Whether the task must leave this channel unread for now.
    pub fn is_blocked(&self, channel: usize) -> bool {
        self.blocked[channel]
    }

    /// Notes a barrier, and tells whether it was the last. If so, all channels are open again.
    pub fn arrive(&mut self, channel: usize, checkpoint: u64) -> Result<bool> {
        let current = *self.checkpoint.get_or_insert(checkpoint);
        if current != checkpoint || std::mem::replace(&mut self.blocked[channel], true) {
            return Err(Error::transient(format!(
                "the barrier of checkpoint {checkpoint} came while {current} was aligning"
            )));
        }
        self.missing -= 1;
        let aligned = self.missing == 0;
        if aligned {
            *self = Self::new(self.blocked.len());
        }
        Ok(aligned)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_channel_is_blocked_from_its_barrier_to_the_last() {
        let mut aligner = Aligner::new(2);
        assert!(!aligner.arrive(1, 7).unwrap());
        assert_eq!([aligner.is_blocked(0), aligner.is_blocked(1)], [false, true]);
        assert!(aligner.clone().arrive(0, 8).is_err());
        assert!(aligner.arrive(0, 7).unwrap());
        assert!(!aligner.is_blocked(1));
    }
}
