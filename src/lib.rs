//! Floodmark.
