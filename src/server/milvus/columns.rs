//! Converts columns between Milvus's `FieldData` and Arrow.
//!
//! An incoming column has values only for its rows that are not NULL. An outgoing one has a placeholder for each NULL,
//! unless it holds vectors.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::{Float32Type, Float64Type, Int32Type, Int64Type};
use arrow_array::{
    Array, ArrayRef, ArrowPrimitiveType, BooleanArray, FixedSizeListArray, Float32Array, Float64Array, Int32Array,
    Int64Array, ListArray, StringArray, UInt32Array,
};
use arrow_buffer::OffsetBuffer;
use arrow_cast::display::array_value_to_string;
use arrow_cast::{CastOptions, cast_with_options};
use arrow_json::writer::{EncoderOptions, make_encoder};
use arrow_schema::Field;
use arrow_select::filter::filter;
use arrow_select::take::take;
use bytes::Bytes;
use ticklane_core::catalog::Collection;
use ticklane_core::schema::{Column, Type};
use ticklane_core::{Result, bail};
use ticklane_sql::dynamic_column;

use super::options::parse_option;
use super::proto::field_data::Values;
use super::proto::ids::Keys;
use super::proto::scalars::List;
use super::proto::{
    Arrays, Bools, DataType, Doubles, FieldData, Floats, Ids, Ints, Longs, PackedFloats, Scalars, Texts, Vectors,
};
use super::schema::{MAX_CAPACITY_KEY, MAX_LENGTH_KEY, field_id, field_type, milvus_type};

/// Little-endian floats, from chunks of their bytes.
pub(super) fn decode_floats(chunks: &[Bytes]) -> Result<Vec<f32>> {
    let mut floats = Vec::with_capacity(chunks.iter().map(Bytes::len).sum::<usize>() / size_of::<f32>());
    for chunk in chunks {
        let (whole, []) = chunk.as_chunks() else {
            bail!(Invalid, "{} bytes are not a whole number of floats", chunk.len())
        };
        floats.extend(whole.iter().copied().map(f32::from_le_bytes));
    }
    Ok(floats)
}

/// Fails if one of `sizes` exceeds the column's property `name`.
fn check_limit(column: &Column, name: &str, unit: &str, mut sizes: impl Iterator<Item = usize>) -> Result<()> {
    let Some(limit) = parse_option::<usize>(&column.properties, name)? else { return Ok(()) };
    match sizes.find(|&size| size > limit) {
        Some(size) => bail!(Invalid, "a value has {size} {unit}, which exceeds its {name} of {limit}"),
        None => Ok(()),
    }
}

/// Adds the items of one more array to those of the arrays before it, and returns how many it added.
fn append(items: &mut List, more: Option<List>) -> Result<usize> {
    fn extend<T>(items: &mut Vec<T>, more: Vec<T>) -> Result<usize> {
        let count = more.len();
        items.extend(more);
        Ok(count)
    }
    match (items, more) {
        (_, None) => Ok(0),
        (List::Bools(items), Some(List::Bools(more))) => extend(&mut items.data, more.data),
        (List::Ints(items), Some(List::Ints(more))) => extend(&mut items.data, more.data),
        (List::Longs(items), Some(List::Longs(more))) => extend(&mut items.data, more.data),
        (List::Floats(items), Some(List::Floats(more))) => extend(&mut items.data, more.data),
        (List::Doubles(items), Some(List::Doubles(more))) => extend(&mut items.data, more.data),
        (List::Texts(items), Some(List::Texts(more))) => extend(&mut items.data, more.data),
        _ => bail!(Invalid, "an array has items of another type than the field's"),
    }
}

/// An empty list of the variant that holds values of this type.
fn empty_list(kind: &Type) -> Result<List> {
    to_list(&arrow_array::new_empty_array(&kind.to_arrow()), milvus_type(kind))
}

fn from_list(list: List, column: &Column) -> Result<ArrayRef> {
    Ok(match list {
        List::Bools(values) => Arc::new(BooleanArray::from(values.data)),
        List::Ints(values) => Arc::new(Int32Array::from(values.data)),
        List::Longs(values) => Arc::new(Int64Array::from(values.data)),
        List::Floats(values) => Arc::new(Float32Array::from(values.data)),
        List::Doubles(values) => Arc::new(Float64Array::from(values.data)),
        List::Texts(values) | List::Jsons(values) => {
            check_limit(column, MAX_LENGTH_KEY, "bytes", values.data.iter().map(String::len))?;
            Arc::new(StringArray::from(values.data))
        }
        List::Arrays(arrays) => {
            let Type::Array(item) = &column.data_type else {
                bail!(Invalid, "arrays were sent, but it is not an array")
            };
            let mut items = empty_list(item)?;
            let lengths =
                arrays.data.into_iter().map(|array| append(&mut items, array.list)).collect::<Result<Vec<_>>>()?;
            check_limit(column, MAX_CAPACITY_KEY, "items", lengths.iter().copied())?;
            let items = from_list(items, column)?;
            let item = Arc::new(Field::new_list_field(items.data_type().clone(), true));
            Arc::new(ListArray::try_new(item, OffsetBuffer::from_lengths(lengths), items, None)?)
        }
    })
}

fn from_vectors(vectors: Vectors, size: u16, present: usize) -> Result<ArrayRef> {
    let floats = decode_floats(&vectors.floats.unwrap_or_default().chunks)?;
    // Clients send only the last row's dimension, so the total number of floats is checked too.
    if floats.len() != present * usize::from(size) || (present > 0 && ![0, size.into()].contains(&vectors.dimensions)) {
        bail!(Invalid, "its dimension is {size}, but {} floats are given for {present} rows", floats.len());
    }
    let item = Arc::new(Field::new_list_field(Type::Float32.to_arrow(), true));
    Ok(Arc::new(FixedSizeListArray::try_new(item, size.into(), Arc::new(Float32Array::from(floats)), None)?))
}

/// One value for each of `rows` rows, checked against the limits that Milvus has for the column.
pub(super) fn decode(data: FieldData, column: &Column, rows: usize) -> Result<ArrayRef> {
    // Clients put the validity either beside the values or inside them.
    let inner_valid = match &data.values {
        Some(Values::Scalars(Scalars { valid, .. }) | Values::Vectors(Vectors { valid, .. })) => valid.clone(),
        None => Vec::new(),
    };
    let valid = if data.valid.is_empty() { inner_valid } else { data.valid };
    if ![0, rows].contains(&valid.len()) {
        bail!(Invalid, "it has validity flags for {} rows, but there are {rows}", valid.len());
    }
    let present = rows - valid.iter().filter(|&&is_valid| !is_valid).count();
    let values = match (data.values, &column.data_type) {
        _ if present == 0 => return Ok(arrow_array::new_null_array(&column.data_type.to_arrow(), rows)),
        (Some(Values::Vectors(vectors)), &Type::Vector(size)) => from_vectors(vectors, size, present)?,
        (Some(Values::Scalars(Scalars { list: Some(list), .. })), _) => from_list(list, column)?,
        _ => bail!(Invalid, "it has no values of its type"),
    };
    if values.len() != present && values.len() != rows {
        bail!(Invalid, "it has {} values for {present} rows", values.len());
    }
    if present == rows {
        return Ok(values);
    }
    // Some clients send a placeholder for each NULL, and the others leave it out.
    let has_placeholders = values.len() == rows;
    let mut next = 0;
    let mut indices = UInt32Array::builder(rows);
    for is_valid in valid {
        indices.append_option(is_valid.then_some(next));
        if is_valid || has_placeholders {
            next += 1;
        }
    }
    Ok(take(&values, &indices.finish(), None)?)
}

fn numbers<T: ArrowPrimitiveType>(values: &ArrayRef) -> Result<Vec<T::Native>> {
    let values = cast_with_options(values, &T::DATA_TYPE, &CastOptions { safe: false, ..CastOptions::default() })?;
    Ok(values.as_primitive::<T>().values().to_vec())
}

fn texts(values: &ArrayRef) -> Result<Texts> {
    let data = match values.as_string_opt::<i32>() {
        Some(texts) => texts.iter().map(|text| text.unwrap_or_default().to_owned()).collect(),
        None => {
            let prefix = if values.data_type().is_binary() { "\\x" } else { "" };
            let text = |row| Ok(format!("{prefix}{}", array_value_to_string(values, row)?));
            (0..values.len()).map(text).collect::<Result<_>>()?
        }
    };
    Ok(Texts { data })
}

fn jsons(values: &ArrayRef) -> Result<Texts> {
    if values.data_type().is_string() {
        return texts(values);
    }
    let field = Arc::new(Field::new("", values.data_type().clone(), true));
    let options = EncoderOptions::default();
    let mut encoder = make_encoder(&field, values, &options)?;
    let json = |row| {
        let mut bytes = Vec::new();
        if values.is_valid(row) {
            encoder.encode(row, &mut bytes);
        }
        String::from_utf8_lossy(&bytes).into_owned()
    };
    Ok(Texts { data: (0..values.len()).map(json).collect() })
}

fn to_list(values: &ArrayRef, kind: DataType) -> Result<List> {
    Ok(match kind {
        DataType::Bool => List::Bools(Bools { data: values.as_boolean().values().iter().collect() }),
        DataType::Int8 | DataType::Int16 | DataType::Int32 => List::Ints(Ints { data: numbers::<Int32Type>(values)? }),
        DataType::Int64 => List::Longs(Longs { data: numbers::<Int64Type>(values)? }),
        DataType::Float => List::Floats(Floats { data: numbers::<Float32Type>(values)? }),
        DataType::Double => List::Doubles(Doubles { data: numbers::<Float64Type>(values)? }),
        DataType::Json => List::Jsons(jsons(values)?),
        DataType::Array => {
            let arrays = values.as_list::<i32>();
            let item_kind = milvus_type(&Type::from_arrow(&arrays.value_type())?);
            let array = |row| {
                let items = arrays.value(row);
                Ok(Scalars { list: Some(to_list(&items, item_kind)?), valid: validity(&items) })
            };
            List::Arrays(Arrays {
                data: (0..arrays.len()).map(array).collect::<Result<_>>()?,
                item_kind: item_kind.into(),
            })
        }
        _ => List::Texts(texts(values)?),
    })
}

/// Whether each value is present, or nothing if all are.
fn validity(values: &ArrayRef) -> Vec<bool> {
    match values.nulls() {
        Some(nulls) if nulls.null_count() > 0 => nulls.iter().collect(),
        _ => Vec::new(),
    }
}

fn vectors(values: &ArrayRef, valid: &[bool]) -> Result<Vectors> {
    let present = if valid.is_empty() { values.clone() } else { filter(values, &BooleanArray::from(valid.to_vec()))? };
    let present = present.as_fixed_size_list();
    let floats = present.values().as_primitive::<Float32Type>().values().iter();
    let bytes: Vec<_> = floats.map(|float| float.to_le_bytes()).collect();
    let chunks = vec![Bytes::from(bytes.into_flattened())];
    Ok(Vectors { dimensions: present.value_length().into(), floats: Some(PackedFloats { chunks }), valid: Vec::new() })
}

pub(super) fn scalars(name: &str, values: &ArrayRef, kind: DataType) -> Result<FieldData> {
    let scalars = Values::Scalars(Scalars { list: Some(to_list(values, kind)?), valid: Vec::new() });
    Ok(FieldData {
        kind: kind.into(),
        name: name.to_owned(),
        values: Some(scalars),
        valid: validity(values),
        ..FieldData::default()
    })
}

/// Encodes values of the collection's column `number`, for a reply.
pub(super) fn encode(collection: &Collection, number: usize, values: &ArrayRef) -> Result<FieldData> {
    let name = &collection.columns[number].name;
    let kind = field_type(collection, number);
    let is_dynamic = dynamic_column(collection) == Some(number);
    let data = if kind == DataType::FloatVector {
        let valid = validity(values);
        let values = Some(Values::Vectors(vectors(values, &valid)?));
        Ok(FieldData { kind: kind.into(), name: name.clone(), values, valid, ..FieldData::default() })
    } else if is_dynamic {
        // SQL may have put any JSON there, but clients expect an object.
        let objects = values.as_string::<i32>().iter().map(|json| json.filter(|json| is_object(json)).unwrap_or("{}"));
        scalars(name, &(Arc::new(StringArray::from_iter_values(objects)) as ArrayRef), kind)
    } else {
        scalars(name, values, kind)
    };
    let data = data.map_err(|error| error.at(format_args!("field {name}")))?;
    Ok(FieldData { id: field_id(number), is_dynamic, ..data })
}

pub(super) fn is_object(json: &str) -> bool {
    json.trim_start().starts_with('{')
}

/// Encodes the values of a primary key whose Milvus type is `kind`.
pub(super) fn encode_ids(values: &ArrayRef, kind: DataType) -> Result<Ids> {
    let keys = match to_list(values, kind)? {
        List::Longs(numbers) => Keys::Numbers(numbers),
        List::Texts(texts) => Keys::Texts(texts),
        _ => bail!(Internal, "a key is neither a number nor a string"),
    };
    Ok(Ids { keys: Some(keys) })
}
