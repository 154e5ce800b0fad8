//! A keyed node with state and a timer: it totals a customer's purchases once the customer has gone quiet.
//!
//! ```text
//! cargo run --example checkout -- run
//! ticklane sql "INSERT INTO purchases VALUES ('ada', 250), ('ada', 475)"
//! ticklane tail baskets
//! ```

use std::process::ExitCode;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use ticklane::{App, Context, Graph, KeyedNode, Result};

#[derive(Clone, Serialize, Deserialize)]
struct Purchase {
    customer: String,
    cents: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Basket {
    customer: String,
    cents: u64,
}

struct Checkout {
    idle: Duration,
}

impl KeyedNode for Checkout {
    type Key = String;
    type In = Purchase;
    type Out = Basket;
    type State = u64;

    fn on_row(&self, cents: &mut u64, purchase: Purchase, cx: &mut Context<Self>) -> Result<()> {
        *cents = cents.checked_add(purchase.cents).ok_or("the basket is too full")?;
        cx.set_timer(cx.time() + self.idle);
        Ok(())
    }

    fn on_timer(&self, cents: &mut u64, cx: &mut Context<Self>) -> Result<()> {
        cx.emit(Basket { customer: cx.key().clone(), cents: *cents });
        cx.forget_key();
        Ok(())
    }
}

fn shop() -> Graph {
    let graph = Graph::new("shop");
    graph
        .read::<Purchase>("purchases")
        .key_by(|purchase| purchase.customer.clone())
        .node("checkout", Checkout { idle: Duration::from_secs(2) })
        .append_to("baskets");
    graph
}

fn main() -> ExitCode {
    App::new().graph(shop()).main()
}

#[test]
fn a_basket_closes_after_two_quiet_seconds() -> Result<()> {
    let purchase = |customer: &str, cents| Purchase { customer: customer.into(), cents };
    let outcome = ticklane::Harness::new(shop())
        .write("purchases", [purchase("ada", 250), purchase("bo", 90), purchase("bo", u64::MAX)])
        .advance(Duration::from_millis(1500))
        .write("purchases", [purchase("ada", 475)])
        .advance(Duration::from_secs(3))
        .write("purchases", [purchase("ada", 1), purchase("cy", 2)])
        .advance(Duration::from_secs(1))
        .run()?;

    let basket = |customer: &str, cents| Basket { customer: customer.into(), cents };
    assert_eq!(outcome.rows::<Basket>("baskets")?, [basket("bo", 90), basket("ada", 725)]);
    let reasons: Vec<_> = outcome.dead_letters()?.into_iter().map(|letter| letter.reason).collect();
    assert_eq!(reasons, ["the basket is too full"]);
    Ok(())
}
