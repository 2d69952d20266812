//! The shape of the graph.

use super::*;

const HOPS: &str = "HOP(TABLE bids, DESCRIPTOR(ts), INTERVAL '2' SECOND, INTERVAL '10' SECOND)";

/// The names of the nodes, less the projections.
fn operators(queries: &str) -> Vec<String> {
    graph_of(queries).nodes().iter().map(|node| node.label.name.clone()).filter(|name| name != "map").collect()
}

fn state_ids(queries: &str) -> Vec<String> {
    graph_of(queries).nodes().iter().filter_map(|node| node.label.state_id.clone()).collect()
}

#[test]
fn an_aggregate_works_on_slices_without_assigning_windows() {
    let query = format!(
        "SELECT item, SUM(cents) FROM (SELECT *, price * 100 AS cents FROM {HOPS}) WHERE price > 0
         GROUP BY item, window_start, window_end"
    );
    let expected = ["source bids", "filter", "pre-aggregate for hop 10 s every 2 s", "hop 10 s every 2 s", "console"];
    assert_eq!(operators(&query), expected);
}

#[test]
fn only_the_columns_in_use_are_decoded() {
    let decoded = |query: &str| plan_with(&format!("{TABLES}{query}"), &[]).unwrap().1;
    assert_eq!(
        decoded("CREATE VIEW v AS SELECT *, UPPER(note) AS loud FROM bids; SELECT item FROM v"),
        [["item", "ts"]]
    );
    let join = "SELECT b.note FROM bids b, asks a WHERE a.price = b.price AND a.ts = b.ts";
    assert_eq!(decoded(join), [vec!["price", "note", "ts"], vec!["price", "ts"]]);
    assert_eq!(decoded("SELECT 1 FROM sums"), [[""; 0]]);
}

#[test]
fn a_view_and_its_source_are_planned_once_for_all_readers() {
    let queries = format!(
        "CREATE VIEW totals AS SELECT item, SUM(price) AS total FROM {HOPS} GROUP BY item, window_start, window_end;
         BEGIN STATEMENT SET;
         INSERT INTO sums SELECT * FROM totals;
         INSERT INTO sums SELECT item, -total FROM totals;
         INSERT INTO sums SELECT note, price FROM bids;
         END;"
    );
    assert_eq!(
        state_ids(&queries),
        ["source bids", "window aggregate in totals", "sink sums", "sink sums #2", "sink sums #3"]
    );
}

#[test]
fn state_fits_after_changes_that_do_not_touch_it() {
    let state = |queries: String| {
        let layout = |node: &floodmark_dataflow::graph::Node| match &node.role {
            Role::Operator(spec) => Some((node.label.state_id.clone()?, spec.layout.clone())),
            _ => None,
        };
        graph_of(&queries).nodes().iter().filter_map(layout).collect::<Vec<_>>()
    };
    let before =
        state(format!("INSERT INTO sums SELECT item, SUM(price) FROM {HOPS} GROUP BY item, window_start, window_end"));
    let after = state(format!(
        "SELECT note FROM bids;
         INSERT INTO sums SELECT UPPER(item), SUM(price + 1) * 2 FROM {HOPS} WHERE note <> ''
         GROUP BY window_end, window_start, item"
    ));
    assert_eq!((before.len(), &before), (1, &after));
}

#[test]
fn the_same_script_gives_the_same_fingerprint() {
    let fingerprint = |query| graph_of(query).fingerprint();
    let query = "SELECT RAND(), UUID(), NOW(), item FROM bids WHERE item IN ('a', 'b', 'c', 'd', 'e')";
    assert_eq!(fingerprint(query), fingerprint(query));
    assert_ne!(fingerprint("SELECT price + 1 FROM bids"), fingerprint("SELECT price + 2 FROM bids"));
}

#[test]
fn conditions_choose_the_kind_of_join() {
    let join = |query: &str| operators(query).into_iter().find(|name| name.contains("join")).unwrap();
    let near = "a.ts BETWEEN b.ts AND b.ts + INTERVAL '1' MINUTE";
    assert_eq!(join(&format!("SELECT 1 FROM bids b LEFT JOIN asks a ON {near}")), "left interval join");
    assert_eq!(join(&format!("SELECT 1 FROM bids b LEFT JOIN asks a USING (item) WHERE {near}")), "interval join");
    assert_eq!(join("SELECT 1 FROM bids b JOIN asks a ON a.ts > b.ts"), "join");
    assert_eq!(join("SELECT 1 FROM bids b JOIN asks a ON CAST(a.ts AS TIMESTAMP(3)) = b.ts"), "join");
    assert_eq!(
        join(&format!("SELECT 1 FROM {HOPS} a FULL JOIN {HOPS} b USING (window_start, window_end)")),
        "full window join"
    );
}

#[test]
fn a_later_set_or_a_reset_replaces_a_setting() {
    let sets = "SET parallelism.default = 2; SET 'parallelism.default' = '3';
                SET 'pipeline.name' = 'x'; RESET 'pipeline.name';";
    let settings = graph_of(&format!("{sets} SELECT 1")).settings;
    assert_eq!((settings.parallelism, settings.name), (Some(3), None));
}
