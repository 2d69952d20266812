//! A graph as the coordinator needs it.

use floodmark_dataflow::graph::{Graph, Layout, Node, NodeId, Role};
use floodmark_dataflow::time::millis;
use floodmark_dataflow::watermark::{EventTime, Strategy};
use floodmark_proto::v1;

/// The most characters of a node's detail that a plan carries.
const DETAIL_CHARS: usize = 2000;

/// The plan of `graph`. It is called `name` unless the job names itself.
pub(crate) fn outline(graph: &Graph, name: &str) -> v1::Plan {
    let (layout, settings) = (Layout::of(graph), &graph.settings);
    let edge = |edge: &floodmark_dataflow::graph::Edge| v1::Edge {
        from_node: edge.from.node as u32,
        from_stage: edge.from_stage as u32,
        to_stage: edge.to_stage as u32,
        partitioning: graph.describe_partitioning(edge),
    };
    v1::Plan {
        fingerprint: graph.fingerprint(),
        name: settings.name.clone().unwrap_or_else(|| name.to_owned()),
        nodes: graph
            .nodes()
            .iter()
            .enumerate()
            .map(|(id, node)| outline_node(graph, id, node, layout.stage_of[id]))
            .collect(),
        edges: layout.edges.iter().map(edge).collect(),
        stages: layout.stages.len() as u32,
        bounded: graph.is_bounded(),
        checkpointing: Some(v1::Checkpointing {
            interval_ms: settings.checkpoint_interval.map(|interval| interval.as_millis() as u64),
            min_pause_ms: settings.checkpoint_pause.as_millis() as u64,
            timeout_ms: settings.checkpoint_timeout.as_millis() as u64,
            dir: settings.checkpoint_dir.clone(),
            retained: settings.checkpoints_retained as u32,
        }),
        warnings: settings.warnings.clone(),
        longest_span_ms: graph.longest_span(0..graph.nodes().len()).unwrap_or(0),
    }
}

fn outline_node(graph: &Graph, id: NodeId, node: &Node, stage: usize) -> v1::Node {
    let common = v1::Node {
        name: node.label.name.clone(),
        detail: node.label.detail.chars().take(DETAIL_CHARS).collect(),
        stage: stage as u32,
        inputs: node.inputs.iter().map(|input| input.from.node as u32).collect(),
        state_id: node.label.state_id.clone().unwrap_or_default(),
        is_report: node.is_report,
        ..v1::Node::default()
    };
    let event_time = |time: &EventTime| v1::EventTime {
        delay_ms: if let Strategy::Bounded(delay) = time.strategy { Some(delay) } else { None },
        idle_timeout_ms: time.idle_timeout.map(millis),
        advance_after_ms: time.advance_after.map(millis),
        max_jump_ms: time.max_jump,
        alignment_groups: graph.alignments(id).into_iter().map(|alignment| alignment.group).collect(),
    };
    match &node.role {
        Role::Sink(_) => v1::Node { role: v1::Role::Sink.into(), ..common },
        Role::Operator(spec) => v1::Node {
            role: v1::Role::Operator.into(),
            state_layout: spec.layout.clone(),
            event_time: spec.assigns.as_ref().map(event_time),
            ..common
        },
        Role::Source(spec) => v1::Node {
            role: v1::Role::Source.into(),
            keeps_splits_together: spec.source.discovery().is_some_and(|discovery| discovery.together),
            event_time: spec.time.as_ref().map(event_time),
            ..common
        },
    }
}
