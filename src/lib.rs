//! Floodmark.

mod app;
mod cli;
mod outline;

pub use app::App;
