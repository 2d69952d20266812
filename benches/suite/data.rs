//! Auction events in the shape of Nexmark: 10,000 a second, of which 92% are bids, up to 100 ms out of order.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};

use floodmark_dataflow::text::show_time;

const START: i64 = 1_704_067_200_000;

/// The folder of this many events. They are generated on first use.
pub fn events(count: u64) -> PathBuf {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("events-{count}"));
    if !folder.join("complete").exists() {
        generate(&folder, count);
        File::create(folder.join("complete")).unwrap();
    }
    folder
}

/// The usual ten million.
pub fn usual() -> PathBuf {
    std::env::var_os("BENCH_DATA").map_or_else(|| events(10_000_000), PathBuf::from)
}

fn generate(folder: &Path, count: u64) {
    let open = |kind: &str| {
        std::fs::create_dir_all(folder.join(kind)).unwrap();
        [0, 1].map(|part| BufWriter::new(File::create(folder.join(format!("{kind}/{part}.jsonl"))).unwrap()))
    };
    let (mut people, mut auctions, mut bids) = (open("person"), open("auction"), open("bid"));
    let mut random = fastrand::Rng::with_seed(1);
    let letters: String = std::iter::repeat_with(|| random.lowercase()).take(1 << 16).collect();
    for event in 0..count {
        let time = show_time(START + event as i64 / 10 + random.i64(0..100));
        let (person, auction, part) = (1000 + event / 50, 1000 + event / 50 * 3, random.usize(..2));
        let mut text = |least: usize, most: usize| &letters[random.usize(..60_000)..][..random.usize(least..=most)];
        let (name, short, long) = (text(8, 14), text(20, 60), text(60, 80));
        // Most activity goes to a few recent people and auctions.
        let mut recent = |latest: u64, hot_share: f32, span: u64| match random.f32() < hot_share {
            true => latest / 100 * 100,
            false => latest - random.u64(..span),
        };
        let (someone, item) = (recent(person, 0.75, 1000), recent(auction, 0.5, 100));
        let price = (10_f64.powf(random.f64() * 6.0) * 100.0) as u64;
        match event % 50 {
            0 => writeln!(people[part], r#"{{"id":{person},"name":"{name}","email_address":"{short}","credit_card":"{price}","city":"{name}","state":"or","date_time":"{time}","extra":"{long}"}}"#),
            place @ 1..4 => writeln!(auctions[part], r#"{{"id":{},"item_name":"{name}","description":"{short}","initial_bid":{price},"reserve":{price},"date_time":"{time}","expires":"{time}","seller":{someone},"category":10,"extra":"{long}{long}{long}{long}"}}"#, auction + place),
            _ => writeln!(bids[part], r#"{{"auction":{item},"bidder":{someone},"price":{price},"channel":"{name}","url":"{short}","date_time":"{time}","extra":"{long}"}}"#),
        }
        .unwrap();
    }
    people.iter_mut().chain(&mut auctions).chain(&mut bids).for_each(|file| file.flush().unwrap());
}
