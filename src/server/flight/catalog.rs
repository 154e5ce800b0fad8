//! The catalog as Flight SQL's clients list it. There is one catalog, with no name, and a schema is a database.

use std::sync::Arc;

use arrow_array::{ArrayRef, Int32Array, RecordBatch, StringArray};
use arrow_flight::error::Result;
use arrow_flight::sql::{CommandGetDbSchemas, CommandGetPrimaryKeys, CommandGetTables};
use arrow_schema::{DataType, Field, Schema};
use ticklane_core::catalog::{Catalog, Collection, DEFAULT_DATABASE, split_name};
use ticklane_core::schema::Column;

/// The metadata of a field that has its type as SQL spells it.
const TYPE_NAME_KEY: &str = "ARROW:FLIGHT:SQL:TYPE_NAME";

/// The default database is the schema with no name.
fn schema_name(database: &str) -> &str {
    if database == DEFAULT_DATABASE { "" } else { database }
}

fn listed(catalog: &Catalog) -> impl Iterator<Item = &Arc<Collection>> {
    catalog.collections().filter(|it| it.hidden.is_none() && it.check_readable().is_ok())
}

pub(super) fn schemas(catalog: &Catalog, command: CommandGetDbSchemas) -> Result<RecordBatch> {
    let mut schemas = command.into_builder();
    for database in catalog.databases() {
        schemas.append("", schema_name(&database.name));
    }
    schemas.build()
}

pub(super) fn tables(catalog: &Catalog, command: CommandGetTables) -> Result<RecordBatch> {
    let mut tables = command.into_builder();
    let collections = listed(catalog).map(|it| (&it.name, it.kind.to_string().to_uppercase(), &it.columns));
    let views = catalog.plain_views().map(|view| (&view.name, "VIEW".to_owned(), &view.columns));
    for (full_name, kind, columns) in collections.chain(views) {
        let (database, name) = split_name(full_name);
        tables.append("", schema_name(database), name, kind, &with_type_names(columns))?;
    }
    tables.build()
}

fn with_type_names(columns: &[Column]) -> Schema {
    let field = |(field, column): (&Arc<Field>, &Column)| {
        let mut field = Field::clone(field);
        field.metadata_mut().insert(TYPE_NAME_KEY.to_owned(), column.data_type.to_string());
        field
    };
    Schema::new(Column::to_arrow(columns).fields().iter().zip(columns).map(field).collect::<Vec<_>>())
}

pub(super) fn primary_keys_schema() -> Schema {
    Schema::new(vec![
        Field::new("catalog_name", DataType::Utf8, true),
        Field::new("db_schema_name", DataType::Utf8, true),
        Field::new("table_name", DataType::Utf8, false),
        Field::new("column_name", DataType::Utf8, false),
        Field::new("key_name", DataType::Utf8, true),
        Field::new("key_sequence", DataType::Int32, false),
    ])
}

/// The names in the command are no patterns. With no schema, it asks about the tables of that name in all.
pub(super) fn primary_keys(catalog: &Catalog, command: &CommandGetPrimaryKeys) -> Result<RecordBatch> {
    let mut keys = Vec::new();
    for collection in listed(catalog).filter(|_| command.catalog().is_empty()) {
        let (database, name) = split_name(&collection.name);
        let schema = schema_name(database);
        if name == command.table && command.db_schema.as_ref().is_none_or(|asked| asked == schema) {
            let columns = collection.key.iter().map(|&column| &collection.columns[column].name);
            keys.extend(columns.zip(1..).map(|(column, position)| (schema, position, column)));
        }
    }
    keys.sort();
    let repeated = |text: &str| Arc::new(StringArray::new_repeated(text, keys.len())) as ArrayRef;
    let columns = vec![
        repeated(""),
        Arc::new(StringArray::from_iter_values(keys.iter().map(|(schema, ..)| schema))),
        repeated(&command.table),
        Arc::new(StringArray::from_iter_values(keys.iter().map(|(.., column)| column))),
        repeated(&format!("{}_pkey", command.table)),
        Arc::new(Int32Array::from_iter_values(keys.iter().map(|&(_, position, _)| position))),
    ];
    Ok(RecordBatch::try_new(Arc::new(primary_keys_schema()), columns)?)
}

/// There are no foreign keys, but tools ask for those of every table.
pub(super) fn foreign_keys() -> RecordBatch {
    let mut fields = Vec::new();
    for side in ["pk", "fk"] {
        for (name, is_nullable) in [("catalog", true), ("db_schema", true), ("table", false), ("column", false)] {
            fields.push(Field::new(format!("{side}_{name}_name"), DataType::Utf8, is_nullable));
        }
    }
    fields.extend([
        Field::new("key_sequence", DataType::Int32, false),
        Field::new("fk_key_name", DataType::Utf8, true),
        Field::new("pk_key_name", DataType::Utf8, true),
        Field::new("update_rule", DataType::UInt8, false),
        Field::new("delete_rule", DataType::UInt8, false),
    ]);
    RecordBatch::new_empty(Arc::new(Schema::new(fields)))
}
