//! A sink's table as PostgreSQL's catalog describes it, and which of its types take which of Ticklane's.

use ticklane_core::schema::{Column, Type};
use ticklane_core::{Result, bail};

use super::client::{Client, get};
use super::options::PostgresOptions;

/// PostgreSQL cuts longer names short.
const NAME_BYTES_MAX: usize = 63;

const DESCRIBE: &str = "
    SELECT n.nspname::text, a.attname::text, format_type(a.atttypid, a.atttypmod),
        format_type(coalesce(nullif(t.typbasetype, 0), t.oid), NULL), t.typcategory::text,
        a.attnotnull AND NOT a.atthasdef AND a.attidentity = '', c.relpersistence = 'p'
    FROM pg_class c
    JOIN pg_namespace n ON n.oid = c.relnamespace
    JOIN pg_attribute a ON a.attrelid = c.oid AND a.attnum > 0 AND NOT a.attisdropped
    JOIN pg_type t ON t.oid = a.atttypid
    WHERE c.oid = to_regclass($1)";

/// A name in double quotes.
pub(super) fn identifier(name: &str) -> Result<String> {
    if name.is_empty() || name.len() > NAME_BYTES_MAX || name.contains('\0') {
        bail!(Invalid, "a name in PostgreSQL has 1 to {NAME_BYTES_MAX} bytes and no NUL, unlike {name:?}");
    }
    Ok(format!("\"{}\"", name.replace('"', "\"\"")))
}

/// The table's quoted name, with its schema if the options give one.
pub(super) fn given_name(options: &PostgresOptions) -> Result<String> {
    let parts: Result<Vec<_>> = options.schema.iter().chain([&options.table]).map(|part| identifier(part)).collect();
    Ok(parts?.join("."))
}

pub(super) struct TableColumn {
    pub name: String,
    /// Its type, as SQL.
    pub declared_type: String,
    /// The same without a domain, a length or a precision.
    pub base_type: String,
    /// The letter of `pg_type.typcategory`.
    category: String,
    /// Whether an `INSERT` must give it a value.
    pub is_required: bool,
}

impl TableColumn {
    pub fn is_json(&self) -> bool {
        matches!(self.base_type.as_str(), "json" | "jsonb")
    }

    /// Whether it has a use for values of a type. Text is left to the server, which parses it.
    fn takes(&self, data_type: &Type) -> bool {
        let is_integer = matches!(self.base_type.as_str(), "smallint" | "integer" | "bigint");
        match (data_type, self.category.as_str()) {
            (Type::Text | Type::Json | Type::Uuid, _) | (_, "S") => true,
            _ if self.is_json() => true,
            (Type::Boolean, category) => category == "B",
            (Type::Bytes, _) => self.base_type == "bytea",
            (Type::Date | Type::Time | Type::Timestamp | Type::TimestampTz, category) => category == "D",
            (Type::Array(item), category) => category == "A" && can_be_item(item),
            // The types of extensions, such as pgvector's, have the category U.
            (Type::Vector(_), category) => category == "A" || category == "U",
            (Type::Struct(_) | Type::Map(..), _) => false,
            (Type::Float32 | Type::Float64 | Type::Decimal { scale: 1.., .. }, category) => {
                category == "N" && !is_integer
            }
            (_, category) => category == "N",
        }
    }
}

pub(super) struct Table {
    /// Its quoted schema.
    pub schema: String,
    /// Its quoted name, with that schema.
    pub name: String,
    pub columns: Vec<TableColumn>,
}

impl Table {
    pub async fn find(client: &Client, options: &PostgresOptions) -> Result<Option<Self>> {
        let rows = client.query(DESCRIBE, &[&given_name(options)?]).await?;
        let Some(first) = rows.first() else { return Ok(None) };
        let schema = identifier(get(first, 0)?)?;
        if !get::<bool>(first, 6)? {
            bail!(
                Invalid,
                "table {} is temporary or unlogged, so it can lose rows that the sink has stored",
                given_name(options)?
            );
        }
        let mut columns = Vec::new();
        for row in &rows {
            columns.push(TableColumn {
                name: get(row, 1)?,
                declared_type: get(row, 2)?,
                base_type: get(row, 3)?,
                category: get(row, 4)?,
                is_required: get(row, 5)?,
            });
        }
        Ok(Some(Self { name: format!("{schema}.{}", identifier(&options.table)?), schema, columns }))
    }

    pub async fn get(client: &Client, options: &PostgresOptions) -> Result<Self> {
        match Self::find(client, options).await? {
            Some(table) => Ok(table),
            None => bail!(Invalid, "PostgreSQL has no table {}", given_name(options)?),
        }
    }

    /// The column that is to hold one of the sink's.
    pub fn column_for(&self, column: &Column) -> Result<&TableColumn> {
        let (table, name, wanted) = (&self.name, identifier(&column.name)?, type_for(&column.data_type));
        match self.columns.iter().find(|found| found.name == column.name) {
            None => bail!(
                Invalid,
                "the table has no column {name}; in PostgreSQL, run ALTER TABLE {table} ADD COLUMN {name} {wanted}"
            ),
            Some(found) if !found.takes(&column.data_type) => bail!(
                Invalid,
                "column {name} is {} in the sink, and {} in table {table}; cast it, or change the table's to {wanted}",
                column.data_type,
                found.declared_type
            ),
            Some(found) => Ok(found),
        }
    }
}

/// Whether a list of this type is an array in PostgreSQL. Any other list is JSON.
fn can_be_item(item: &Type) -> bool {
    !matches!(item, Type::Bytes | Type::Json) && !item.to_arrow().is_nested()
}

/// The type of a column that is created for values of this type.
pub(super) fn type_for(data_type: &Type) -> String {
    let name = match data_type {
        Type::Boolean => "boolean",
        Type::Int8 | Type::UInt8 | Type::Int16 => "smallint",
        Type::UInt16 | Type::Int32 => "integer",
        Type::UInt32 | Type::Int64 => "bigint",
        Type::UInt64 => "numeric(20, 0)",
        Type::Float32 => "real",
        Type::Float64 => "double precision",
        Type::Decimal { precision, scale } => return format!("numeric({precision}, {scale})"),
        Type::Text => "text",
        Type::Uuid => "uuid",
        Type::Bytes => "bytea",
        Type::Date => "date",
        Type::Time => "time",
        Type::Timestamp => "timestamp",
        Type::TimestampTz => "timestamptz",
        Type::Vector(_) => "real[]",
        Type::Array(item) if can_be_item(item) => return format!("{}[]", type_for(item)),
        Type::Json | Type::Array(_) | Type::Struct(_) | Type::Map(..) => "jsonb",
    };
    name.to_owned()
}
