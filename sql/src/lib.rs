//! Turns Flink SQL text into a job graph.
