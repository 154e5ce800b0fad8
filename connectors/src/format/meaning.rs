//! What a writer's schema says that its plain numbers, bytes and strings stand for.

use super::scalar::{Scalar, TimeUnit};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum LogicalType {
    #[default]
    Plain,
    Date,
    Time(TimeUnit),
    Timestamp {
        unit: TimeUnit,
        utc: bool,
    },
    /// A timestamp as text, with an offset.
    ZonedTimestamp,
    /// Bytes that hold the digits of a decimal of this scale.
    Decimal(i64),
    /// A record of a decimal's `scale` and, as bytes, its `value`.
    VariableScaleDecimal,
    /// A string that holds JSON.
    Json,
}

impl LogicalType {
    /// By the name that Kafka Connect or Debezium gives a type.
    pub fn from_connect_name(name: &str, scale: Option<i64>) -> Self {
        let local = |unit| Self::Timestamp { unit, utc: false };
        let own = |prefix| name.strip_prefix(prefix);
        match own("io.debezium.time.").or(own("io.debezium.data.")).or(own("org.apache.kafka.connect.data.")) {
            Some("Date") => Self::Date,
            Some("Time") => Self::Time(TimeUnit::Millis),
            Some("MicroTime") => Self::Time(TimeUnit::Micros),
            Some("NanoTime") => Self::Time(TimeUnit::Nanos),
            Some("Timestamp") => local(TimeUnit::Millis),
            Some("MicroTimestamp") => local(TimeUnit::Micros),
            Some("NanoTimestamp") => local(TimeUnit::Nanos),
            Some("ZonedTimestamp") => Self::ZonedTimestamp,
            Some("Decimal") => Self::Decimal(scale.unwrap_or(0)),
            Some("VariableScaleDecimal") => Self::VariableScaleDecimal,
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
        time.unwrap_or(Scalar::Unrepresentable("a time out of range"))
    }
}
