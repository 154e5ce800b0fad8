//! Reads the harness's events: a file of JSON Lines for each entity, with times in microseconds.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use serde::Deserialize;
use serde::de::DeserializeOwned;

/// Shared, as in the circuits that Feldera's SQL compiler makes, so that a clone copies no text.
pub type Text = Arc<String>;

pub trait Event: DeserializeOwned {
    const FILE: &str;

    /// The number of the transaction that it belongs to.
    fn tick(&self) -> usize;
}

#[derive(Deserialize)]
pub struct Auction {
    tick: usize,
    pub id: i64,
    pub item_name: Text,
    pub description: Text,
    pub initial_bid: i64,
    pub reserve: i64,
    pub date_time: i64,
    pub expires: i64,
    pub seller: i64,
    pub category: i64,
    pub extra: Text,
}

#[derive(Deserialize)]
pub struct Bid {
    tick: usize,
    pub auction: i64,
    pub bidder: i64,
    pub price: i64,
    pub date_time: i64,
    pub extra: Text,
}

impl Event for Auction {
    const FILE: &str = "auction.json";

    fn tick(&self) -> usize {
        self.tick
    }
}

impl Event for Bid {
    const FILE: &str = "bid.json";

    fn tick(&self) -> usize {
        self.tick
    }
}

/// What `convert` makes of the events of each tick.
pub fn read_ticks<E: Event, T>(folder: &Path, convert: impl Fn(E) -> Option<T>) -> Result<Vec<Vec<T>>> {
    let path = folder.join(E::FILE);
    let file = File::open(&path).with_context(|| format!("cannot open {}", path.display()))?;
    let mut ticks = Vec::new();
    for line in BufReader::new(file).lines() {
        let event: E = serde_json::from_str(&line?)?;
        let tick = event.tick();
        ticks.resize_with(ticks.len().max(tick + 1), Vec::new);
        ticks[tick].extend(convert(event));
    }
    Ok(ticks)
}
