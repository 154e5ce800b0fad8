//! Decodes an Avro record straight into column builders, and skips the fields that no column reads.
//!
//! arrow-avro cannot skip a field of one record, or say which record of a batch is at fault, so this reads the bytes itself.
//! Text, enums and decimals are checked only as they are appended to a column.

use std::sync::Arc;

use ticklane_core::schema::Type;
use ticklane_core::{Error, Result, bail, err};

use super::schema::{self, AvroType, SchemaNode};
use crate::format::datum::Datum;
use crate::format::effect::RecordEffect;
use crate::format::json::push_scalar_or_json;
use crate::format::registry::SchemaSource;
use crate::format::values::{ColumnBuilder, LogicalType, Scalar, StructBuilder};
use crate::format::writer_schemas::{WriterSchema, WriterSchemas};

/// One byte can stand for a record with all its fields, so a record's size does not bound its values.
const VALUES_MAX: usize = 8 << 20;

/// A writer's schema.
pub(in crate::format) struct AvroSchema {
    root: Arc<SchemaNode>,
}

impl WriterSchema for AvroSchema {
    const KIND: &str = "AVRO";

    fn parse(schema: &SchemaSource) -> Result<Self> {
        Ok(Self { root: schema::parse(schema)? })
    }
}

impl AvroSchema {
    /// The type of a whole record.
    pub fn data_type(&self, names_branches: bool) -> Type {
        self.root.data_type(names_branches)
    }
}

pub(in crate::format) fn decode(
    schemas: &WriterSchemas<AvroSchema>,
    record: &[u8],
    is_debezium: bool,
    names_branches: bool,
    fields: &mut StructBuilder,
) -> Result<RecordEffect> {
    let (id, body) = schemas.split_header(record)?;
    let root = &*schemas.get(id).map_err(|error| err!(Invalid, "{error}"))?.root;
    let start = Reader { bytes: body, values_left: VALUES_MAX, names_branches };
    let mut reader = start;
    let effect = match &root.avro_type {
        AvroType::Record(members) if !is_debezium && root.logical_type == LogicalType::Plain => {
            reader.push_members(members, fields).map(|()| RecordEffect::Put)
        }
        _ => reader.datum(root).and_then(|datum| datum.push_as_row(fields, is_debezium)),
    };
    if effect.is_err() {
        // If the record is of another schema, that is the cause, and not the value that came out of it.
        reader = start;
        reader.skip(root).map_err(|error| if body.is_empty() { malformed("it is empty") } else { error })?;
    }
    if !reader.bytes.is_empty() {
        bail!(Invalid, "{} bytes follow the end of the Avro value", reader.bytes.len());
    }
    effect
}

#[cold]
fn ends_early() -> Error {
    err!(Invalid, "it ends in the middle of the Avro value")
}

#[cold]
fn malformed(what: &str) -> Error {
    err!(Invalid, "it is not Avro of its schema: {what}")
}

/// The bytes that are not yet decoded. Each method consumes what it returns.
#[derive(Clone, Copy)]
struct Reader<'a> {
    bytes: &'a [u8],
    values_left: usize,
    names_branches: bool,
}

impl<'a> Reader<'a> {
    #[inline]
    fn long(&mut self) -> Result<i64> {
        let mut zigzag = 0_u64;
        for (index, &byte) in self.bytes.iter().take(10).enumerate() {
            zigzag |= u64::from(byte & 0x7f) << (7 * index);
            if byte < 0x80 && (index < 9 || byte <= 1) {
                self.bytes = &self.bytes[index + 1..];
                return Ok((zigzag >> 1).cast_signed() ^ -(zigzag & 1).cast_signed());
            }
        }
        Err(if self.bytes.len() < 10 { ends_early() } else { malformed("a number has over 64 bits") })
    }

    #[inline]
    fn int(&mut self) -> Result<i32> {
        self.long()?.try_into().map_err(|_| malformed("an int has over 32 bits"))
    }

    #[inline]
    fn take(&mut self, length: u64) -> Result<&'a [u8]> {
        self.bytes.split_off(..length.try_into().unwrap_or(usize::MAX)).ok_or_else(ends_early)
    }

    #[inline]
    fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let (array, rest) = self.bytes.split_first_chunk().ok_or_else(ends_early)?;
        self.bytes = rest;
        Ok(*array)
    }

    #[inline]
    fn sized_bytes(&mut self) -> Result<&'a [u8]> {
        let length = self.long()?.try_into().map_err(|_| malformed("a length is negative"))?;
        self.take(length)
    }

    #[inline]
    fn text(&mut self) -> Result<Scalar<'a>> {
        Ok(str::from_utf8(self.sized_bytes()?).map_or(Scalar::Unrepresentable("text that is not UTF-8"), Scalar::Text))
    }

    /// The type of the value that comes next: for a union, that of its branch, unless the branch is to be named.
    #[inline]
    fn resolve<'s>(&mut self, mut node: &'s SchemaNode) -> Result<&'s SchemaNode> {
        self.values_left = self.values_left.checked_sub(1).ok_or_else(|| err!(Invalid, "it has too many values"))?;
        while let AvroType::Union(branches) = &node.avro_type
            && (!self.names_branches || node.branch_names.is_empty())
        {
            node = &branches[self.branch(branches)?];
        }
        Ok(node)
    }

    /// The index of the branch that a union's value takes.
    #[inline]
    fn branch(&mut self, branches: &[Arc<SchemaNode>]) -> Result<usize> {
        let index = usize::try_from(self.long()?).ok().filter(|&index| index < branches.len());
        index.ok_or_else(|| malformed("a union has no such branch"))
    }

    /// Calls `read` for each item of an array, or entry of a map. Each takes at least one byte.
    fn items(&mut self, mut read: impl FnMut(&mut Self) -> Result<()>) -> Result<()> {
        loop {
            let count = self.long()?;
            if count == 0 {
                return Ok(());
            }
            if count < 0 {
                let _block_bytes = self.long()?;
            }
            if count.unsigned_abs() > self.bytes.len() as u64 {
                return Err(malformed("a list claims more items than there are bytes"));
            }
            (0..count.unsigned_abs()).try_for_each(|_| read(self))?;
        }
    }

    /// The value of a resolved type, unless that is nested.
    #[inline]
    fn scalar(&mut self, node: &'a SchemaNode) -> Result<Option<Scalar<'a>>> {
        let value = match &node.avro_type {
            AvroType::Null => Scalar::Null,
            AvroType::Boolean => Scalar::Boolean(self.array()? != [0]),
            AvroType::Int => Scalar::Integer(self.int()?.into()),
            AvroType::Long => Scalar::Integer(self.long()?.into()),
            AvroType::Float => Scalar::Real(f32::from_le_bytes(self.array()?)),
            AvroType::Double => Scalar::Double(f64::from_le_bytes(self.array()?)),
            AvroType::Bytes => Scalar::Bytes(self.sized_bytes()?),
            AvroType::Fixed(size) => Scalar::Bytes(self.take(*size)?),
            AvroType::String => self.text()?,
            AvroType::Enum(symbols) => {
                let symbol = usize::try_from(self.int()?).ok().and_then(|index| symbols.get(index));
                symbol.map_or(Scalar::Unrepresentable("a symbol that its enum lacks"), |symbol| Scalar::Text(symbol))
            }
            AvroType::Array(_) | AvroType::Map(_) | AvroType::Record(_) | AvroType::Union(_) => return Ok(None),
        };
        Ok(Some(if node.logical_type == LogicalType::Plain { value } else { node.logical_type.apply(value) }))
    }

    fn skip(&mut self, node: &'a SchemaNode) -> Result<()> {
        let node = self.resolve(node)?;
        match &node.avro_type {
            AvroType::String | AvroType::Bytes => self.sized_bytes().map(drop),
            AvroType::Long => self.long().map(drop),
            AvroType::Array(item) => self.items(|reader| reader.skip(item)),
            AvroType::Map(value) => self.items(|reader| reader.sized_bytes().and_then(|_| reader.skip(value))),
            AvroType::Record(members) => members.iter().try_for_each(|(_, member)| self.skip(member)),
            AvroType::Union(branches) => self.branch(branches).and_then(|index| self.skip(&branches[index])),
            _ => self.scalar(node).map(drop),
        }
    }

    fn datum(&mut self, node: &'a SchemaNode) -> Result<Datum<'a>> {
        let node = self.resolve(node)?;
        Ok(match &node.avro_type {
            AvroType::Array(item) => {
                let mut items = Vec::new();
                self.items(|reader| reader.datum(item).map(|item| items.push(item)))?;
                Datum::List(items)
            }
            AvroType::Map(value) => {
                let mut entries = Vec::new();
                self.items(|reader| {
                    entries.push((reader.text()?, reader.datum(value)?));
                    Ok(())
                })?;
                Datum::Map(entries)
            }
            AvroType::Record(members) => {
                let members = members.iter().map(|(name, member)| Ok((name.as_str(), self.datum(member)?)));
                let record = Datum::Record(members.collect::<Result<_>>()?);
                if node.logical_type == LogicalType::VariableScaleDecimal { record.into_decimal() } else { record }
            }
            AvroType::Union(branches) => match self.branch(branches)? {
                index if branches[index].is_null() => Datum::Scalar(Scalar::Null),
                index => Datum::Record(vec![(&node.branch_names[index], self.datum(&branches[index])?)]),
            },
            _ => Datum::Scalar(self.scalar(node)?.unwrap_or(Scalar::Null)),
        })
    }

    /// Appends the members of a record as one row.
    fn push_members(&mut self, members: &'a [(String, Arc<SchemaNode>)], fields: &mut StructBuilder) -> Result<()> {
        fields.push_row(|row| {
            for (name, member) in members {
                let mut after = None;
                row.set(name, |builder| {
                    let mut reader = *self;
                    reader.push(member, builder)?;
                    after = Some(reader);
                    Ok(())
                })?;
                match after {
                    Some(after) => *self = after,
                    None => self.skip(member)?,
                }
            }
            Ok(())
        })
    }

    /// Appends a value. Only one that has another shape than its column takes the way through a [`Datum`].
    fn push(&mut self, node: &'a SchemaNode, builder: &mut ColumnBuilder) -> Result<()> {
        let node = self.resolve(node)?;
        if let Some(value) = self.scalar(node)? {
            return push_scalar_or_json(builder, value);
        }
        match (&node.avro_type, &builder.data_type) {
            (AvroType::Record(members), Type::Struct(_)) if node.logical_type == LogicalType::Plain => {
                builder.push_struct(|fields| self.push_members(members, fields))
            }
            (AvroType::Array(item), Type::Array(_) | Type::Vector(_)) => {
                builder.push_list(|list| self.items(|reader| reader.push(item, list.next_item()?)))
            }
            _ => self.datum(node)?.push_to(builder),
        }
    }
}
