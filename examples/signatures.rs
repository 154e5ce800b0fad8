//! Keeps a MinHash signature of the products that each customer has bought, from which similar customers can be found.
//!
//! A signature has 256 bytes, so the state of twenty million customers is far larger than memory. The node is written as
//! if it were not.
//!
//! ```sh
//! TICKLANE_CONNECTIONS_SHOP_BROKERS=localhost:9092 TICKLANE_MEMORY_BUDGET=512MiB cargo run --example signatures -- run
//! ```

use std::process::ExitCode;

use serde::{Deserialize, Serialize};
use ticklane::{App, Context, Graph, KeyedNode, Result};

const HASHES: usize = 32;

#[derive(Clone, Serialize, Deserialize)]
struct Purchase {
    customer: String,
    product: i64,
}

/// Customers with similar products are likely to have the same `bucket`.
#[derive(Clone, Serialize, Deserialize)]
struct Bucket {
    customer: String,
    purchases: i64,
    bucket: i64,
}

/// One of a family of hash functions.
fn hash(number: usize, product: i64) -> i64 {
    product.wrapping_add(number as i64 + 1).wrapping_mul(0x2545_f491_4f6c_dd1d) & i64::MAX
}

struct Signatures;

impl KeyedNode for Signatures {
    type Key = String;
    type In = Purchase;
    type Out = Bucket;
    type State = (i64, [i64; HASHES]);

    fn on_row(&self, (purchases, minima): &mut Self::State, purchase: Purchase, cx: &mut Context<Self>) -> Result<()> {
        for (number, minimum) in minima.iter_mut().enumerate() {
            let hash = hash(number, purchase.product);
            *minimum = if *purchases == 0 { hash } else { hash.min(*minimum) };
        }
        *purchases += 1;
        cx.emit(Bucket { customer: purchase.customer, purchases: *purchases, bucket: minima[0] ^ minima[HASHES - 1] });
        Ok(())
    }
}

fn main() -> ExitCode {
    let graph = Graph::new("shop");
    graph.sql(
        "CREATE STREAM purchases (customer TEXT NOT NULL, product BIGINT NOT NULL)
           WITH (connector = 'kafka', connection = 'shop', topic = 'purchases', format = 'json');
         CREATE SINK buckets FROM customer_buckets
           WITH (connector = 'kafka', connection = 'shop', topic = 'buckets', format = 'json', key = 'customer')",
    );
    graph
        .read::<Purchase>("purchases")
        .key_by(|purchase| purchase.customer.clone())
        .node("signatures", Signatures)
        .stream_to("customer_buckets");
    App::new().graph(graph).main()
}
