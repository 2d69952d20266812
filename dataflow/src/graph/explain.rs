//! A graph as text.

use super::{Edge, Graph, Layout, Partitioning};
use crate::text::printable;

impl Graph {
    /// The stages and their nodes, as `floodmark explain` prints them.
    pub fn explain(&self) -> String {
        let layout = Layout::of(self);
        let mut lines = Vec::new();
        for (index, stage) in layout.stages.iter().enumerate() {
            let inputs: Vec<_> = stage.inputs.iter().map(|&edge| self.describe_edge(&layout.edges[edge])).collect();
            lines.push(format!(
                "Stage {}{}{}",
                index + 1,
                if inputs.is_empty() { "" } else { ", from " },
                inputs.join(" and ")
            ));
            for (place, &id) in stage.nodes.iter().enumerate() {
                let node = &self.nodes[id];
                let branch = node
                    .inputs
                    .first()
                    .map(|input| input.from.node)
                    .filter(|from| place > 0 && *from != stage.nodes[place - 1]);
                let after = branch.map(|from| format!(" (after {})", from + 1)).unwrap_or_default();
                let separator = if node.label.detail.is_empty() { "" } else { ": " };
                lines.push(format!("  {:>2}. {}{after}{separator}{}", id + 1, node.label.name, node.label.detail));
            }
        }
        lines.iter().map(|line| printable(line) + "\n").collect()
    }

    /// How an edge spreads its rows, such as `by origin`.
    pub fn describe_partitioning(&self, edge: &Edge) -> String {
        match &edge.partitioning {
            Partitioning::Forward => "forwarded".to_owned(),
            Partitioning::Keyed(columns) if columns.is_empty() => "to one subtask".to_owned(),
            Partitioning::Keyed(columns) => {
                let schema = self.schema(edge.from);
                format!(
                    "by {}",
                    columns.iter().map(|&c| schema.field(c).name().as_str()).collect::<Vec<_>>().join(", ")
                )
            }
        }
    }

    fn describe_edge(&self, edge: &Edge) -> String {
        format!("{} ({})", edge.from.node + 1, self.describe_partitioning(edge))
    }

    /// A hash that is equal when two processes have built the same graph.
    pub fn fingerprint(&self) -> u64 {
        let describe = |node: &super::Node| {
            let types: Vec<_> = node.schema.fields().iter().map(|field| super::type_name(field.data_type())).collect();
            format!("{:?} {:?} {types:?}", node.label, node.inputs)
        };
        crate::key::hash(self.nodes.iter().map(describe).collect::<String>().as_bytes())
    }
}
