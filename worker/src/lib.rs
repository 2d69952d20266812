//! The task loop, the exchange and snapshots.
