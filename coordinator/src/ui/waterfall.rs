//! Traces as waterfalls.

use std::collections::HashMap;

use floodmark_proto::v1::{Span, Trace};
use maud::{Markup, html};

use super::parts::{empty, span, tail};

const ROW: usize = 20;
const BARS: (f64, f64) = (290.0, 290.0);

fn duration(micros: i64) -> String {
    if micros < 10_000 { format!("{:.2} ms", micros as f64 / 1000.0) } else { span(micros / 1000) }
}

fn attribute<'a>(span: &'a Span, key: &str) -> Option<&'a str> {
    span.attributes.get(&format!("floodmark.{key}")).map(String::as_str)
}

pub(super) fn draw(traces: &[Trace]) -> Markup {
    if traces.is_empty() {
        return empty("No watermark or checkpoint has been traced yet.");
    }
    html! { div.scroll #traces { @for trace in traces { @if let Some(root) = trace.spans.first() { (waterfall(trace, root)) } } } }
}

fn waterfall(trace: &Trace, root: &Span) -> Markup {
    let start = trace.spans.iter().map(|span| span.start_us).min().unwrap_or(0);
    let total = trace.spans.iter().map(|span| span.end_us.saturating_sub(start)).max().unwrap_or(0).max(1);
    let pixels = |micros: i64| (micros as f64 / total as f64 * BARS.1).round();
    let mut depths = HashMap::new();
    let mut depth_of = |span: &Span| {
        let depth = depths.get(&span.parent_span_id).map_or(0, |parent| parent + 1);
        depths.insert(span.context.unwrap_or_default().span_id, depth);
        depth
    };
    html! {
        h3 {
            @match attribute(root, "watermark") { Some(watermark) => { "watermark " (watermark) }, None => (root.name) }
            small { (duration(total)) " · " (trace.id) }
        }
        svg.waterfall viewBox=(format!("0 0 860 {}", trace.spans.len() * ROW)) role="img" aria-label=(root.name) {
            @for (row, span) in trace.spans.iter().enumerate() {
                @let (top, took) = (row * ROW, span.end_us.saturating_sub(span.start_us));
                @let (left, width) = (BARS.0 + pixels(span.start_us.saturating_sub(start)), pixels(took).max(3.0));
                g class=(span.name.split(' ').next().unwrap_or_default()) {
                    title { @for (key, value) in &span.attributes { (key) " = " (value) "\n" } }
                    text x=(depth_of(span).min(8) * 12) y=(top + 14) { (tail(&span.name, 40)) }
                    rect x=(left) y=(top + 5) width=(width) height="10" rx="2" {}
                    text.note x=(left + width + 6.0) y=(top + 14) {
                        (duration(took))
                        @if let Some(holder) = attribute(span, "held_by") { ", held by " (tail(holder, 22)) }
                        @if let Some(rows) = attribute(span, "rows") { ", rows: " (rows) }
                    }
                }
            }
        }
    }
}
