//! A job while it is being described.

use std::cell::{RefCell, RefMut};
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use floodmark_connectors::Builtin;
use floodmark_dataflow as engine;
use floodmark_dataflow::Settings;
use floodmark_dataflow::connector::Connectors;
use floodmark_dataflow::expression::ExpressionRef;
use floodmark_dataflow::graph::{Graph, Label, Role, SourceSpec};
use floodmark_dataflow::local::Detached;

use super::connector::Mapping;
use super::rows::{Reader, TIME, VALUE, packed_schema, unpack};
use super::source::{Listed, packed_source};
use super::{Connector, Data, Result, Source, Stream, Watermarks};

/// Where a job's streams start.
///
/// A job's function runs on the client and again on every worker, and must describe the same job each time. A mistake,
/// such as a window on a stream with no event time, is reported when that function has returned.
pub struct Job(Rc<Draft>);

struct Draft {
    graph: RefCell<Graph>,
    connectors: Builtin,
    arguments: Vec<String>,
    first_mistake: RefCell<Option<engine::Error>>,
}

impl Job {
    pub(crate) fn new(base_dir: &Path, arguments: Vec<String>, connectors: Builtin) -> Self {
        let graph = RefCell::new(Graph::new(Settings::new(base_dir)));
        Self(Rc::new(Draft { graph, connectors, arguments, first_mistake: RefCell::default() }))
    }

    /// What followed the job's name on the command line.
    pub fn arguments(&self) -> &[String] {
        &self.0.arguments
    }

    /// Applies a setting, as SQL's `SET` does. Settings come before the first source.
    pub fn set(&self, key: &str, value: &str) -> Result {
        let mut graph = self.graph();
        if !graph.nodes().is_empty() {
            return Err(format!("'{key}' must be set before the job's first source").into());
        }
        Ok(graph.settings.set(key, value)?)
    }

    /// Reads from a built-in connector. The fields of `T` are the columns, and each split gets its own watermarks.
    pub fn read<T: Data>(&self, connector: Connector, watermarks: Watermarks<T>) -> Stream<T> {
        let name = connector.name();
        let built = Mapping::of::<T>(&connector).and_then(|mapping| {
            let table = mapping.table(connector);
            let all: Vec<_> = (0..table.columns.len()).collect();
            Ok((self.0.connectors.source(table, &all, &self.graph().settings)?, mapping))
        });
        match self.check(built.map_err(|error| error.context(format!("reading {name}")))) {
            Some((source, mapping)) => {
                self.add_source(&name, source, mapping.schema(), mapping.reader(), None, watermarks)
            }
            None => self.add_packed_source(&name, Arc::new(Detached), watermarks),
        }
    }

    /// Reads from a source of your own. [`Watermarks::from_source`] keeps the times and watermarks that it emits.
    pub fn source<S: Source>(&self, name: &str, source: S, watermarks: Watermarks<S::Row>) -> Stream<S::Row> {
        self.add_packed_source(name, packed_source(source), watermarks)
    }

    /// A stream of these values, with no event time.
    pub fn rows<T: Data + Clone + Send + Sync>(&self, rows: impl IntoIterator<Item = T>) -> Stream<T> {
        self.source("rows", Listed(rows.into_iter().collect()), Watermarks::none())
    }

    pub(super) fn add_packed_source<T: Data>(
        &self,
        name: &str,
        source: Arc<dyn engine::connector::Source>,
        watermarks: Watermarks<T>,
    ) -> Stream<T> {
        self.add_source(name, source, packed_schema(&[]), unpack(VALUE), Some(TIME), watermarks)
    }

    /// The event time is a column after the source's own, among which `own_time` may be an earlier one.
    fn add_source<T: 'static>(
        &self,
        name: &str,
        source: Arc<dyn engine::connector::Source>,
        schema: SchemaRef,
        read: Reader<T>,
        own_time: Option<usize>,
        watermarks: Watermarks<T>,
    ) -> Stream<T> {
        let (label, width) = (Label::new(format!("source {name}"), source.describe()), schema.fields().len());
        let time = watermarks.event_time(width, read.clone(), &self.graph().settings);
        let stamps = time.as_ref().and_then(|_| self.check(watermarks.stamps(read.clone(), own_time)));
        let node = match stamps {
            None => self.graph().add_source(label, schema, SourceSpec { source, columns: None, time: None }),
            Some(stamps) => {
                let own = (0..width)
                    .map(|at| Arc::new(move |rows: &RecordBatch, _| Ok(rows.column(at).clone())) as ExpressionRef);
                let spec = SourceSpec { source, columns: Some(own.chain([stamps]).collect()), time: time.clone() };
                let time_field = arrow::datatypes::Field::new("event time", engine::time::WALL_TIME, true);
                let fields: Vec<_> = schema.fields().iter().cloned().chain([time_field.into()]).collect();
                self.graph().add_source(label, Arc::new(arrow::datatypes::Schema::new(fields)), spec)
            }
        };
        Stream::new(self, node, read, time.map(|_| width))
    }

    pub(super) fn share(&self) -> Self {
        Self(self.0.clone())
    }

    pub(super) fn graph(&self) -> RefMut<'_, Graph> {
        self.0.graph.borrow_mut()
    }

    pub(super) fn connectors(&self) -> &Builtin {
        &self.0.connectors
    }

    /// Keeps an error for [`Job::finish`], so that the calls that describe a job can be chained.
    pub(super) fn check<T>(&self, outcome: engine::Result<T>) -> Option<T> {
        outcome.map_err(|mistake| self.refuse(mistake)).ok()
    }

    pub(super) fn refuse(&self, mistake: engine::Error) {
        self.0.first_mistake.borrow_mut().get_or_insert(mistake);
    }

    pub(crate) fn finish(&self) -> engine::Result<Graph> {
        self.0.first_mistake.take().map_or(Ok(()), Err)?;
        let mut graph = self.graph().clone();
        if !graph.nodes().iter().any(|node| matches!(node.role, Role::Sink(_))) {
            return Err(engine::Error::new("the job has no sink; end a stream with `write`, `print` or `for_each`"));
        }
        graph.finish(&self.0.connectors).map(|()| graph)
    }
}
