//! A sink that drops its rows.

use arrow::array::RecordBatch;
use floodmark_dataflow::Result;
use floodmark_dataflow::connector::{Committable, Sink, SinkWriter, Subtask};

pub(crate) struct Blackhole;

impl Sink for Blackhole {
    fn describe(&self) -> String {
        "blackhole".to_owned()
    }

    fn open(&self, _subtask: &Subtask, _recovered: &[Committable]) -> Result<Box<dyn SinkWriter>> {
        Ok(Box::new(Self))
    }
}

impl SinkWriter for Blackhole {
    fn write(&mut self, _rows: &RecordBatch) -> Result<()> {
        Ok(())
    }
}
