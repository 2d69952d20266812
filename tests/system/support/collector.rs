//! An OTLP collector that logs what it gets.

use std::process::Command;

use super::{Process, free_address, tool, wait_for_port};

pub struct Collector {
    pub grpc: String,
    pub http: String,
    process: Process,
}

impl Collector {
    pub fn start() -> Self {
        let (grpc, http) = (free_address(), free_address());
        let mut command = Command::new(tool("rotel-agent"));
        command.args([
            "start",
            "--otlp-grpc-endpoint",
            &grpc,
            "--otlp-http-endpoint",
            &http,
            "--exporter",
            "blackhole",
        ]);
        command
            .args(["--debug-log", "traces", "--debug-log", "metrics", "--debug-log-verbosity", "detailed"])
            .env("NO_COLOR", "1");
        let process = Process::start(&mut command);
        [&grpc, &http].into_iter().for_each(|address| wait_for_port(address));
        Self { grpc, http, process }
    }

    pub fn log(&self) -> String {
        self.process.stdout() + &self.process.stderr()
    }
}
