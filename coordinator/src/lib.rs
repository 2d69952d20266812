//! Job life cycle, placement, checkpoint rounds, diagnosis and the web UI.
