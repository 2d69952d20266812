//! The web UI, in a real browser.

use std::path::Path;

use crate::support::*;

const MARKUP: &str = "<img src=x onerror=document.title=1>";

/// The page's document after its script has run for a few seconds. With `SCREENSHOTS=DIR`, its picture is saved too.
fn render(scratch: &Scratch, url: &str, name: &str) -> String {
    let browse = |output: &str| {
        let mut browser = scratch.command_of("chromium");
        browser.args([
            "--headless",
            "--no-sandbox",
            "--disable-gpu",
            "--disable-background-networking",
            "--disable-component-update",
        ]);
        browser.args([
            "--no-proxy-server",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
            "--user-data-dir=browser",
        ]);
        Process::start(browser.args(["--virtual-time-budget=2500", "--window-size=1400,2000", output, url]))
            .wait()
            .ok()
            .stdout
    };
    if let Some(folder) = std::env::var_os("SCREENSHOTS") {
        browse(&format!("--screenshot={}", Path::new(&folder).join(name).with_extension("png").display()));
    }
    browse("--dump-dom")
}

#[test]
fn users_text_stays_text() {
    let cluster =
        Cluster::start(Scratch::with_splits(&live_script(&format!("SET 'pipeline.name' = '{MARKUP}\"';")), &[]), &[1]);
    cluster.scratch.write(&format!("in/{MARKUP}"), "1\n20\n2\n");
    let job = cluster.submit("job.sql");
    cluster.wait_for(&job, |status| status["rows"]["late"] == 1);
    assert_contains(&get(&cluster.url("/metrics")), &[&format!(r#"job_name="{MARKUP}\"""#)]);
    cluster.scratch.append(&format!("in/{MARKUP}"), "<script>document.title=2</script>\n");
    cluster.wait_for_state(&job, "failed");
    let attributes = regex::Regex::new(r#"="[^"]*""#).unwrap();
    for (path, name) in [("/".to_owned(), "overview"), (format!("/jobs/{job}"), "failed")] {
        let page = render(&cluster.scratch, &cluster.url(&path), name);
        assert_contains(&page, &["&lt;img src=x", "&lt;script&gt;document.title=2", "· Floodmark</title>"]);
        // Attributes may hold anything, as long as they are quoted.
        let elements = attributes.replace_all(&page, "");
        assert!(!elements.contains("<img") && elements.matches("<script").count() == 1, "{page}");
    }
}

#[test]
fn a_page_of_200_splits_marks_the_one_that_holds_and_refreshes_itself() {
    let times: Vec<_> =
        (0..200).map(|split| if split == 137 { vec![1, 12] } else { vec![1, 30 + split / 4, 2] }).collect();
    let splits: Vec<_> = times.iter().map(Vec::as_slice).collect();
    let cluster =
        Cluster::start(Scratch::with_splits(&live_script("SET 'floodmark.lateness' = 'per-split';"), &splits), &[1, 1]);
    let job = cluster.submit("job.sql --parallelism 2");
    let inspection = wait_until(|| cluster.inspect(&job), |job| job["diagnosis"]["cause"] == "silent_split");
    assert!(
        inspection["history"]["series"].as_array().unwrap().len() >= 200 && inspection["traces"][0]["spans"].is_array()
    );

    let proxy = Proxy::to(&cluster.addresses[0].1);
    let page = render(&cluster.scratch, &format!("http://{}/jobs/{job}", proxy.address), "splits");
    assert!(proxy.count_sent(&format!("GET /jobs/{job}")) >= 2);
    assert_contains(
        &page,
        &["in/p137 has gone silent", "edge holds", "polyline class=\"holds\"", "200 splits", "class=\"histogram\""],
    );
    assert_contains(&page, &["class=\"waterfall\"", "id=\"checkpoints\"", "id=\"late\""]);
    let first_split = page.split("id=\"splits\"").nth(1).unwrap().split("</tr>").nth(1).unwrap();
    assert_contains(first_split, &["class=\"holds\"", "in/p137"]);
}

#[test]
fn a_coordinator_that_does_not_lead_shows_the_same() {
    let etcd = Etcd::start();
    let cluster =
        Cluster::start_with(Scratch::with_splits(&live_script(""), &[&[1]]), 2, &format!("--etcd {}", etcd.url), &[1]);
    let job = cluster.submit("job.sql");
    for (_, http) in &cluster.addresses {
        let page =
            || crate::support::http().build().unwrap().get(format!("http://{http}/")).send().unwrap().text().unwrap();
        wait_until(page, |page| page.contains(&job));
    }
    assert_eq!(http().build().unwrap().get(cluster.url("/api/jobs/none")).send().unwrap().status(), 404);
}
