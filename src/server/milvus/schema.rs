//! Between Milvus's schemas and our definitions.
//!
//! What Milvus says beyond a column's type goes into its properties, and so comes back as it was given. A
//! type that Milvus lacks is shown as the nearest that it has, or else as text.

use std::ops::RangeInclusive;

use ticklane_core::catalog::{Collection, Definition, Kind, PARTITION_COLUMN, split_name};
use ticklane_core::schema::{Column, Properties, Type};
use ticklane_core::{Result, bail, err};
use ticklane_sql::{DYNAMIC_COLUMN, dynamic_column};

use super::call::{check_name, number, pairs, properties};
use super::proto::default_value::Literal;
use super::proto::{DataType, DefaultValue, Field, Schema};
use super::refusal::{refuse_unserved, unserved};

/// Our own properties start with this, which those of clients cannot.
const OWN: char = '$';
pub(super) const CONSISTENCY: &str = "$consistency";
const DESCRIPTION: &str = "$description";
const PARTITION_KEY: &str = "$partition_key";
const CLUSTERING_KEY: &str = "$clustering_key";

pub(super) const LENGTH: &str = "max_length";
pub(super) const CAPACITY: &str = "max_capacity";
const DIMENSIONS: &str = "dim";
const LENGTH_MAX: usize = 65_535;
const CAPACITY_MAX: usize = 4096;
const DIMENSIONS_MAX: usize = 32_768;
const FIRST_FIELD_ID: usize = 100;

/// The types that are the same on both sides.
const PLAIN: [(DataType, Type); 8] = [
    (DataType::Bool, Type::Boolean),
    (DataType::Int8, Type::Int8),
    (DataType::Int16, Type::Int16),
    (DataType::Int32, Type::Int32),
    (DataType::Int64, Type::Int64),
    (DataType::Float, Type::Float32),
    (DataType::Double, Type::Float64),
    (DataType::Varchar, Type::Text),
];

/// What Milvus calls a type, which may be one that we do not know.
pub(super) fn type_name(code: i32) -> String {
    DataType::try_from(code).map_or_else(|_| format!("number {code}"), |kind| kind.as_str_name().to_owned())
}

fn plain_type(code: i32) -> Result<Type> {
    let found = PLAIN.into_iter().find(|(theirs, _)| *theirs as i32 == code);
    found.map(|(_, ours)| ours).ok_or_else(|| unserved(format_args!("the type {}", type_name(code))))
}

fn required(parameters: &Properties, name: &str, range: RangeInclusive<usize>) -> Result<usize> {
    let given = number(parameters, name)?.filter(|given| range.contains(given));
    given.ok_or_else(|| err!(Invalid, "it needs {name}, from {} to {}", range.start(), range.end()))
}

/// A default as SQL spells it.
fn literal(default: Literal, kind: &Type) -> Result<String> {
    let quoted = |text: &str| format!("'{}'", text.replace('\'', "''"));
    Ok(match (default, kind) {
        (Literal::Bool(truth), Type::Boolean) => truth.to_string(),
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

/// A client's properties, with those of ours that are not empty.
fn noted<const N: usize>(mut given: Properties, own: [(&str, String); N]) -> Result<Properties> {
    if let Some(name) = given.keys().find(|name| name.starts_with(OWN)) {
        bail!(Invalid, "the name of a property cannot start with {OWN}, as {name} does");
    }
    given.extend(own.into_iter().filter(|(_, value)| !value.is_empty()).map(|(name, value)| (name.to_owned(), value)));
    Ok(given)
}

/// The properties that a client has given.
pub(super) fn given(properties: &Properties) -> impl Iterator<Item = (&String, &String)> {
    properties.iter().filter(|(name, _)| !name.starts_with(OWN))
}

fn unplaced_column(field: Field) -> Result<Column> {
    refuse_unserved([
        (field.unserved_nullable_items, "NULL in arrays"),
        (field.name == PARTITION_COLUMN, "this name"),
    ])?;
    let (theirs, parameters) = (field.kind(), properties(field.parameters));
    let kind = match theirs {
        DataType::Json => Type::Json,
        DataType::FloatVector => Type::Vector(required(&parameters, DIMENSIONS, 1..=DIMENSIONS_MAX)? as u16),
        DataType::Array => {
            required(&parameters, CAPACITY, 1..=CAPACITY_MAX)?;
            Type::Array(Box::new(plain_type(field.item_kind)?))
        }
        _ => plain_type(field.kind)?,
    };
    if kind == Type::Text || kind == Type::Array(Box::new(Type::Text)) {
        required(&parameters, LENGTH, 1..=LENGTH_MAX)?;
    }
    let default =
        field.default.and_then(|default| default.literal).map(|default| literal(default, &kind)).transpose()?;
    let flag = |is_set: bool| if is_set { "true".to_owned() } else { String::new() };
    let own = [
        (DESCRIPTION, field.description),
        (PARTITION_KEY, flag(field.is_partition_key)),
        (CLUSTERING_KEY, flag(field.is_clustering_key)),
    ];
    Ok(Column { default, properties: noted(parameters, own)?, ..Column::new(field.name, kind, field.nullable) })
}

pub(super) fn column(field: Field) -> Result<Column> {
    check_name("field", &field.name)?;
    let place = format!("field {}", field.name);
    unplaced_column(field).map_err(|error| error.at(place))
}

/// The table that a schema describes.
pub(super) fn definition(
    name: String,
    schema: Schema,
    shards: u16,
    consistency: i32,
    given: Properties,
) -> Result<Definition> {
    let has_ttl =
        given.get("collection.ttl.seconds").is_some_and(|seconds| seconds != "0") || given.contains_key("ttl_field");
    refuse_unserved([
        (!schema.unserved_functions.is_empty(), "functions in a schema"),
        (!schema.unserved_struct_arrays.is_empty(), "arrays of structs"),
        (!schema.unserved_external_source.is_empty(), "external collections"),
        (schema.unserved_namespaces, "namespaces"),
        (has_ttl, "a time to live for rows (collection.ttl.seconds)"),
    ])?;
    let keys = Vec::from_iter(schema.fields.iter().filter(|field| field.is_key));
    let [key] = keys[..] else { bail!(Invalid, "a collection needs one primary key, and not {}", keys.len()) };
    if !matches!(key.kind(), DataType::Int64 | DataType::Varchar) || key.nullable || key.default.is_some() {
        bail!(Invalid, "the primary key must be an INT64 or a VARCHAR, and can have no NULL and no default");
    }
    if schema.fields.iter().any(|field| field.auto_id && !field.is_key) {
        bail!(Invalid, "only the primary key can have auto_id");
    }
    let (automatic_key, key) = (key.auto_id || schema.auto_id, key.name.clone());

    let is_dynamic = schema.is_dynamic || schema.fields.iter().any(|field| field.is_dynamic);
    let mut columns =
        schema.fields.into_iter().filter(|field| !field.is_dynamic).map(column).collect::<Result<Vec<_>>>()?;
    if is_dynamic {
        columns.push(Column { default: Some("'{}'".to_owned()), ..Column::new(DYNAMIC_COLUMN, Type::Json, false) });
    }
    let properties = noted(given, [(DESCRIPTION, schema.description), (CONSISTENCY, consistency.to_string())])?;
    let table = Definition::new(name, Kind::Table, columns, shards).keyed_by(&[key])?;
    Ok(Definition { automatic_key, needs_loading: true, properties, ..table })
}

/// The type that Milvus is shown for one of ours.
pub(super) fn shown_type(kind: &Type) -> DataType {
    match kind {
        Type::UInt8 => DataType::Int16,
        Type::UInt16 => DataType::Int32,
        Type::UInt32 | Type::UInt64 => DataType::Int64,
        Type::Decimal { .. } => DataType::Double,
        Type::Vector(_) => DataType::FloatVector,
        Type::Array(item) if PLAIN.iter().any(|(_, ours)| ours == &**item) => DataType::Array,
        Type::Json | Type::Array(_) | Type::Struct(_) | Type::Map(..) => DataType::Json,
        _ => PLAIN.iter().find(|(_, ours)| ours == kind).map_or(DataType::Varchar, |(theirs, _)| *theirs),
    }
}

/// The number of the column that Milvus can take for the primary key, if there is one.
pub(super) fn primary(collection: &Collection) -> Option<usize> {
    let [key] = collection.key[..] else { return None };
    let kind = &collection.columns[key].kind;
    (kind.to_arrow().is_integer() || shown_type(kind) == DataType::Varchar).then_some(key)
}

/// The type that Milvus is shown for a column. Its integer keys all have 64 bits.
pub(super) fn field_type(collection: &Collection, number: usize) -> DataType {
    match shown_type(&collection.columns[number].kind) {
        DataType::Int8 | DataType::Int16 | DataType::Int32 if primary(collection) == Some(number) => DataType::Int64,
        kind => kind,
    }
}

pub(super) fn field_id(number: usize) -> i64 {
    (FIRST_FIELD_ID + number) as i64
}

/// The numbers of the columns that Milvus is shown as fields.
pub(super) fn declared(collection: &Collection) -> impl Iterator<Item = usize> + use<> {
    let hidden = [dynamic_column(collection), collection.partition_column()];
    (0..collection.columns.len()).filter(move |&number| !hidden.contains(&Some(number)))
}

/// The number of the column that is the field of this name.
pub(super) fn find_field(collection: &Collection, name: &str) -> Option<usize> {
    declared(collection).find(|&number| collection.columns[number].name == name)
}

/// Differs whenever the fields that go by a collection's name do. Clients send it back with their writes.
pub(super) fn version(collection: &Collection) -> u64 {
    let added = declared(collection).filter(|&number| number >= collection.first_width()).count();
    collection.created.step(added as i64).into()
}

fn field(collection: &Collection, number: usize) -> Field {
    let (column, kind) = (&collection.columns[number], field_type(collection, number));
    let item_kind = match &column.kind {
        Type::Array(item) if kind == DataType::Array => shown_type(item),
        _ => DataType::None,
    };
    let dimensions = if let Type::Vector(size) = column.kind { Some(usize::from(size)) } else { None };
    let implied = [
        (DIMENSIONS, dimensions),
        (LENGTH, [kind, item_kind].contains(&DataType::Varchar).then_some(LENGTH_MAX)),
        (CAPACITY, (kind == DataType::Array).then_some(CAPACITY_MAX)),
    ];
    let implied = implied.into_iter().filter(|(name, _)| !column.properties.contains_key(*name));
    let (is_key, default) = (primary(collection) == Some(number), default_value(column, kind));
    Field {
        id: field_id(number),
        name: column.name.clone(),
        is_key,
        description: column.properties.get(DESCRIPTION).cloned().unwrap_or_default(),
        kind: kind.into(),
        parameters: [pairs(given(&column.properties)), pairs(implied.filter_map(|(name, value)| Some((name, value?))))]
            .concat(),
        auto_id: is_key && collection.automatic_key,
        item_kind: item_kind.into(),
        // That lets a client leave out a column whose default is an expression.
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
        fields: declared(collection).map(|number| field(collection, number)).collect(),
        is_dynamic: dynamic_column(collection).is_some(),
        ..Schema::default()
    }
}
