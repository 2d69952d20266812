//! Faults that users of other stream processors report, each with its right result. Times are seconds.

use std::io::Read;

use serde_json::json;

use crate::support::*;

const IDLE: &str = "SET 'table.exec.source.idle-timeout' = '1s';";

/// The status of each split, by the name of its file.
fn split_states(cluster: &Cluster, job: &str) -> Vec<String> {
    let mut splits = cluster.splits(job);
    splits.sort_by_key(|split| split["name"].to_string());
    splits.iter().map(|split| split["status"].as_str().unwrap().to_owned()).collect()
}

#[test]
fn an_empty_split_holds_the_watermark_until_it_is_idle() {
    let cluster = Cluster::start(Scratch::with_splits(&live_script(""), &[&[1, 11], &[]]), &[2, 2]);
    let held = cluster.submit("job.sql --parallelism 2");
    wait_until(|| split_states(&cluster, &held), |states| states == &["drained", "empty"]);
    cluster.wait_for_checkpoints(&held, 2);
    assert_eq!(cluster.scratch.counts(), []);
    cluster.scratch.write("job.sql", live_script(IDLE));
    cluster.submit("job.sql --parallelism 2");
    cluster.scratch.expect_counts(&[(0, 1)]);
}

#[test]
fn a_subtask_with_no_split_holds_nothing_back() {
    let scratch = Scratch::with_splits(&live_script(""), &[&[1, 11]]);
    let _job = scratch.start("run job.sql --parallelism 2");
    scratch.expect_counts(&[(0, 1)]);
}

#[test]
fn the_clock_can_advance_a_drained_source() {
    let scratch = Scratch::with_splits(&live_script("SET 'floodmark.watermark.advance-after' = '200ms';"), &[&[8, 9]]);
    let _job = scratch.start("run job.sql");
    scratch.expect_counts(&[(0, 2)]);
}

#[test]
fn a_split_with_unread_rows_is_not_idle_however_long_a_sink_blocks() {
    // Each row prints more than a pipe holds, so the subtask blocks on its first split with the second unread.
    let printing = "CREATE TABLE noise (text STRING) WITH ('connector' = 'print');
                    INSERT INTO noise SELECT REPEAT(CAST(t AS STRING), 200000) FROM events;";
    let script = live_script("SET 'table.exec.source.idle-timeout' = '200ms';") + printing;
    let scratch = Scratch::with_splits(&script, &[&[1, 100], &[2, 3]]);
    let http = free_address();
    let mut job = Process::start_piped(&mut scratch.command(&format!("run job.sql --parallelism 1 --http {http}")));
    job.wait_for("The web UI is at");
    wait_until(|| get(&format!("http://{http}/")), |page| page.contains("One write has lasted"));
    let mut printed = job.take_stdout();
    std::thread::spawn(move || printed.read_to_end(&mut Vec::new()));
    scratch.expect_counts(&[(0, 3)]);
}

#[test]
fn a_finished_split_and_an_idle_one_do_not_end_time() {
    // The first table ends, and the second is followed.
    let tables = events_table(FOLLOW).replace("events", "growing")
        + &events_table("").replace("events", "ended").replace("'in'", "'ended'");
    let union = "CREATE VIEW events AS SELECT * FROM ended UNION ALL SELECT * FROM growing;";
    let script = count_script(&format!("{OFTEN} {IDLE}"), "").replace(&events_table(""), &(tables + union));
    let cluster = Cluster::start(Scratch::with_splits(&script, &[&[2]]), &[1, 1]);
    cluster.scratch.write("ended/p0", "1\n");
    let job = cluster.submit("job.sql --parallelism 2");
    wait_until(|| split_states(&cluster, &job), |states| states == &["finished", "idle"]);
    cluster.scratch.append("in/p0", "3\n11\n");
    cluster.scratch.expect_counts(&[(0, 3)]);
}

#[test]
fn when_all_splits_are_idle_the_watermark_is_the_greatest() {
    for (splits, parallelism) in [([&[5][..], &[4]], 1), ([&[4], &[5]], 1), ([&[5], &[4]], 2)] {
        let cluster = Cluster::start(Scratch::with_splits(&live_script(IDLE), &splits), &[2]);
        let job = cluster.submit(&format!("job.sql --parallelism {parallelism}"));
        let window =
            || cluster.run(&format!("watermarks {job} --json")).json()["tasks"].as_array().unwrap().last().cloned();
        let idle = wait_until(window, |task| task.as_ref().is_some_and(|task| task["status"] == "idle"));
        assert_eq!(idle.unwrap()["watermark"], 5000);
    }
}

#[test]
fn a_far_future_row_is_named_or_set_aside() {
    let report = "SET 'floodmark.late-rows.dir' = 'late';";
    let scratch = Scratch::with_splits(&count_script(report, ""), &[&[1, 7200, 2, 11]]);
    assert_contains(
        &scratch.run("run job.sql").ok().stderr,
        &["far future", "in/p0, line 2", "4 rows read, 2 written, 2 late"],
    );
    assert_eq!(scratch.counts(), [(0, 1), (7200, 1)]);
    let late = scratch.rows("late");
    assert_eq!(late.iter().map(|row| &row["position"]).collect::<Vec<_>>(), [3, 4]);
    assert_eq!(late[0]["split"], json!(scratch.path("in/p0")));
    assert_eq!([&late[0]["event_time"], &late[0]["watermark"]], ["1970-01-01 00:00:02", "1970-01-01 02:00:00"]);

    let limit = format!("{report} SET 'floodmark.watermark.max-jump' = '1 min';");
    let scratch = Scratch::with_splits(&count_script(&limit, ""), &[&[1, 7200, 2, 11]]);
    assert_contains(&scratch.run("run job.sql").ok().stderr, &["0 late, 1 set aside as too far ahead"]);
    assert_eq!(scratch.counts(), [(0, 2), (10, 1)]);
    let ahead = &scratch.rows("late")[0];
    assert_eq!([&ahead["row"]["ts"], &ahead["watermark"]], [&json!("1970-01-01 02:00:00Z"), &json!(null)]);
}

#[test]
fn a_time_that_cannot_be_computed_is_shown_with_its_input() {
    let scratch = Scratch::with_splits(&count_script("", ""), &[&[1_700_000_000_000]]);
    scratch.run("run job.sql").fails_with(&["line 1, column `ts`", r#""t":"1700000000000""#]);
}

#[test]
fn a_hop_that_leaves_gaps_is_pointed_out() {
    let script = count_script("", "").replace("TUMBLE", "HOP").replace("(ts), ", "(ts), INTERVAL '1' MINUTE, ");
    assert_contains(&Scratch::with_job(&script).run("explain job.sql").ok().stderr, &["slide comes first"]);
}

#[test]
fn the_order_of_files_makes_no_row_late() {
    let scratch = Scratch::with_splits(&count_script("", ""), &[&[100], &[1]]);
    scratch.run("run job.sql --parallelism 1").ok();
    assert_eq!(scratch.counts(), [(0, 1), (100, 1)]);
}

#[test]
fn a_fast_split_waits_for_a_slow_one() {
    let tables = events_table("").replace("events", "fast")
        + &events_table(", 'floodmark.rows-per-second' = '25000'").replace("events", "slow");
    let union = "CREATE VIEW events AS SELECT * FROM fast UNION ALL SELECT * FROM slow;";
    let script = count_script("", "").replace(&events_table(""), &(tables + union));
    let cluster = Cluster::start(Scratch::with_splits(&script, &[&Vec::from_iter(0..100_000)]), &[1, 1]);
    let (job, mut greatest_lead) = (cluster.submit("job.sql --parallelism 2"), 0);
    cluster.wait_for(&job, |status| status["state"] == "finished" || status["rows"]["read"] != 0);
    eventually(|| {
        let status = cluster.status(&job);
        let sources = status["nodes"]
            .as_array()
            .unwrap()
            .iter()
            .filter(|node| node["name"].as_str().unwrap().starts_with("source"));
        let read: Vec<_> = sources.map(|node| node["counters"]["rows_in"].as_u64().unwrap()).collect();
        greatest_lead = greatest_lead.max(read[0].abs_diff(read[1]));
        if status["state"] == "finished" { Ok(()) } else { Err(status.to_string()) }
    });
    assert!((1..50_000).contains(&greatest_lead), "one split led by {greatest_lead} rows");
    assert_eq!(cluster.scratch.counts(), Vec::from_iter((0..10_000).map(|window| (window * 10, 20))));
}

/// Counts 30 generated rows in short windows of a time column, with no end of input to close them.
fn count_by_clock(columns: &str) {
    let script = format!(
        "{OFTEN}
         CREATE TABLE events (t BIGINT, {columns}) WITH ('connector' = 'filesystem', 'path' = 'in', 'format' = 'csv'{FOLLOW});
         CREATE TABLE counts (n BIGINT) WITH ('connector' = 'filesystem', 'path' = 'out', 'format' = 'json');
         INSERT INTO counts SELECT COUNT(*) FROM TABLE(TUMBLE(TABLE events, DESCRIPTOR(ts), INTERVAL '0.2' SECOND))
         GROUP BY window_start, window_end;"
    );
    let scratch = Scratch::with_splits(&script, &[&Vec::from_iter(0..30)]);
    let _job = scratch.start("run job.sql");
    wait_until(|| scratch.rows("out").iter().map(|row| row["n"].as_i64().unwrap()).sum::<i64>(), |rows| *rows == 30);
}

#[test]
fn windows_in_processing_time_fire_without_input() {
    count_by_clock("ts AS PROCTIME()");
}

#[test]
fn windows_in_ingestion_time_fire_without_input() {
    count_by_clock("ts AS INGESTION_TIME()");
}

#[test]
fn a_time_lag_advances_without_input() {
    count_by_clock(
        "ts AS CAST(CURRENT_TIMESTAMP AS TIMESTAMP_LTZ(3)), WATERMARK FOR ts AS CURRENT_TIMESTAMP - INTERVAL '2' SECOND",
    );
}

#[test]
fn times_that_should_ascend_and_do_not_are_ignored_logged_or_fatal() {
    let run = |response: &str| {
        let script = count_script("", &format!(", 'scan.watermark.on-violation' = '{response}'"));
        Scratch::with_splits(&script.replace("AS ts)", "AS ts - INTERVAL '0.001' SECOND)"), &[&[1, 3, 2]])
            .run("run job.sql")
    };
    assert!(!run("ignore").ok().stderr.contains("should ascend"));
    assert_contains(&run("log").ok().stderr, &["warning", "line 3: times should ascend"]);
    run("fail").fails_with(&["line 3: times should ascend"]);
}

#[test]
fn flinks_alignment_options_pause_a_split_even_for_a_silent_one() {
    let aligned =
        format!("{FOLLOW}, 'scan.watermark.alignment.group' = 'all', 'scan.watermark.alignment.max-drift' = '5s'");
    let cluster = Cluster::start(
        Scratch::with_splits(&count_script(OFTEN, &aligned), &[&[1], &[Vec::from_iter(0..20_000)][0]]),
        &[1, 1],
    );
    let job = cluster.submit("job.sql --parallelism 2");
    wait_until(|| split_states(&cluster, &job), |states| states == &["drained", "paused"]);
    assert!(cluster.status(&job)["rows"]["read"].as_u64() < Some(20_000));
    cluster.scratch.append("in/p0", "30000\n");
    cluster.wait_for(&job, |status| status["rows"]["read"] == 20_002);
}
