//! Flink's answers, at any parallelism, in one process or many.

use crate::support::*;

fn run_all(parallelism: usize) {
    for_each_case(Case::all(), |case| {
        let scratch = case.scratch();
        case.judge(&scratch, &scratch.run(&format!("run job.sql --parallelism {parallelism}")))
    });
}

#[test]
fn at_parallelism_1() {
    run_all(1);
}

#[test]
fn at_parallelism_2() {
    run_all(2);
}

#[test]
fn at_parallelism_3() {
    run_all(3);
}

#[test]
fn at_parallelism_5() {
    run_all(5);
}

#[test]
fn on_a_cluster() {
    let cluster = Cluster::start(Scratch::new(), &[2, 2]);
    for_each_case(Case::all(), |case| {
        let scratch = cluster.connect(case.scratch());
        case.judge(&scratch, &scratch.run("submit job.sql --parallelism 3 --wait"))
    });
}

#[test]
fn rows_and_watermarks_cross_between_processes() {
    let case = Case::named("tumble-late");
    let cluster = Cluster::start(case.scratch(), &[1, 1]);
    let status = cluster.run("submit job.sql --parallelism 2 --wait --json").json();
    assert_ne!(status["workers"][0], status["workers"][1]);
    assert!(status["remote_rows"].as_u64() > Some(0) && status["remote_watermarks"].as_u64() > Some(0), "{status}");
    assert_eq!([&status["rows"]["read"], &status["rows"]["late"]], [3498, 540]);
    assert_same_rows(&cluster.scratch.rows("out"), &case.expected().unwrap());
}
