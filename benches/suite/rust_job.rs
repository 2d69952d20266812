//! The query `tumble`, in the Rust API.

use std::time::Duration;

use floodmark::{Aggregator, App, Connector, Watermarks, Windows};
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
struct Bid {
    auction: i64,
    price: i64,
    date_time: i64,
}

/// The count, the total and the highest price.
struct Summary;

impl Aggregator<(i64, i64)> for Summary {
    type State = (i64, i64, i64);
    type Output = Self::State;

    fn add(&self, state: &mut Self::State, (_, price): (i64, i64)) {
        self.merge(state, &(1, price / 100, price));
    }

    fn merge(&self, state: &mut Self::State, other: &Self::State) {
        *state = (state.0 + other.0, state.1 + other.1, state.2.max(other.2));
    }

    fn finish(&self, state: Self::State) -> Self::State {
        state
    }
}

pub fn app() -> App {
    App::new().job("tumble", |job| {
        job.set("execution.checkpointing.interval", "10s")?;
        let watermarks = Watermarks::bounded(Duration::from_secs(4)).timestamps(|bid: &Bid| bid.date_time);
        job.read(Connector::files(&job.arguments()[0], "json").timestamp("date_time"), watermarks.after_every_row())
            .map(|bid| (bid.auction, bid.price))
            .key_by(|(auction, _)| *auction)
            .window(Windows::tumbling(Duration::from_secs(10)))
            .aggregate(Summary)
            .map(|window| (window.start, window.key, window.value.0, window.value.1, window.value.2))
            .write(Connector::files("out", "json").timestamp("0"));
        Ok(())
    })
}
