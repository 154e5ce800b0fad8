//! Runs one of Nexmark's queries on dbsp, over events in memory, and prints the seconds that its transactions took.
//!
//! Usage: `nexmark-dbsp INPUT_FOLDER THREADS CHANGES_FILE QUERY`. It has the same input and output as `../ticklane.rs`.

mod events;
mod queries;

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::Path;
use std::time::Instant;

use anyhow::{Result, bail};
use dbsp::typed_batch::IndexedZSetReader;
use dbsp::utils::Tup2;
use dbsp::{DBData, Runtime, ZWeight};

use crate::events::{Event, read_ticks};
use crate::queries::{Q2, Q4, Q7, Q20, Query};

/// As in Feldera's own pipelines, and in Ticklane.
#[global_allocator]
static ALLOCATOR: dbsp::mimalloc::MiMalloc = dbsp::mimalloc::MiMalloc;

/// An input of one transaction, already indexed by its key.
type Updates<K, V> = Vec<Tup2<K, Tup2<V, ZWeight>>>;

/// Turns an entity's events into the updates of each tick. That is not timed.
fn read_updates<E: Event, K: DBData, V: DBData>(
    folder: &Path,
    index: fn(E) -> Option<(K, V)>,
) -> Result<Vec<Updates<K, V>>> {
    read_ticks(folder, |event| index(event).map(|(key, value)| Tup2(key, Tup2(value, 1))))
}

fn run<Q: Query>(folder: &Path, threads: usize, changes_file: &Path) -> Result<()> {
    let mut auctions = read_updates(folder, Q::index_auction)?;
    let mut bids = read_updates(folder, Q::index_bid)?;
    let ticks = auctions.len().max(bids.len());
    auctions.resize_with(ticks, Vec::new);
    bids.resize_with(ticks, Vec::new);

    let (mut runtime, (auction_input, bid_input, output)) = Runtime::init_circuit(threads, |circuit| {
        let (auctions, auction_input) = circuit.add_input_indexed_zset();
        let (bids, bid_input) = circuit.add_input_indexed_zset();
        Ok((auction_input, bid_input, Q::build(&auctions, &bids).accumulate_output()))
    })?;

    let mut changes = Vec::new();
    let started = Instant::now();
    for (auctions, bids) in auctions.iter_mut().zip(&mut bids) {
        auction_input.append(auctions);
        bid_input.append(bids);
        runtime.transaction()?;
        changes.push(output.concat());
    }
    let seconds = started.elapsed().as_secs_f64();

    let mut file = BufWriter::new(File::create(changes_file)?);
    for (row, (), diff) in changes.iter().flat_map(|batch| batch.iter()) {
        let mut change = Q::to_json(row);
        change["diff"] = diff.into();
        writeln!(file, "{change}")?;
    }
    file.flush()?;
    println!("{seconds}");
    Ok(())
}

fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [folder, threads, changes_file, query] = &arguments[..] else {
        bail!("usage: nexmark-dbsp INPUT_FOLDER THREADS CHANGES_FILE QUERY")
    };
    let run = match query.as_str() {
        "q2" => run::<Q2>,
        "q4" => run::<Q4>,
        "q7" => run::<Q7>,
        "q20" => run::<Q20>,
        _ => bail!("there is no query {query}"),
    };
    run(folder.as_ref(), threads.parse()?, changes_file.as_ref())
}
