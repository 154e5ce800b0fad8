//! A `.proto` file, compiled with what it imports, and the columns that would hold its messages.

use std::collections::{BTreeMap, HashMap};

use arrow_cast::base64::{BASE64_STANDARD, Engine};
use prost::Message;
use prost_reflect::prost_types::FileDescriptorProto;
use prost_reflect::{FieldDescriptor, FileDescriptor, Kind, MessageDescriptor, Value};
use protox::Compiler;
use protox::file::{File, FileResolver, GoogleFileResolver};
use ticklane_core::schema::Type;
use ticklane_core::{Result, bail, err};

use super::built_in::BUILT_IN_FILES;
use crate::format::registry::SchemaSource;
use crate::format::values::Scalar;
use crate::format::writer_schemas::WriterSchema;

const ROOT: &str = "ticklane-record.proto";
/// Messages beyond so many fields in all, or so deep, become JSON columns.
const FIELDS_MAX: usize = 10_000;
const DEPTH_MAX: usize = 16;

/// The only files that a schema can import. None is read from the disk.
struct ImportResolver(HashMap<String, String>);

impl FileResolver for ImportResolver {
    fn open_file(&self, name: &str) -> Result<File, protox::Error> {
        if let Some(text) = self.0.get(name) {
            return match compiled(text) {
                Some(file) => Ok(FileDescriptorProto { name: Some(name.to_owned()), ..file }.into()),
                None => File::from_source(name, text),
            };
        }
        match BUILT_IN_FILES.iter().find(|(known, _)| *known == name) {
            Some((_, text)) => File::from_source(name, &format!("syntax = \"proto3\"; {text}")),
            None => GoogleFileResolver::new().open_file(name),
        }
    }
}

/// Some clients register a compiled file in base64, and some registries hand that back.
fn compiled(text: &str) -> Option<FileDescriptorProto> {
    FileDescriptorProto::decode(&*BASE64_STANDARD.decode(text).ok()?).ok()
}

/// A writer's schema.
pub(in crate::format) struct ProtobufSchema {
    file: FileDescriptor,
    /// Whether indexes count the messages that stand for the entries of maps. They count what the schema spells out.
    indexes_count_map_entries: bool,
    /// The fields of every message by rising number, by its full name.
    fields_by_message: BTreeMap<String, Vec<FieldInfo>>,
}

/// A field, with all that a record's values may need to borrow.
pub(super) struct FieldInfo {
    pub field: FieldDescriptor,
    pub number: u32,
    /// The type of its value, unless it is a list, a map or a group.
    pub single_kind: Option<Kind>,
    /// The numbers of the other fields of its `oneof`.
    pub alternatives: Vec<u32>,
    pub default: Value,
    /// The names of its enum's values, or of the enum that its map holds.
    symbols: HashMap<i32, String>,
}

impl FieldInfo {
    fn new(field: FieldDescriptor) -> Self {
        let kind = match field.kind() {
            Kind::Message(entry) if field.is_map() => entry.map_entry_value_field().kind(),
            kind => kind,
        };
        let mut symbols = HashMap::new();
        for symbol in kind.as_enum().iter().flat_map(|symbols| symbols.values()) {
            symbols.entry(symbol.number()).or_insert_with(|| symbol.name().to_owned());
        }
        let number = field.number();
        let oneof = field.containing_oneof();
        let alternatives = oneof.iter().flat_map(|oneof| oneof.fields()).map(|other| other.number());
        Self {
            number,
            single_kind: (!field.is_list() && !field.is_map() && !field.is_group()).then_some(kind),
            alternatives: alternatives.filter(|&other| other != number).collect(),
            default: Value::default_value_for_field(&field),
            field,
            symbols,
        }
    }

    /// The name of one of its enum's values, or the number itself if that has none.
    pub fn symbol(&self, number: i32) -> Scalar<'_> {
        self.symbols.get(&number).map_or(Scalar::Integer(number.into()), |symbol| Scalar::Text(symbol))
    }
}

impl WriterSchema for ProtobufSchema {
    const KIND: &str = "PROTOBUF";

    fn parse(schema: &SchemaSource) -> Result<Self> {
        let files = schema.references.iter().cloned().chain([(ROOT.to_owned(), schema.text.clone())]);
        let mut compiler = Compiler::with_file_resolver(ImportResolver(files.collect()));
        // Only the `Debug` form has the line and column.
        compiler.open_file(ROOT).map_err(|error| {
            err!(
                Invalid,
                "it is not valid Protobuf: {:.500}",
                format!("{error:?}").replace(&format!("{ROOT}:"), "line ")
            )
        })?;
        let pool = compiler.descriptor_pool();
        let fields_by_message = |message: MessageDescriptor| {
            (message.full_name().to_owned(), message.fields().map(FieldInfo::new).collect::<Vec<_>>())
        };
        Ok(Self {
            file: pool.get_file_by_name(ROOT).ok_or_else(|| err!(Internal, "a compiled schema is missing"))?,
            indexes_count_map_entries: schema.text.contains("map_entry") || compiled(&schema.text).is_some(),
            fields_by_message: pool.all_messages().map(fields_by_message).collect(),
        })
    }
}

impl ProtobufSchema {
    pub(super) fn fields_of(&self, message: &MessageDescriptor) -> &[FieldInfo] {
        self.fields_by_message.get(message.full_name()).map_or(&[], Vec::as_slice)
    }

    /// The message of this name, or else the first.
    pub fn message(&self, name: Option<&str>) -> Result<MessageDescriptor> {
        let Some(name) = name else {
            return self.file.messages().next().ok_or_else(|| err!(Invalid, "the schema has no message"));
        };
        let pool = self.file.parent_pool();
        let in_package = || pool.get_message_by_name(&format!("{}.{name}", self.file.package_name()));
        pool.get_message_by_name(name).or_else(in_package).ok_or_else(|| {
            let known: Vec<_> = self.file.messages().map(|message| message.name().to_owned()).collect();
            err!(Invalid, "the schema has no message {name}; it has {:.200}", known.join(", "))
        })
    }

    /// The message that a record's indexes name. The indexes are removed from `record`.
    pub(super) fn take_indexed_message(&self, record: &mut &[u8]) -> Result<MessageDescriptor> {
        // They are zigzag-encoded, so an odd number is negative.
        let mut next = || match prost::encoding::decode_varint(record) {
            Ok(number) if number % 2 == 0 => Ok(usize::try_from(number / 2).unwrap_or(usize::MAX)),
            _ => Err(err!(Invalid, "it has no message indexes after its schema id")),
        };
        let count = next()?;
        let mut message = self.file.messages().nth(if count == 0 { 0 } else { next()? });
        for _ in 1..count {
            let Some(parent) = message else { break };
            message = parent
                .child_messages()
                .filter(|child| self.indexes_count_map_entries || !child.is_map_entry())
                .nth(next()?);
        }
        let Some(message) = message else { bail!(Invalid, "its indexes name no message of its schema") };
        Ok(message)
    }

    /// The type of a whole record.
    pub fn data_type(&self, name: Option<&str>) -> Result<Type> {
        Ok(TypeMapper { path: Vec::new(), fields: 0 }.type_of(&Kind::Message(self.message(name)?)))
    }
}

/// Whether a message only makes its one field nullable.
pub(super) fn is_wrapper(name: &str) -> bool {
    let base = name.strip_prefix("google.protobuf.").and_then(|name| name.strip_suffix("Value"));
    matches!(base, Some("Double" | "Float" | "Int64" | "UInt64" | "Int32" | "UInt32" | "Bool" | "String" | "Bytes"))
}

/// Maps Protobuf types to column types, within bounds.
struct TypeMapper {
    /// The messages around the one at hand. One that holds itself is JSON the second time.
    path: Vec<MessageDescriptor>,
    fields: usize,
}

impl TypeMapper {
    fn type_of(&mut self, kind: &Kind) -> Type {
        match kind {
            Kind::Double => Type::Float64,
            Kind::Float => Type::Float32,
            Kind::Int32 | Kind::Sint32 | Kind::Sfixed32 => Type::Int32,
            Kind::Int64 | Kind::Sint64 | Kind::Sfixed64 => Type::Int64,
            Kind::Uint32 | Kind::Fixed32 => Type::UInt32,
            Kind::Uint64 | Kind::Fixed64 => Type::UInt64,
            Kind::Bool => Type::Boolean,
            Kind::String | Kind::Enum(_) => Type::Text,
            Kind::Bytes => Type::Bytes,
            Kind::Message(message) => self.message_type(message),
        }
    }

    fn message_type(&mut self, message: &MessageDescriptor) -> Type {
        let Some(first) = message.fields().next() else { return Type::Json };
        match message.full_name() {
            "google.protobuf.Timestamp" => Type::TimestampTz,
            "google.protobuf.Struct" | "google.protobuf.Value" | "google.protobuf.ListValue" => Type::Json,
            "google.type.Date" => Type::Date,
            "google.type.TimeOfDay" => Type::Time,
            // Each value has a scale of its own.
            "confluent.type.Decimal" => Type::Text,
            name if is_wrapper(name) && !matches!(first.kind(), Kind::Message(_)) => self.type_of(&first.kind()),
            _ if self.path.contains(message) || self.path.len() == DEPTH_MAX || self.fields > FIELDS_MAX => Type::Json,
            _ => {
                self.path.push(message.clone());
                self.fields += message.fields().len();
                let fields = message.fields().map(|field| (field.name().to_owned(), self.field_type(&field))).collect();
                self.path.pop();
                Type::Struct(fields)
            }
        }
    }

    fn field_type(&mut self, field: &FieldDescriptor) -> Type {
        match field.kind() {
            Kind::Message(entry) if field.is_map() => {
                let key = entry.map_entry_key_field();
                let value = entry.map_entry_value_field();
                Type::Map(Box::new(self.type_of(&key.kind())), Box::new(self.type_of(&value.kind())))
            }
            kind if field.is_list() => Type::Array(Box::new(self.type_of(&kind))),
            kind => self.type_of(&kind),
        }
    }
}
