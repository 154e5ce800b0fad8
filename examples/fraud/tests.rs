//! The whole job, with its SQL and its sink, and no server.

use ticklane::Harness;

use super::*;

fn minute(minute: i64) -> DateTime<Utc> {
    "2024-12-31T12:00:00Z".parse::<DateTime<Utc>>().unwrap() + TimeDelta::minutes(minute)
}

fn payment(id: &str, card: &str, cents: i64, at: i64) -> Payment {
    Payment { id: id.into(), card: card.into(), amount: Decimal::new(cents, 2), made_at: minute(at) }
}

fn settlement(payment: &str, at: i64) -> Settlement {
    Settlement { payment: payment.into(), made_at: minute(at) }
}

#[test]
fn each_kind_of_alert_reaches_the_topic() -> Result<()> {
    let outcome = Harness::new(fraud(String::new()))
        .answer(SCORES, |payment| Ok((payment.clone(), if payment.card == "stolen" { 0.99 } else { 0.1 })))
        .sql("INSERT INTO rules VALUES ('2024-12-31', 2, 500)")
        // The third payment of ten minutes comes first.
        .write("payments", [payment("c", "ada", 100, 9), payment("a", "ada", 100, 0), payment("b", "ada", 100, 8)])
        .write("payments", [payment("d", "stolen", 100, 9)])
        .advance(Duration::from_secs(1))
        .sql("INSERT INTO rules VALUES ('2024-12-31T12:30:00Z', 2, 20)")
        .write("payments", [payment("e", "bob", 2001, 29), payment("f", "cy", 2001, 30)])
        .write("settlements", ["b", "c", "d", "e", "f"].map(|id| settlement(id, 61)))
        .write("settlements", [settlement("a", 61)])
        .write("payments", [payment("last", "dan", 1, 200)])
        .write("settlements", [settlement("last", 200)])
        .run()?;

    let alerts = outcome.changes::<Alert>("published_alerts")?;
    let mut alerts: Vec<_> =
        alerts.iter().map(|(_, alert)| (alert.row().payment.id.as_str(), alert.row().reason)).collect();
    alerts.sort_by_key(|(id, _)| *id);
    assert_eq!(
        alerts,
        [("a", Reason::Unsettled), ("c", Reason::Velocity), ("d", Reason::Score), ("f", Reason::Velocity)]
    );
    assert_eq!(outcome.counter("fraud.velocity", "alerts")?, 2);
    assert!(outcome.dead_letters()?.is_empty());
    Ok(())
}
