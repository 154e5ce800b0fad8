//! A fraud service: payments and settlements come from Kafka, and alerts go to the topic `alerts`.
//!
//! ```text
//! SCORES_URL=http://localhost:8000/score TICKLANE_CONNECTIONS_BANK_BROKERS=localhost:9092 cargo run --example fraud -- run
//! ticklane sql "INSERT INTO rules VALUES ('2027-01-01', 5, 1000)"
//! ```

use std::collections::VecDeque;
use std::process::ExitCode;
use std::sync::LazyLock;
use std::time::Duration;

use chrono::{DateTime, TimeDelta, Utc};
use rust_decimal::Decimal;
use serde::{Deserialize, Serialize};
use ticklane::{App, Broadcast, CallId, Context, Graph, KeyedNode, Permanent, Result, Service};

const SQL: &str = "
    CREATE STREAM payments (id TEXT NOT NULL, card TEXT NOT NULL, amount DECIMAL(12, 2) NOT NULL, made_at TIMESTAMPTZ)
      WITH (connector = 'kafka', connection = 'bank', topic = 'payments', event_time = 'made_at', lateness = '2 minutes');
    CREATE STREAM settlements (payment TEXT NOT NULL, made_at TIMESTAMPTZ)
      WITH (connector = 'kafka', connection = 'bank', topic = 'settlements', event_time = 'made_at', lateness = '2 minutes');
    CREATE TABLE rules (since TIMESTAMPTZ PRIMARY KEY, payments_max BIGINT NOT NULL, amount_max DECIMAL(12, 2) NOT NULL);
    CREATE SINK published_alerts AS SELECT * FROM alerts WITH (connector = 'kafka', connection = 'bank', topic = 'alerts')";

const VELOCITY_SPAN: TimeDelta = TimeDelta::minutes(10);
const SETTLEMENT_TIME_MAX: Duration = Duration::from_secs(3600);
const SCORE_MAX: f64 = 0.9;

const RULES: Broadcast<DateTime<Utc>, Rule> = Broadcast::new("rules", |rule| rule.since);
const SCORES: Service<Payment, (Payment, f64)> =
    Service::new("scores").concurrency(100).timeout(Duration::from_secs(2));

#[derive(Clone, Serialize, Deserialize)]
struct Payment {
    id: String,
    card: String,
    amount: Decimal,
    made_at: DateTime<Utc>,
}

#[derive(Clone, Serialize, Deserialize)]
struct Settlement {
    payment: String,
    made_at: DateTime<Utc>,
}

/// What one card may pay within ten minutes, from some time on.
#[derive(Clone, Serialize, Deserialize)]
struct Rule {
    since: DateTime<Utc>,
    payments_max: usize,
    amount_max: Decimal,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Reason {
    Velocity,
    Unsettled,
    Score,
}

#[derive(Clone, Serialize, Deserialize)]
struct Alert {
    reason: Reason,
    #[serde(flatten)]
    payment: Payment,
}

/// Raises an alert for each payment that takes its card over the rule of its time.
struct Velocity;

impl KeyedNode for Velocity {
    type Key = String;
    type In = Payment;
    type Out = Alert;
    /// The card's recent payments, oldest first.
    type State = VecDeque<(DateTime<Utc>, Decimal)>;

    fn on_row(&self, recent: &mut Self::State, payment: Payment, cx: &mut Context<Self>) -> Result<()> {
        recent.retain(|(made_at, _)| payment.made_at - *made_at < VELOCITY_SPAN);
        recent.push_back((payment.made_at, payment.amount));
        cx.set_event_timer((payment.made_at + VELOCITY_SPAN).timestamp_micros());
        let Some((_, rule)) = cx.broadcast(RULES)?.range(..=payment.made_at).next_back() else { return Ok(()) };
        let total: Decimal = recent.iter().map(|(_, amount)| amount).sum();
        if recent.len() > rule.payments_max || total > rule.amount_max {
            cx.counter("alerts").add(1);
            cx.emit(Alert { reason: Reason::Velocity, payment });
        }
        Ok(())
    }

    fn on_timer(&self, _: &mut Self::State, cx: &mut Context<Self>) -> Result<()> {
        cx.forget_key();
        Ok(())
    }
}

/// One attempt to get a payment's score. Ticklane retries it, and logs the answer.
async fn score(url: String, payment: Payment, id: CallId) -> Result<(Payment, f64)> {
    static HTTP: LazyLock<reqwest::Client> = LazyLock::new(reqwest::Client::new);
    let request = HTTP.post(url).header("idempotency-key", id.to_string()).body(serde_json::to_vec(&payment)?);
    let response = request.send().await?;
    if response.status() == reqwest::StatusCode::BAD_REQUEST {
        return Err(Permanent::new(response.text().await?).into());
    }
    Ok((payment, response.error_for_status()?.text().await?.trim().parse()?))
}

/// The whole job. It posts each payment to `scores_url`, which answers with a number from 0 to 1.
pub fn fraud(scores_url: String) -> Graph {
    let graph = Graph::new("fraud");
    graph.sql(SQL);
    let payments = graph.read::<Payment>("payments");
    let settlements = graph.read::<Settlement>("settlements");

    let too_fast = payments
        .key_by(|payment| payment.card.clone())
        .in_event_time_order(|payment| payment.made_at)
        .with_broadcast(RULES)
        .node("velocity", Velocity);

    let settlements = settlements.key_by(|settlement| settlement.payment.clone()).in_event_time_order(|it| it.made_at);
    let unsettled = payments
        .key_by(|payment| payment.id.clone())
        .in_event_time_order(|payment| payment.made_at)
        .left_interval_join("settled", settlements, Duration::ZERO, SETTLEMENT_TIME_MAX)
        .filter(|(_, settlement)| settlement.is_none())
        .map(|(payment, _)| Alert { reason: Reason::Unsettled, payment });

    let suspect = payments
        .map_async(SCORES, move |payment, id| score(scores_url.clone(), payment, id))
        .filter(|(_, score)| *score > SCORE_MAX)
        .map(|(payment, _)| Alert { reason: Reason::Score, payment });

    too_fast.merge(unsettled).merge(suspect).column("amount", "DECIMAL(12, 2)").stream_to("alerts");
    graph
}

fn main() -> ExitCode {
    let scores_url = std::env::var("SCORES_URL").unwrap_or_else(|_| "http://localhost:8000/score".to_owned());
    App::new().graph(fraud(scores_url)).main()
}

#[cfg(test)]
mod tests;
