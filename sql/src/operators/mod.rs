//! The operators that only SQL needs.

mod limit;
mod map;
mod unnest;
mod values;

pub(crate) use limit::Limit;
pub(crate) use map::{Filter, Map};
pub(crate) use unnest::Unnest;
pub(crate) use values::{Cells, RowCount};
