//! PostgreSQL's types, and which of them stands for each of ours. Every value of ours fits the type that stands for it.

use datafusion::arrow::datatypes::{DataType, Field};
use ticklane_core::schema::{Type, is_json, is_uuid};

/// A type of PostgreSQL that is no array. Each has the name that it has there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[expect(missing_docs)]
pub enum PgScalar {
    Bool,
    Bytea,
    Name,
    Int8,
    Int2,
    Int4,
    Text,
    Oid,
    Json,
    Float4,
    Float8,
    Bpchar,
    Varchar,
    Date,
    Time,
    Timestamp,
    TimestampTz,
    Interval,
    Numeric,
    Uuid,
    Jsonb,
}

/// What `pg_type` says of a type.
pub(super) struct Entry {
    pub scalar: PgScalar,
    pub oid: u32,
    pub array_oid: u32,
    pub name: &'static str,
    pub sql_name: &'static str,
    /// In bytes, or -1 if it varies.
    pub length: i16,
}

const fn entry(scalar: PgScalar, oids: [u32; 2], name: &'static str, sql_name: &'static str, length: i16) -> Entry {
    Entry { scalar, oid: oids[0], array_oid: oids[1], name, sql_name, length }
}

/// In the order of [`PgScalar`].
pub(super) static ENTRIES: [Entry; 21] = [
    entry(PgScalar::Bool, [16, 1000], "bool", "boolean", 1),
    entry(PgScalar::Bytea, [17, 1001], "bytea", "bytea", -1),
    entry(PgScalar::Name, [19, 1003], "name", "name", 64),
    entry(PgScalar::Int8, [20, 1016], "int8", "bigint", 8),
    entry(PgScalar::Int2, [21, 1005], "int2", "smallint", 2),
    entry(PgScalar::Int4, [23, 1007], "int4", "integer", 4),
    entry(PgScalar::Text, [25, 1009], "text", "text", -1),
    entry(PgScalar::Oid, [26, 1028], "oid", "oid", 4),
    entry(PgScalar::Json, [114, 199], "json", "json", -1),
    entry(PgScalar::Float4, [700, 1021], "float4", "real", 4),
    entry(PgScalar::Float8, [701, 1022], "float8", "double precision", 8),
    entry(PgScalar::Bpchar, [1042, 1014], "bpchar", "character", -1),
    entry(PgScalar::Varchar, [1043, 1015], "varchar", "character varying", -1),
    entry(PgScalar::Date, [1082, 1182], "date", "date", 4),
    entry(PgScalar::Time, [1083, 1183], "time", "time without time zone", 8),
    entry(PgScalar::Timestamp, [1114, 1115], "timestamp", "timestamp without time zone", 8),
    entry(PgScalar::TimestampTz, [1184, 1185], "timestamptz", "timestamp with time zone", 8),
    entry(PgScalar::Interval, [1186, 1187], "interval", "interval", 16),
    entry(PgScalar::Numeric, [1700, 1231], "numeric", "numeric", -1),
    entry(PgScalar::Uuid, [2950, 2951], "uuid", "uuid", 16),
    entry(PgScalar::Jsonb, [3802, 3807], "jsonb", "jsonb", -1),
];

/// A type of PostgreSQL.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PgType {
    /// The type itself, or that of its items.
    pub scalar: PgScalar,
    /// Whether it is an array, of one dimension.
    pub is_array: bool,
    /// The precision and scale of a `numeric`, as PostgreSQL packs them, or -1.
    pub modifier: i32,
}

impl From<PgScalar> for PgType {
    fn from(scalar: PgScalar) -> Self {
        Self { scalar, is_array: false, modifier: -1 }
    }
}

impl PgType {
    /// The type that stands for a column's. A struct, a map and a list of anything nested are `json`.
    pub fn of(data_type: &Type) -> Self {
        let numeric = |precision: u8, scale: i8| Self {
            modifier: (i32::from(precision) << 16 | i32::from(scale)) + 4,
            ..PgScalar::Numeric.into()
        };
        Self::from(match data_type {
            Type::Boolean => PgScalar::Bool,
            Type::Int8 | Type::UInt8 | Type::Int16 => PgScalar::Int2,
            Type::UInt16 | Type::Int32 => PgScalar::Int4,
            Type::UInt32 | Type::Int64 => PgScalar::Int8,
            Type::UInt64 => return numeric(20, 0),
            Type::Decimal { precision, scale } => return numeric(*precision, *scale),
            Type::Float32 => PgScalar::Float4,
            Type::Float64 => PgScalar::Float8,
            Type::Text => PgScalar::Text,
            Type::Bytes => PgScalar::Bytea,
            Type::Date => PgScalar::Date,
            Type::Time => PgScalar::Time,
            Type::Timestamp => PgScalar::Timestamp,
            Type::TimestampTz => PgScalar::TimestampTz,
            Type::Uuid => PgScalar::Uuid,
            Type::Vector(_) => return Self::array_of(PgScalar::Float4),
            Type::Array(item) if !item.to_arrow().is_nested() => return Self { is_array: true, ..Self::of(item) },
            Type::Json | Type::Array(_) | Type::Struct(_) | Type::Map(..) => PgScalar::Json,
        })
    }

    /// The same for a column of a result, which may have a type that cannot be stored.
    pub fn of_field(field: &Field) -> Self {
        match (Type::from_arrow(field.data_type()), field.data_type()) {
            (Ok(Type::Text), _) if is_json(field) => PgScalar::Json.into(),
            (Ok(Type::Text), _) if is_uuid(field) => PgScalar::Uuid.into(),
            (Ok(data_type), _) => Self::of(&data_type),
            (_, DataType::Interval(_) | DataType::Duration(_)) => PgScalar::Interval.into(),
            (_, other) if other.is_numeric() => PgScalar::Numeric.into(),
            (_, other) if other.is_nested() => PgScalar::Json.into(),
            _ => PgScalar::Text.into(),
        }
    }

    /// An array of a type.
    pub fn array_of(scalar: PgScalar) -> Self {
        Self { is_array: true, ..scalar.into() }
    }

    /// The type that has this object id, if it is one that we know.
    pub fn from_oid(oid: u32) -> Option<Self> {
        let entry = ENTRIES.iter().find(|entry| entry.oid == oid || entry.array_oid == oid)?;
        Some(Self { is_array: entry.array_oid == oid, ..entry.scalar.into() })
    }

    fn entry(self) -> &'static Entry {
        &ENTRIES[self.scalar as usize]
    }

    /// Its object id.
    pub fn oid(self) -> u32 {
        if self.is_array { self.entry().array_oid } else { self.entry().oid }
    }

    /// The size of a value in bytes, or -1 if that varies.
    pub fn length(self) -> i16 {
        if self.is_array { -1 } else { self.entry().length }
    }

    /// Its name in PostgreSQL's SQL.
    pub fn sql_name(self) -> String {
        let digits = match (self.scalar, self.modifier.saturating_sub(4)) {
            (PgScalar::Numeric, packed @ 0..) => format!("({},{})", packed >> 16, packed & 0xffff),
            _ => String::new(),
        };
        format!("{}{digits}{}", self.entry().sql_name, if self.is_array { "[]" } else { "" })
    }
}
