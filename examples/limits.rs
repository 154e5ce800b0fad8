//! A batch-level node with two inputs and two outputs: it accepts or refuses each order by its customer's limit.
//!
//! ```text
//! cargo run --example limits -- run
//! ticklane sql "INSERT INTO limits VALUES ('ada', 500); INSERT INTO orders VALUES ('ada', 499), ('ada', 501)"
//! ticklane sql "SELECT * FROM accepted; SELECT * FROM refused"
//! ```

use std::collections::BTreeMap;
use std::process::ExitCode;

use serde::{Deserialize, Serialize};
use ticklane::{App, Change, Graph, Node, Result, Route, Step};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Amount {
    customer: String,
    cents: i64,
}

/// Compares each order with its customer's limit as of the end of the order's tick.
struct CheckLimits;

impl CheckLimits {
    const LIMITS: usize = 0;
    const ORDERS: usize = 1;
    const ACCEPTED: usize = 0;
    const REFUSED: usize = 1;
}

impl Node for CheckLimits {
    /// The limits of this instance's customers.
    type State = BTreeMap<String, i64>;

    fn operate(&self, limits: &mut Self::State, step: &mut Step<'_>) -> Result<()> {
        for batch in step.input(Self::LIMITS) {
            for change in batch.to_rows::<Change<Amount>>()? {
                match change {
                    Change::Add(limit) => limits.insert(limit.customer, limit.cents),
                    Change::Remove(limit) => limits.remove(&limit.customer),
                };
            }
        }
        for orders in step.input(Self::ORDERS) {
            let customers = orders.column::<&str>("customer")?;
            let cents = orders.column::<i64>("cents")?.values();
            let limit = |row| customers.get(row).and_then(|customer| limits.get(customer));
            let is_within = |row| limit(row).is_some_and(|&limit| cents[row] <= limit);
            step.emit(Self::ACCEPTED, orders.filter(is_within)?);
            step.emit(Self::REFUSED, orders.filter(|row| !is_within(row))?);
        }
        Ok(())
    }
}

fn credit() -> Graph {
    let graph = Graph::new("credit");
    graph.sql("CREATE TABLE limits (customer TEXT PRIMARY KEY, cents BIGINT NOT NULL)");
    let check = graph
        .node("gate", CheckLimits)
        .input(graph.read::<Change<Amount>>("limits"), Route::by_key(["customer"]))
        .input(graph.read::<Amount>("orders"), Route::by_key(["customer"]));
    check.output::<Amount>().append_to("accepted");
    check.output::<Amount>().append_to("refused");
    graph
}

fn main() -> ExitCode {
    App::new().graph(credit()).main()
}

#[test]
fn orders_follow_the_limit_as_it_changes() -> Result<()> {
    let amount = |customer: &str, cents| Amount { customer: customer.into(), cents };
    let pause = std::time::Duration::from_millis(1);
    let outcome = ticklane::Harness::new(credit())
        .table::<Amount>("limits", ["customer"])
        .write("limits", [amount("ada", 500)])
        .write("orders", [amount("ada", 500), amount("ada", 501)])
        .advance(pause)
        .write("limits", [amount("ada", 900)])
        .write("orders", [amount("ada", 502), amount("bo", 1)])
        .advance(pause)
        .delete("limits", [amount("ada", 0)])
        .write("orders", [amount("ada", 2)])
        .run()?;

    assert_eq!(outcome.rows::<Amount>("accepted")?, [amount("ada", 500), amount("ada", 502)]);
    assert_eq!(outcome.rows::<Amount>("refused")?, [amount("ada", 501), amount("bo", 1), amount("ada", 2)]);
    Ok(())
}
