//! `ticklane demo`: a custom node and a view on several workers, stopped with its timers pending and started again.

use std::time::Duration;

use futures::TryStreamExt;
use serde::{Deserialize, Serialize};
use ticklane_core::{Result, bail, err};
use ticklane_dataflows::graph::Plan;
use tokio::time::timeout;

use super::output::{Printer, note};
use crate::client::{FlightClient, ResultItem};
use crate::process::Process;
use crate::settings::Settings;
use crate::{Batch, Context, Graph, KeyedNode};

const IDLE: Duration = Duration::from_secs(2);
const PURCHASES: [(&str, u64); 5] = [("ada", 250), ("bo", 1200), ("ada", 475), ("cy", 90), ("bo", 300)];

#[derive(Clone, Serialize, Deserialize)]
struct Amount {
    customer: String,
    cents: u64,
}

/// Totals a customer's purchases once the customer has gone quiet.
struct Checkout;

impl KeyedNode for Checkout {
    type Key = String;
    type In = Amount;
    type Out = Amount;
    type State = u64;

    fn on_row(&self, total: &mut u64, purchase: Amount, cx: &mut Context<Self>) -> crate::Result<()> {
        *total += purchase.cents;
        cx.set_timer(cx.time() + IDLE);
        Ok(())
    }

    fn on_timer(&self, total: &mut u64, cx: &mut Context<Self>) -> crate::Result<()> {
        cx.emit(Amount { customer: cx.key().clone(), cents: *total });
        cx.forget_key();
        Ok(())
    }
}

async fn start(settings: &Settings, workers: usize) -> Result<(Process, FlightClient)> {
    let graph = Graph::new("shop");
    let purchases = graph.read::<Amount>("purchases").key_by(|purchase| purchase.customer.clone());
    purchases.node("checkout", Checkout).append_to("baskets");
    let server = Process::start_standalone(Settings { workers, ..settings.clone() }, Plan::new(vec![graph])?).await?;
    let client = FlightClient::connect(&server.client_settings()).await?;
    Ok((server, client))
}

pub async fn demo(settings: Settings, printer: &mut Printer) -> Result<()> {
    let folder = tempfile::tempdir().map_err(|error| err!(Io, "cannot make a temporary folder: {error}"))?;
    let settings = settings.scratch(folder.path());
    let mut show = async |client: &FlightClient, script: &str| {
        note(format_args!("\nticklane> {script};"));
        printer.script(client.script(script).await?).await
    };

    note("Starting 3 workers on the graph: purchases -> checkout -> baskets.");
    note(format_args!("The checkout node totals a customer's purchases after {IDLE:?} of quiet."));
    let (server, client) = start(&settings, 3).await?;
    let takings = "SELECT count(*) AS baskets, sum(cents) AS cents, max(cents) AS largest FROM baskets";
    show(&client, &format!("CREATE MATERIALIZED VIEW takings AS {takings}")).await?;
    let values = PURCHASES.map(|(customer, cents)| format!("('{customer}', {cents})")).join(", ");
    show(&client, &format!("INSERT INTO purchases VALUES {values}")).await?;
    show(&client, "SELECT * FROM takings").await?;

    note("\nStopping with the timers pending, and starting again on 2 workers.");
    drop(client);
    server.stop().await;
    let (server, client) = start(&settings, 2).await?;
    note("Waiting for the timers.");
    let mut changes = client.tail("baskets").await?;
    let mut cents = 0;
    let spent: u64 = PURCHASES.iter().map(|(_, cents)| cents).sum();
    while cents < spent {
        let Ok(item) = timeout(settings.read_timeout, changes.try_next()).await else {
            bail!(Internal, "only {cents} cents reached a basket");
        };
        if let Some(ResultItem::Rows(rows)) = item? {
            cents += Batch::from_arrow(rows).column::<u64>("cents")?.values().iter().sum::<u64>();
        }
    }
    show(&client, "SELECT * FROM takings").await?;
    show(&client, "SELECT * FROM baskets ORDER BY customer").await?;
    drop((changes, client));
    server.stop().await;
    if cents != spent {
        bail!(Internal, "the baskets hold {cents} cents, but {spent} were spent");
    }
    note(format_args!("\nAll {spent} cents are in a basket, once. To go on, see docs/views.md and docs/nodes.md."));
    Ok(())
}
