//! Converts between Milvus's schemas and Ticklane's definitions.
//!
//! Whatever a Milvus field says beyond its type is kept in the column's properties, so it is returned as it was given.
//! A type that Milvus lacks is shown as the nearest that it has, or else as text.

use std::ops::RangeInclusive;

use ticklane_core::catalog::{Collection, CollectionKind, Definition, PARTITION_COLUMN, split_name};
use ticklane_core::schema::{Column, Properties, Type};
use ticklane_core::{Result, bail, err};
use ticklane_sql::{DYNAMIC_COLUMN, dynamic_column};

use super::error::{reject_unsupported, unsupported};
use super::options::{check_name, pairs, parse_option, properties};
use super::proto::default_value::Literal;
use super::proto::{DataType, DefaultValue, Field, Schema};

/// The prefix of the properties that this service keeps for itself. Clients cannot use it.
const INTERNAL_PREFIX: char = '$';
pub(super) const CONSISTENCY: &str = "$consistency";
pub(super) const DESCRIPTION: &str = "$description";
const PARTITION_KEY: &str = "$partition_key";
const CLUSTERING_KEY: &str = "$clustering_key";

pub(super) const MAX_LENGTH_KEY: &str = "max_length";
pub(super) const MAX_CAPACITY_KEY: &str = "max_capacity";
const DIM_KEY: &str = "dim";
const LENGTH_MAX: usize = 65_535;
const CAPACITY_MAX: usize = 4096;
const DIMENSIONS_MAX: usize = 32_768;
const FIRST_FIELD_ID: usize = 100;

/// The types that are the same on both sides.
const SHARED_TYPES: [(DataType, Type); 8] = [
    (DataType::Bool, Type::Boolean),
    (DataType::Int8, Type::Int8),
    (DataType::Int16, Type::Int16),
    (DataType::Int32, Type::Int32),
    (DataType::Int64, Type::Int64),
    (DataType::Float, Type::Float32),
    (DataType::Double, Type::Float64),
    (DataType::Varchar, Type::Text),
];

/// Milvus's name for a type code, which may be an unknown one.
pub(super) fn type_name(code: i32) -> String {
    DataType::try_from(code).map_or_else(|_| format!("number {code}"), |kind| kind.as_str_name().to_owned())
}

fn shared_type(code: i32) -> Result<Type> {
    let found = SHARED_TYPES.into_iter().find(|(milvus, _)| *milvus as i32 == code);
    found.map(|(_, ticklane)| ticklane).ok_or_else(|| unsupported(format_args!("the type {}", type_name(code))))
}

/// A parameter that a field's type requires.
fn required_parameter(parameters: &Properties, name: &str, range: RangeInclusive<usize>) -> Result<usize> {
    let given = parse_option(parameters, name)?.filter(|given| range.contains(given));
    given.ok_or_else(|| err!(Invalid, "it needs {name}, from {} to {}", range.start(), range.end()))
}

/// A default as SQL spells it.
fn sql_literal(default: Literal, kind: &Type) -> Result<String> {
    let quoted = |text: &str| format!("'{}'", text.replace('\'', "''"));
    Ok(match (default, kind) {
        (Literal::Bool(boolean), Type::Boolean) => boolean.to_string(),
        (Literal::Int(number), Type::Int8 | Type::Int16 | Type::Int32) => number.to_string(),
        (Literal::Long(number), Type::Int64) => number.to_string(),
        (Literal::Float(number), Type::Float32) if number.is_finite() => format!("{number:?}"),
        (Literal::Double(number), Type::Float64) if number.is_finite() => format!("{number:?}"),
        (Literal::Text(text), Type::Text) => quoted(&text),
        (Literal::Json(bytes), Type::Json) => quoted(&String::from_utf8_lossy(&bytes)),
        _ => bail!(Invalid, "its default is not a valid {kind}"),
    })
}

/// A column's default as Milvus has it, unless it is an expression.
fn default_value(column: &Column, kind: DataType) -> Option<Literal> {
    let text = column.default.as_ref()?;
    let unquoted = || {
        let inner = text.strip_prefix('\'')?.strip_suffix('\'')?;
        (!inner.replace("''", "").contains('\'')).then(|| inner.replace("''", "'"))
    };
    Some(match kind {
        DataType::Bool => Literal::Bool(text.parse().ok()?),
        DataType::Int8 | DataType::Int16 | DataType::Int32 => Literal::Int(text.parse().ok()?),
        DataType::Int64 => Literal::Long(text.parse().ok()?),
        DataType::Float => Literal::Float(text.parse().ok()?),
        DataType::Double => Literal::Double(text.parse().ok()?),
        DataType::Varchar => Literal::Text(unquoted()?),
        DataType::Json => Literal::Json(unquoted()?.into()),
        _ => return None,
    })
}

pub(super) fn check_property_name(name: &str) -> Result<()> {
    if name.starts_with(INTERNAL_PREFIX) {
        bail!(Invalid, "the name of a property cannot start with {INTERNAL_PREFIX}, as {name} does");
    }
    Ok(())
}

/// A client's properties, and those of `internal` that are not empty.
fn merge_properties<const N: usize>(mut given: Properties, internal: [(&str, String); N]) -> Result<Properties> {
    given.keys().try_for_each(|name| check_property_name(name))?;
    for (name, value) in internal {
        if !value.is_empty() {
            given.insert(name.to_owned(), value);
        }
    }
    Ok(given)
}

/// The properties that a client has given.
pub(super) fn client_properties(properties: &Properties) -> impl Iterator<Item = (&String, &String)> {
    properties.iter().filter(|(name, _)| !name.starts_with(INTERNAL_PREFIX))
}

fn convert_field(field: Field) -> Result<Column> {
    reject_unsupported([
        (field.unsupported_nullable_items, "NULL in arrays"),
        (field.name == PARTITION_COLUMN, "this name"),
    ])?;
    let data_type = field.kind();
    let parameters = properties(field.parameters);
    let kind = match data_type {
        DataType::Json => Type::Json,
        DataType::FloatVector => Type::Vector(required_parameter(&parameters, DIM_KEY, 1..=DIMENSIONS_MAX)? as u16),
        DataType::Array => {
            required_parameter(&parameters, MAX_CAPACITY_KEY, 1..=CAPACITY_MAX)?;
            Type::Array(Box::new(shared_type(field.item_kind)?))
        }
        _ => shared_type(field.kind)?,
    };
    if kind == Type::Text || kind == Type::Array(Box::new(Type::Text)) {
        required_parameter(&parameters, MAX_LENGTH_KEY, 1..=LENGTH_MAX)?;
    }
    let default = match field.default.and_then(|default| default.literal) {
        Some(literal) => Some(sql_literal(literal, &kind)?),
        None => None,
    };
    let flag = |is_set: bool| if is_set { "true".to_owned() } else { String::new() };
    let internal = [
        (DESCRIPTION, field.description),
        (PARTITION_KEY, flag(field.is_partition_key)),
        (CLUSTERING_KEY, flag(field.is_clustering_key)),
    ];
    Ok(Column {
        default,
        properties: merge_properties(parameters, internal)?,
        ..Column::new(field.name, kind, field.nullable)
    })
}

pub(super) fn column(field: Field) -> Result<Column> {
    check_name("field", &field.name)?;
    let location = format!("field {}", field.name);
    convert_field(field).map_err(|error| error.at(location))
}

/// The table that a schema describes.
pub(super) fn definition(
    name: String,
    schema: Schema,
    shards: u16,
    consistency: i32,
    given: Properties,
) -> Result<Definition> {
    reject_unsupported([
        (!schema.unsupported_functions.is_empty(), "functions in a schema"),
        (!schema.unsupported_struct_arrays.is_empty(), "arrays of structs"),
        (!schema.unsupported_external_source.is_empty(), "external collections"),
        (schema.unsupported_namespaces, "namespaces"),
    ])?;
    let keys: Vec<_> = schema.fields.iter().filter(|field| field.is_key).collect();
    let [key] = keys[..] else { bail!(Invalid, "a collection needs one primary key, and not {}", keys.len()) };
    if !matches!(key.kind(), DataType::Int64 | DataType::Varchar) || key.nullable || key.default.is_some() {
        bail!(Invalid, "the primary key must be an INT64 or a VARCHAR, and can have no NULL and no default");
    }
    if schema.fields.iter().any(|field| field.auto_id && !field.is_key) {
        bail!(Invalid, "only the primary key can have auto_id");
    }
    let automatic_key = key.auto_id || schema.auto_id;
    let key = key.name.clone();

    let is_dynamic = schema.is_dynamic || schema.fields.iter().any(|field| field.is_dynamic);
    let mut columns =
        schema.fields.into_iter().filter(|field| !field.is_dynamic).map(column).collect::<Result<Vec<_>>>()?;
    if is_dynamic {
        columns.push(Column { default: Some("'{}'".to_owned()), ..Column::new(DYNAMIC_COLUMN, Type::Json, false) });
    }
    let properties =
        merge_properties(given, [(DESCRIPTION, schema.description), (CONSISTENCY, consistency.to_string())])?;
    let table = Definition::new(name, CollectionKind::Table, columns, shards).keyed_by(&[key])?;
    Ok(Definition { automatic_key, needs_loading: true, properties, ..table })
}

/// The Milvus type that stands for a Ticklane type.
pub(super) fn milvus_type(kind: &Type) -> DataType {
    match kind {
        Type::UInt8 => DataType::Int16,
        Type::UInt16 => DataType::Int32,
        Type::UInt32 | Type::UInt64 => DataType::Int64,
        Type::Decimal { .. } => DataType::Double,
        Type::Vector(_) => DataType::FloatVector,
        Type::Array(item) if SHARED_TYPES.iter().any(|(_, ticklane)| ticklane == &**item) => DataType::Array,
        Type::Json | Type::Array(_) | Type::Struct(_) | Type::Map(..) => DataType::Json,
        _ => {
            SHARED_TYPES.iter().find(|(_, ticklane)| ticklane == kind).map_or(DataType::Varchar, |(milvus, _)| *milvus)
        }
    }
}

/// The number of the column that can serve as Milvus's primary key: a single key column, of integers or text.
pub(super) fn primary_key_column(collection: &Collection) -> Option<usize> {
    let [key] = collection.key[..] else { return None };
    let kind = &collection.columns[key].data_type;
    (kind.to_arrow().is_integer() || milvus_type(kind) == DataType::Varchar).then_some(key)
}

/// The Milvus type of a column. An integer primary key always has 64 bits there.
pub(super) fn field_type(collection: &Collection, number: usize) -> DataType {
    match milvus_type(&collection.columns[number].data_type) {
        DataType::Int8 | DataType::Int16 | DataType::Int32 if primary_key_column(collection) == Some(number) => {
            DataType::Int64
        }
        kind => kind,
    }
}

pub(super) fn field_id(number: usize) -> i64 {
    (FIRST_FIELD_ID + number) as i64
}

/// The numbers of the columns that are Milvus fields: all but the dynamic column and the partition column.
pub(super) fn field_columns(collection: &Collection) -> impl Iterator<Item = usize> + use<> {
    let hidden = [dynamic_column(collection), collection.partition_column()];
    (0..collection.columns.len()).filter(move |&number| !hidden.contains(&Some(number)))
}

/// The number of the column that is the field of this name.
pub(super) fn find_field(collection: &Collection, name: &str) -> Option<usize> {
    field_columns(collection).find(|&number| collection.columns[number].name == name)
}

/// The schema's version, which clients send with their writes. It changes if a field is added or the name is reused.
pub(super) fn version(collection: &Collection) -> u64 {
    let added = field_columns(collection).filter(|&number| number >= collection.original_column_count()).count();
    collection.created.step(added as i64).into()
}

fn field(collection: &Collection, number: usize) -> Field {
    let column = &collection.columns[number];
    let kind = field_type(collection, number);
    let item_kind = match &column.data_type {
        Type::Array(item) if kind == DataType::Array => milvus_type(item),
        _ => DataType::None,
    };
    let dimensions = if let Type::Vector(size) = column.data_type { Some(usize::from(size)) } else { None };
    // Milvus requires these parameters, which a column that SQL has created does not have.
    let implied = [
        (DIM_KEY, dimensions),
        (MAX_LENGTH_KEY, [kind, item_kind].contains(&DataType::Varchar).then_some(LENGTH_MAX)),
        (MAX_CAPACITY_KEY, (kind == DataType::Array).then_some(CAPACITY_MAX)),
    ];
    let mut parameters = pairs(client_properties(&column.properties));
    for (name, value) in implied {
        if !column.properties.contains_key(name) {
            parameters.extend(pairs(value.map(|value| (name, value))));
        }
    }
    let is_key = primary_key_column(collection) == Some(number);
    let default = default_value(column, kind);
    Field {
        id: field_id(number),
        name: column.name.clone(),
        is_key,
        description: column.properties.get(DESCRIPTION).cloned().unwrap_or_default(),
        kind: kind.into(),
        parameters,
        auto_id: is_key && collection.automatic_key,
        item_kind: item_kind.into(),
        // A column whose default is an expression is shown as nullable, so that a client can leave it out.
        nullable: !is_key && (column.nullable || (column.default.is_some() && default.is_none())),
        default: default.filter(|_| !is_key).map(|literal| DefaultValue { literal: Some(literal) }),
        is_partition_key: column.properties.contains_key(PARTITION_KEY),
        is_clustering_key: column.properties.contains_key(CLUSTERING_KEY),
        ..Field::default()
    }
}

pub(super) fn schema(collection: &Collection) -> Schema {
    Schema {
        name: split_name(&collection.name).1.to_owned(),
        description: collection.properties.get(DESCRIPTION).cloned().unwrap_or_default(),
        auto_id: collection.automatic_key,
        fields: field_columns(collection).map(|number| field(collection, number)).collect(),
        is_dynamic: dynamic_column(collection).is_some(),
        ..Schema::default()
    }
}
