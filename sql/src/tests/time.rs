//! The kinds of time and of watermark. Timestamps show as their seconds.

use super::*;

const COUNTS: &str = "SELECT window_end, COUNT(*) FROM TUMBLE(TABLE t, DESCRIPTOR(ts), INTERVAL '10' SECOND)
                      GROUP BY window_start, window_end";
const NOTHING: [&str; 0] = [];

fn timed(watermark: &str, options: &str, query: &str) -> Run {
    Run::new(&format!(
        "SET 'pipeline.auto-watermark-interval' = '0';
         CREATE TABLE t (k STRING, n BIGINT, ts AS TO_TIMESTAMP_LTZ(n, 3), WATERMARK FOR ts AS {watermark})
         WITH ({options});
         {query}"
    ))
}

fn clocked(clock: &str, query: &str) -> Run {
    Run::new(&format!("CREATE TABLE t (k STRING, n BIGINT, ts AS {clock}()); {query}"))
}

#[test]
fn a_bounded_watermark_trails_by_a_fraction_of_a_second() {
    let mut run = timed("ts - INTERVAL '3.5' SECOND", "", COUNTS);
    run.push(&[("a", 1000), ("a", 13_498), ("a", 2000)]).unwrap();
    assert_eq!(run.take(), NOTHING);
    run.push(&[("a", 13_499), ("a", 3000)]).unwrap();
    assert_eq!(run.take(), ["10 2"]);
}

#[test]
fn ascending_times_pass_a_violation_on_or_fail() {
    let rows = [("a", 2000), ("a", 1000), ("a", 10_000)];
    let ascending = |response| {
        timed("ts - INTERVAL '0.001' SECOND", &format!("'scan.watermark.on-violation' = '{response}'"), COUNTS)
    };
    for response in ["ignore", "log"] {
        let mut run = ascending(response);
        run.push(&rows).unwrap();
        assert_eq!(run.take(), ["10 2"]);
    }
    assert!(ascending("fail").push(&rows).unwrap_err().to_string().contains("row 2"));
}

#[test]
fn a_time_lag_closes_a_window_with_no_further_row() {
    let mut run = timed("CURRENT_TIMESTAMP - INTERVAL '5' SECOND", "", COUNTS);
    run.push(&[("a", 1000), ("a", 50_000)]).unwrap();
    run.job.tick(14_998).unwrap();
    assert_eq!(run.take(), NOTHING);
    run.job.tick(14_999).unwrap();
    assert_eq!(run.take(), ["10 1"]);
}

#[test]
fn a_punctuated_watermark_reads_a_column_that_the_query_does_not() {
    let mut run = timed("CASE WHEN k = 'mark' THEN ts END", "", COUNTS);
    run.push(&[("a", 1000), ("a", 30_000), ("a", 2000)]).unwrap();
    assert_eq!(run.take(), NOTHING);
    run.push(&[("mark", 12_000)]).unwrap();
    assert_eq!(run.take(), ["10 2"]);
}

#[test]
fn a_source_can_emit_the_watermarks() {
    let mut run = timed("SOURCE_WATERMARK()", "", COUNTS);
    let rows = run.fetched(&[("a", 1000), ("a", 30_000), ("a", 2000), ("a", 3000)]);
    run.job.push(0, Fetched { watermarks: vec![(3, 9999)], ..rows }).unwrap();
    assert_eq!(run.take(), ["10 2"]);
}

#[test]
fn windows_by_the_clock_fire_without_input() {
    for clock in ["PROCTIME", "INGESTION_TIME"] {
        let mut run = clocked(clock, COUNTS);
        for now in [1000, 9999] {
            run.job.tick(now).unwrap();
            run.push(&[("a", 0), ("b", 0)]).unwrap();
        }
        assert_eq!(run.take(), NOTHING, "{clock}");
        run.job.tick(10_000).unwrap();
        assert_eq!(run.take(), ["10 4"], "{clock}");
    }
}

#[test]
fn sessions_in_processing_time_end_after_their_gap() {
    let query =
        "SELECT k, SESSION_END(ts, INTERVAL '3' SECOND), SUM(n) FROM t GROUP BY k, SESSION(ts, INTERVAL '3' SECOND)";
    let mut run = clocked("PROCTIME", query);
    for (now, row) in [(1000, ("a", 1)), (2000, ("b", 2)), (3000, ("a", 4))] {
        run.job.tick(now).unwrap();
        run.push(&[row]).unwrap();
    }
    run.job.tick(9000).unwrap();
    assert_eq!(run.take_sorted(), ["a 6 5", "b 5 2"]);
}

#[test]
fn in_processing_time_a_running_total_goes_row_by_row() {
    let mut run =
        clocked("PROCTIME", "SELECT SUM(n) OVER w, LAG(n) OVER w FROM t WINDOW w AS (PARTITION BY k ORDER BY ts)");
    run.push(&[("a", 1), ("a", 2), ("a", 4)]).unwrap();
    run.job.tick(5).unwrap();
    assert_eq!(run.take(), ["1 NULL", "3 1", "7 2"]);
}

#[test]
fn an_interval_join_in_processing_time_forgets_by_the_clock() {
    let query = "SELECT a.n, b.n FROM t a JOIN t b ON a.k = b.k AND a.n < b.n
                 AND b.ts BETWEEN a.ts AND a.ts + INTERVAL '2' SECOND";
    let mut run = clocked("PROCTIME", query);
    for (now, n) in [(1000, 1), (2500, 2), (4000, 3)] {
        run.job.tick(now).unwrap();
        run.push(&[("a", n)]).unwrap();
    }
    assert_eq!(run.take(), ["1 2", "2 3"]);
}

#[test]
fn every_aggregate_survives_a_restart() {
    let query = "SELECT COUNT(*), COUNT(DISTINCT k), SUM(n), SUM(n * 0.5), AVG(DISTINCT n), MIN(k), MAX(ts) > MIN(ts),
                   VAR_POP(n), FIRST_VALUE(k), LAST_VALUE(k), LISTAGG(k), MAX(n) FILTER (WHERE n < 0)
                 FROM TUMBLE(TABLE t, DESCRIPTOR(ts), INTERVAL '10' SECOND) GROUP BY window_start, window_end";
    let mut run = timed("ts", "", query);
    run.push(&[("b", 2), ("a", 4)]).unwrap();
    run.job.restart(3).unwrap();
    run.push(&[("b", 4), ("c", 10)]).unwrap();
    run.job.finish(0).unwrap();
    assert_eq!(run.take(), ["4 3 20 10.0 5 a true 9 b c b,a,b,c NULL"]);
}

#[test]
fn ranks_and_a_limit_survive_a_restart() {
    let query = "SELECT RANK() OVER w, DENSE_RANK() OVER w, LAG(k, 2, '-') OVER w
                 FROM t WINDOW w AS (ORDER BY ts) LIMIT 3 OFFSET 1";
    let mut run = timed("ts - INTERVAL '0.001' SECOND", "", query);
    run.push(&[("a", 1), ("b", 1), ("c", 2)]).unwrap();
    run.job.restart(3).unwrap();
    run.push(&[("d", 3), ("e", 4)]).unwrap();
    run.job.finish(0).unwrap();
    assert_eq!(run.take(), ["1 1 -", "3 2 a", "4 3 b"]);
}

#[test]
fn sessions_can_be_grouped_by_other_keys_than_they_form_in() {
    let query =
        "SELECT k, window_start, window_end, COUNT(*) FROM SESSION(TABLE t, DESCRIPTOR(ts), INTERVAL '3' SECOND)
                 GROUP BY k, window_start, window_end";
    let mut run = timed("ts", "", query);
    run.push(&[("a", 1000), ("b", 3000), ("a", 5000), ("a", 20_000)]).unwrap();
    assert_eq!(run.take_sorted(), ["a 1 8 2", "b 1 8 1"]);
}
