//! Logs, on standard error.

use std::io::IsTerminal;

use tracing_subscriber::EnvFilter;
use tracing_subscriber::filter::ParseError;

use super::args::{Cli, Command, LogFormat};

pub(super) fn check_filter(text: &str) -> Result<String, ParseError> {
    EnvFilter::try_new(text).map(|_| text.to_owned())
}

pub(super) fn start(cli: &Cli) {
    let is_server = matches!(cli.command, Command::Coordinator(_) | Command::Worker(_));
    let filter = cli.log.as_deref().unwrap_or(if is_server { "warn,floodmark=info" } else { "warn" });
    let filter = EnvFilter::new(filter);
    let logs = tracing_subscriber::fmt().with_env_filter(filter).with_target(false).with_writer(std::io::stderr);
    let logs = logs.with_ansi(std::io::stderr().is_terminal() && cli.log_format == LogFormat::Text);
    // A user's binary may have set up its own, which then stays.
    let _already_set_up = match cli.log_format {
        LogFormat::Text => logs.try_init(),
        LogFormat::Json => logs.json().flatten_event(true).try_init(),
    };
}
