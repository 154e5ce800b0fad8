//! Decodes a Protobuf record straight into column builders, and skips the fields that no column reads.
//!
//! It reads scalars and nested messages that occur once. For any other field that is read, prost-reflect decodes the
//! message that holds it.

use prost::DecodeError;
use prost::encoding::{DecodeContext, WireType, decode_key, decode_varint, skip_field};
use prost_reflect::{DynamicMessage, Kind, MessageDescriptor};
use ticklane_core::{Error, Result, bail, err};

use super::dynamic::{DatumBuilder, may_be_well_known};
use super::schema::{FieldInfo, ProtobufSchema};
use crate::format::effect::RecordEffect;
use crate::format::json::push_scalar_or_json;
use crate::format::values::{ColumnBuilder, Scalar, StructBuilder};
use crate::format::writer_schemas::WriterSchemas;

/// With `required_message`, only a message of that name is a good record.
pub(in crate::format) fn decode(
    schemas: &WriterSchemas<ProtobufSchema>,
    required_message: Option<&str>,
    record: &[u8],
    fields: &mut StructBuilder,
) -> Result<RecordEffect> {
    let (id, mut body) = schemas.split_header(record)?;
    let schema = schemas.get(id).map_err(|error| err!(Invalid, "{error}"))?;
    let descriptor = if schemas.inline().is_some() {
        schema.message(required_message)?
    } else {
        let indexed = schema.take_indexed_message(&mut body)?;
        if let Some(required_message) = required_message
            && schema.message(Some(required_message))? != indexed
        {
            bail!(Invalid, "it is a {}, and not a {required_message}", indexed.full_name());
        }
        indexed
    };
    let decoder = MessageDecoder { schema, datums: DatumBuilder::new(schema) };
    if may_be_well_known(descriptor.full_name()) {
        return decoder.datums.datum(&decode_whole(&descriptor, body)?).push_as_row(fields, false);
    }
    decoder.push_row(&descriptor, body, fields).map(|()| RecordEffect::Put)
}

#[cold]
fn malformed(error: DecodeError) -> Error {
    err!(Invalid, "it is not Protobuf of its schema: {error}")
}

fn decode_whole(descriptor: &MessageDescriptor, bytes: &[u8]) -> Result<DynamicMessage> {
    DynamicMessage::decode(descriptor.clone(), bytes).map_err(malformed)
}

/// What a message has for one of its fields.
#[derive(Clone, Copy)]
enum Occurrence<'a> {
    Absent,
    Varint(u64),
    Fixed32([u8; 4]),
    Fixed64([u8; 8]),
    Delimited(&'a [u8]),
    /// A group, or several values.
    Other,
}

/// Finds each of `fields` in a message.
fn find_fields<'a>(fields: &[FieldInfo], mut bytes: &'a [u8]) -> Result<Vec<Occurrence<'a>>, DecodeError> {
    let index_of = |number| fields.binary_search_by_key(&number, |info| info.number).ok();
    let mut found = vec![Occurrence::Absent; fields.len()];
    while !bytes.is_empty() {
        let (number, wire_type) = decode_key(&mut bytes)?;
        let mut value = bytes;
        skip_field(wire_type, number, &mut bytes, DecodeContext::default())?;
        let Some(index) = index_of(number) else { continue };
        value = &value[..value.len() - bytes.len()];
        found[index] = match (found[index], wire_type) {
            (Occurrence::Absent, WireType::Varint) => Occurrence::Varint(decode_varint(&mut value)?),
            (Occurrence::Absent, WireType::ThirtyTwoBit) => {
                value.try_into().map_or(Occurrence::Other, Occurrence::Fixed32)
            }
            (Occurrence::Absent, WireType::SixtyFourBit) => {
                value.try_into().map_or(Occurrence::Other, Occurrence::Fixed64)
            }
            (Occurrence::Absent, WireType::LengthDelimited) => {
                decode_varint(&mut value)?;
                Occurrence::Delimited(value)
            }
            _ => Occurrence::Other,
        };
        for other in fields[index].alternatives.iter().filter_map(|&number| index_of(number)) {
            found[other] = Occurrence::Absent;
        }
    }
    Ok(found)
}

/// The value of a field that is a valid scalar, and occurs once.
fn scalar<'a>(info: &'a FieldInfo, occurrence: Occurrence<'a>) -> Option<Scalar<'a>> {
    use Occurrence::{Delimited, Fixed32, Fixed64, Varint};
    let zigzag = |bits: u64| i128::from(bits >> 1) ^ -i128::from(bits & 1);
    Some(match (info.single_kind.as_ref()?, occurrence) {
        (Kind::Int32, Varint(bits)) => Scalar::Integer((bits as i32).into()),
        (Kind::Int64, Varint(bits)) => Scalar::Integer((bits as i64).into()),
        (Kind::Uint32, Varint(bits)) => Scalar::Integer((bits as u32).into()),
        (Kind::Uint64, Varint(bits)) => Scalar::Integer(bits.into()),
        (Kind::Sint32, Varint(bits)) => Scalar::Integer(zigzag((bits as u32).into())),
        (Kind::Sint64, Varint(bits)) => Scalar::Integer(zigzag(bits)),
        (Kind::Bool, Varint(bits)) => Scalar::Boolean(bits != 0),
        (Kind::Enum(_), Varint(bits)) => info.symbol(bits as i32),
        (Kind::Fixed32, Fixed32(bytes)) => Scalar::Integer(u32::from_le_bytes(bytes).into()),
        (Kind::Sfixed32, Fixed32(bytes)) => Scalar::Integer(i32::from_le_bytes(bytes).into()),
        (Kind::Float, Fixed32(bytes)) => Scalar::Real(f32::from_le_bytes(bytes)),
        (Kind::Fixed64, Fixed64(bytes)) => Scalar::Integer(u64::from_le_bytes(bytes).into()),
        (Kind::Sfixed64, Fixed64(bytes)) => Scalar::Integer(i64::from_le_bytes(bytes).into()),
        (Kind::Double, Fixed64(bytes)) => Scalar::Double(f64::from_le_bytes(bytes)),
        (Kind::String, Delimited(bytes)) => Scalar::Text(str::from_utf8(bytes).ok()?),
        (Kind::Bytes, Delimited(bytes)) => Scalar::Bytes(bytes),
        _ => return None,
    })
}

struct MessageDecoder<'a> {
    schema: &'a ProtobufSchema,
    datums: DatumBuilder<'a>,
}

impl MessageDecoder<'_> {
    /// Appends the fields of a message as one row.
    fn push_row(&self, descriptor: &MessageDescriptor, bytes: &[u8], builder: &mut StructBuilder) -> Result<()> {
        let fields = self.schema.fields_of(descriptor);
        let found = find_fields(fields, bytes).map_err(malformed)?;
        let mut whole = None;
        builder.push_row(|row| {
            for (info, occurrence) in fields.iter().zip(found) {
                row.set(info.field.name(), |builder| {
                    match (scalar(info, occurrence), occurrence, &info.single_kind) {
                        (Some(value), ..) => push_scalar_or_json(builder, value),
                        (_, Occurrence::Absent, _) => self.datums.absent(info).push_to(builder),
                        (_, Occurrence::Delimited(bytes), Some(Kind::Message(inner))) => {
                            self.push(inner, bytes, builder)
                        }
                        _ => {
                            let whole = whole.get_or_insert_with(|| decode_whole(descriptor, bytes));
                            self.datums.field(info, whole.as_ref().map_err(Error::clone)?).push_to(builder)
                        }
                    }
                })?;
            }
            Ok(())
        })
    }

    fn push(&self, descriptor: &MessageDescriptor, bytes: &[u8], builder: &mut ColumnBuilder) -> Result<()> {
        if builder.is_struct() && !may_be_well_known(descriptor.full_name()) {
            return builder.push_struct(|fields| self.push_row(descriptor, bytes, fields));
        }
        self.datums.datum(&decode_whole(descriptor, bytes)?).push_to(builder)
    }
}

#[cfg(test)]
mod tests {
    use ticklane_core::schema::Type;

    use super::*;
    use crate::format::registry::SchemaSource;
    use crate::format::values::ConversionOptions;
    use crate::format::writer_schemas::WriterSchema;

    const SCHEMA: &str = r#"syntax = "proto3";
        message M {
            enum E { A = 0; B = 1; }
            message Inner { sint32 a = 2; optional string b = 1; }
            int32 f1 = 1; sint64 f2 = 2; uint32 f3 = 3; bool f4 = 4; E f5 = 5; sfixed32 f6 = 6; fixed64 f7 = 7;
            string f8 = 8; Inner f9 = 9; repeated int64 f10 = 10; oneof one { Inner f12 = 12; sint32 f11 = 11; }
        }"#;

    #[test]
    fn every_message_that_prost_decodes_gives_the_same_row() {
        let source = SchemaSource { kind: "PROTOBUF".into(), text: SCHEMA.into(), references: Vec::new() };
        let schema = ProtobufSchema::parse(&source).unwrap();
        let descriptor = schema.message(None).unwrap();
        let Type::Struct(columns) = schema.data_type(None).unwrap() else { panic!("a message is a struct") };
        let builder = || {
            let columns = columns.iter().map(|(name, data_type)| (name.as_str(), data_type));
            StructBuilder::new("column", columns, ConversionOptions::default())
        };
        let (mut direct, mut dynamic) = (builder(), builder());
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..50_000 {
            let mut bytes = Vec::new();
            for _ in 0..random.usize(..6) {
                let number = random.u8(1..14);
                let usual = [0, 0, 0, 0, 0, 0, 5, 1, 2, 2, 0, 0, 2, 0][usize::from(number)];
                let wire_type = if random.u8(..20) == 0 { random.choice([0, 1, 2, 5]).unwrap() } else { usual };
                bytes.push(number << 3 | wire_type);
                match wire_type {
                    0 => prost::encoding::encode_varint(random.u64(..) >> random.u32(..64), &mut bytes),
                    2 => bytes
                        .extend(random.choice([&b"\x00"[..], b"\x02\x10\x03", b"\x03\x0a\x01x", b"\x01\xff"]).unwrap()),
                    _ => bytes.extend((0..if wire_type == 5 { 4 } else { 8 }).map(|_| random.u8(..))),
                }
            }
            let decoder = MessageDecoder { schema: &schema, datums: DatumBuilder::new(&schema) };
            let outcome = decoder.push_row(&descriptor, &bytes, &mut direct);
            if let Ok(message) = decode_whole(&descriptor, &bytes) {
                outcome.unwrap();
                decoder.datums.datum(&message).push_as_row(&mut dynamic, false).unwrap();
            }
            direct.truncate(dynamic.len());
        }
        assert!(dynamic.len() > 25_000, "{}", dynamic.len());
        assert_eq!(direct.finish().unwrap(), dynamic.finish().unwrap());
    }
}
