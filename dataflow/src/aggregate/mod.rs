//! Aggregate functions, and their running states for many groups at once.

mod accumulators;
mod groups;

use std::sync::Arc;

use arrow::array::ArrayRef;
use arrow::datatypes::FieldRef;

pub(crate) use accumulators::Accumulators;
pub(crate) use groups::Groups;

use crate::Result;

/// Says which group a row goes to.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Pick {
    /// The row's index in the arguments.
    pub row: u32,
    /// The group's index in the states.
    pub group: u32,
}

/// An aggregate function. Windows share slices and merge partial results, so it must be able to merge.
pub trait Aggregate: Send + Sync + 'static {
    /// The running state of one group. The default stands for no rows.
    type State: Default + 'static;

    /// Adds rows to their groups, in the order of `picks`.
    fn add(&self, states: &mut [Self::State], arguments: &[ArrayRef], picks: &[Pick]) -> Result<()>;

    /// Adds the rows of `later` after those of `state`. Either may stand for no rows.
    fn merge(&self, state: &mut Self::State, later: &Self::State) -> Result<()>;

    /// One result for each state.
    fn finish<'a>(&self, states: impl ExactSizeIterator<Item = &'a Self::State>) -> Result<ArrayRef>;

    /// Appends a state's bytes. They are stored in checkpoints, so every later release must read them.
    fn save(&self, state: &Self::State, out: &mut Vec<u8>) -> Result<()>;

    /// Reads what `save` wrote. The bytes may come from a peer, so bad ones are an error.
    fn load(&self, saved: &[u8]) -> Result<Self::State>;

    /// About how much memory a state owns beyond its own size.
    fn heap_bytes(&self, _state: &Self::State) -> usize {
        0
    }
}

/// An [`Aggregate`] applied to columns of an operator's input.
#[derive(Clone)]
pub struct AggregateCall {
    start: Arc<dyn Fn() -> Box<dyn accumulators::Column> + Send + Sync>,
    /// Names the function and the layout of its saved state, such as `SUM(BIGINT)`. State that was stored under
    /// another signature is refused.
    pub signature: String,
    /// The input columns that are its arguments.
    pub arguments: Vec<usize>,
    /// A Boolean input column: only rows where it is true are added.
    pub filter: Option<usize>,
    /// The name and type of its result.
    pub result: FieldRef,
}

impl AggregateCall {
    /// A call with no filter.
    pub fn new(
        function: impl Aggregate,
        signature: impl Into<String>,
        arguments: Vec<usize>,
        result: FieldRef,
    ) -> Self {
        let function = Arc::new(function);
        let start = Arc::new(move || accumulators::column(function.clone()));
        Self { start, signature: signature.into(), arguments, filter: None, result }
    }
}

/// The signatures of several calls, separated by commas.
pub(crate) fn signatures(calls: &[AggregateCall]) -> String {
    calls.iter().map(|call| call.signature.as_str()).collect::<Vec<_>>().join(", ")
}
