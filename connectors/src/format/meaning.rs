//! What a writer's schema says that its plain numbers, bytes and strings stand for.

use super::scalar::{Scalar, Unit};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Meaning {
    #[default]
    Plain,
    Date,
    Time(Unit),
    Timestamp {
        unit: Unit,
        utc: bool,
    },
    /// A timestamp as text, with an offset.
    Zoned,
    /// Bytes that hold the digits of a decimal of this scale.
    Decimal(i64),
    /// A record of a decimal's `scale` and, as bytes, its `value`.
    ScaledDecimal,
    /// A string that holds JSON.
    Json,
}

impl Meaning {
    /// By the name that Kafka Connect or Debezium gives a type.
    pub fn of_connect(name: &str, scale: Option<i64>) -> Self {
        let local = |unit| Self::Timestamp { unit, utc: false };
        let own = |prefix| name.strip_prefix(prefix);
        match own("io.debezium.time.").or(own("io.debezium.data.")).or(own("org.apache.kafka.connect.data.")) {
            Some("Date") => Self::Date,
            Some("Time") => Self::Time(Unit::Millis),
            Some("MicroTime") => Self::Time(Unit::Micros),
            Some("NanoTime") => Self::Time(Unit::Nanos),
            Some("Timestamp") => local(Unit::Millis),
            Some("MicroTimestamp") => local(Unit::Micros),
            Some("NanoTimestamp") => local(Unit::Nanos),
            Some("ZonedTimestamp") => Self::Zoned,
            Some("Decimal") => Self::Decimal(scale.unwrap_or(0)),
            Some("VariableScaleDecimal") => Self::ScaledDecimal,
            Some("Json") => Self::Json,
            _ => Self::Plain,
        }
    }

    /// What a plain value stands for.
    pub fn apply(self, value: Scalar) -> Scalar {
        let count = || i64::try_from(value.integer()?).ok();
        let time = match (self, value) {
            (Self::Decimal(scale), Scalar::Bytes(bytes)) => return Scalar::unscaled(bytes, scale),
            (_, Scalar::Null | Scalar::Text(_)) => return value,
            (Self::Date, _) => count().map(Scalar::Date),
            (Self::Time(unit), _) => count().and_then(|count| unit.micros(count)).map(Scalar::Time),
            (Self::Timestamp { unit, utc }, _) => {
                count().and_then(|count| unit.micros(count)).map(|micros| Scalar::Timestamp { micros, utc })
            }
            _ => return value,
        };
        time.unwrap_or(Scalar::Unfit("a time out of range"))
    }
}
