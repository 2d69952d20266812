//! A binary's jobs and functions, and its way into the command line.

use std::path::Path;
use std::process::ExitCode;

use floodmark_connectors::Builtin;
use floodmark_dataflow::graph::Graph;
use floodmark_dataflow::{Error, Result};
use floodmark_proto::v1::{Program, program};
use floodmark_sql::{Environment, Script};
use floodmark_storage::Access;

/// Floodmark's command line.
#[derive(Default)]
pub struct App {}

impl App {
    /// The command line as the `floodmark` binary has it.
    pub fn new() -> Self {
        Self::default()
    }

    /// Parses the process's arguments, and does what they say.
    pub fn main(self) -> ExitCode {
        crate::cli::main(self)
    }

    pub(crate) fn job_names(&self) -> Vec<String> {
        Vec::new()
    }

    /// Builds a program's graph. Its connectors are confined by `access`.
    pub(crate) fn plan(&self, program: &Program, access: &Access) -> Result<Graph> {
        let connectors = Builtin::new(access.clone());
        match &program.kind {
            Some(program::Kind::Sql(sql)) => {
                let script = Script { name: &sql.name, text: &sql.text, base_dir: Path::new(&program.base_dir) };
                floodmark_sql::plan(&script, &Environment { connectors: &connectors, functions: &[] })
                    .map_err(|error| Error::new(error.to_string()))
            }
            _ => Err(Error::new("the job has no program")),
        }
    }
}
