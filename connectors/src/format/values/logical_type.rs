//! The logical types of Avro, Kafka Connect and Debezium: what a plain number, string or byte array stands for.

use super::dialect::Dialect;
use super::infinity;
use super::scalar::Scalar;
use super::time_unit::TimeUnit;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum LogicalType {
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
    /// The logical type that Kafka Connect or Debezium calls `name`.
    pub fn from_connect_name(name: &str, scale: Option<i64>) -> Self {
        let local = |unit| Self::Timestamp { unit, utc: false };
        let packages = ["io.debezium.time.", "io.debezium.data.", "org.apache.kafka.connect.data."];
        match packages.into_iter().find_map(|package| name.strip_prefix(package)) {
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

    /// Interprets a plain value as this logical type.
    pub fn apply(self, value: Scalar) -> Scalar {
        let count = || i64::try_from(value.integer(Dialect::Record)?).ok();
        let time = match (self, value) {
            (Self::Decimal(scale), Scalar::Bytes(bytes)) => return Scalar::from_unscaled_bytes(bytes, scale),
            (_, Scalar::Null | Scalar::Text(_)) => return value,
            (Self::Date, _) => count().map(Scalar::Date),
            (Self::Time(unit), _) => count().and_then(|count| unit.to_micros(count)).map(Scalar::Time),
            (Self::Timestamp { unit, utc }, _) => {
                let micros =
                    |count| if infinity::COUNTS.contains(&count) { Some(count) } else { unit.to_micros(count) };
                count().and_then(micros).map(|micros| Scalar::Timestamp { micros, utc })
            }
            _ => return value,
        };
        time.unwrap_or(Scalar::Unrepresentable("a time out of range"))
    }
}
