//! A decoded Avro or Protobuf value, and how it is appended to columns.

use ticklane_core::schema::Type;
use ticklane_core::{Result, bail};

use super::debezium;
use super::effect::RecordEffect;
use super::json::push_scalar_or_json;
use super::values::{ColumnBuilder, Scalar, StructBuilder, placeholder};

pub(super) enum Datum<'a> {
    Scalar(Scalar<'a>),
    List(Vec<Datum<'a>>),
    /// A list that is empty or missing, which Protobuf cannot tell apart.
    EmptyOrMissingList,
    /// A value of any type, so that a string in it is a JSON string and not the text of some JSON.
    Any(Box<Datum<'a>>),
    Map(Vec<(Scalar<'a>, Datum<'a>)>),
    Record(Vec<(&'a str, Datum<'a>)>),
}

impl Datum<'_> {
    /// Appends the row that this record stands for. A bare value is the row of a single column.
    pub fn push_as_row(&self, fields: &mut StructBuilder, is_debezium: bool) -> Result<RecordEffect> {
        if is_debezium {
            let op = if let Some(Self::Scalar(Scalar::Text(op))) = self.member("op") { Some(*op) } else { None };
            let (effect, row) = debezium::interpret(op, self.member("before"), self.member("after"))?;
            row.push_as_changed_row(fields, effect == RecordEffect::Delete)?;
            return Ok(effect);
        }
        match self {
            Self::Record(_) => self.push_members(fields)?,
            Self::Scalar(Scalar::Null) => bail!(Invalid, "the record holds null, and no row"),
            _ if fields.width() == 1 => fields.push_row(|row| row.set_at(0, |builder| self.push_to(builder)))?,
            _ => bail!(Invalid, "the record is a single value, but there are {} columns", fields.width()),
        }
        Ok(RecordEffect::Put)
    }

    fn push_as_changed_row(&self, fields: &mut StructBuilder, is_delete: bool) -> Result<()> {
        let Self::Record(members) = self else { return self.push_as_row(fields, false).map(drop) };
        fields.push_row(|row| {
            members.iter().try_for_each(|(name, value)| {
                row.set(name, |builder| {
                    builder.push_changed(is_delete, value.is_placeholder(), |builder| value.push_to(builder))
                })
            })
        })
    }

    fn is_placeholder(&self) -> bool {
        let scalar = |datum: &Self| if let Self::Scalar(value) = datum { Some(*value) } else { None };
        match self {
            Self::Scalar(value) => placeholder::is_value(*value),
            Self::List(items) => match &items[..] {
                [only] => scalar(only).is_some_and(placeholder::is_only_item),
                _ => placeholder::is_numbers(items, |item| placeholder::number_of(scalar(item)?)),
            },
            Self::Map(entries) => match &entries[..] {
                [(key, Self::Scalar(value))] => placeholder::is_value(*key) && placeholder::is_value(*value),
                _ => false,
            },
            Self::EmptyOrMissingList | Self::Any(_) | Self::Record(_) => false,
        }
    }

    /// The decimal that a record of its `scale` and the bytes of its `value` stands for.
    pub fn into_decimal(self) -> Self {
        match (self.member("value"), self.number("scale")) {
            (Some(Self::Scalar(Scalar::Bytes(bytes))), Some(scale)) => {
                Self::Scalar(Scalar::from_unscaled_bytes(bytes, scale))
            }
            _ => self,
        }
    }

    /// A record's member, if it is an integer that fits `T`.
    pub fn number<T: TryFrom<i128>>(&self, name: &str) -> Option<T> {
        let Self::Scalar(Scalar::Integer(number)) = self.member(name)? else { return None };
        T::try_from(*number).ok()
    }

    /// A record's member, unless it is null.
    fn member(&self, name: &str) -> Option<&Self> {
        let Self::Record(members) = self else { return None };
        let member = &members.iter().find(|member| member.0 == name)?.1;
        (!matches!(member, Self::Scalar(Scalar::Null))).then_some(member)
    }

    /// Visits the members of a record, or the entries of a map.
    fn for_each_member(&self, mut each: impl FnMut(Scalar, &Self) -> Result<()>) -> Result<()> {
        match self {
            Self::Record(members) => members.iter().try_for_each(|(name, value)| each(Scalar::Text(name), value)),
            Self::Map(entries) => entries.iter().try_for_each(|(key, value)| each(*key, value)),
            Self::Scalar(_) | Self::List(_) | Self::EmptyOrMissingList | Self::Any(_) => Ok(()),
        }
    }

    fn push_members(&self, fields: &mut StructBuilder) -> Result<()> {
        fields.push_row(|row| {
            self.for_each_member(|name, value| match name {
                Scalar::Text(name) => row.set(name, |builder| value.push_to(builder)),
                other => row.set(&other.to_string(), |builder| value.push_to(builder)),
            })
        })
    }

    pub fn push_to(&self, builder: &mut ColumnBuilder) -> Result<()> {
        match (self, &builder.data_type) {
            (Self::Scalar(value), _) => push_scalar_or_json(builder, *value),
            (Self::Any(value), data_type) if *data_type != Type::Json => value.push_to(builder),
            (Self::EmptyOrMissingList, Type::Vector(_)) => builder.push(Scalar::Null),
            (Self::EmptyOrMissingList, _) => Self::List(Vec::new()).push_to(builder),
            (_, Type::Json | Type::Text) => {
                let mut json = Vec::new();
                self.write_json(&mut json)?;
                builder.push(Scalar::Bytes(&json))
            }
            // As in google.type.Decimal.
            (Self::Record(members), Type::Decimal { .. }) if matches!(members[..], [("value", _)]) => {
                members[0].1.push_to(builder)
            }
            (Self::List(items), Type::Array(_) | Type::Vector(_)) => {
                builder.push_list(|list| items.iter().try_for_each(|item| item.push_to(list.next_item()?)))
            }
            (Self::List(_), _) => Err(builder.conversion_error(Scalar::Unrepresentable("a list"))),
            (_, Type::Map(..)) => builder.push_list(|map| {
                self.for_each_member(|key, value| {
                    if matches!(key, Scalar::Null) {
                        bail!(Invalid, "a map's key is NULL");
                    }
                    push_scalar_or_json(map.next_item()?, key)?;
                    value.push_to(map.map_value())
                })
            }),
            _ => builder.push_struct(|fields| self.push_members(fields)),
        }
    }

    fn write_json(&self, out: &mut Vec<u8>) -> Result<()> {
        let start = out.len() + 1;
        let separate = |out: &mut Vec<u8>| {
            if out.len() > start {
                out.push(b',');
            }
        };
        match self {
            Self::Scalar(Scalar::Unrepresentable(what)) => bail!(Invalid, "the value holds {what}"),
            Self::Scalar(value) => value.write_json(out),
            Self::Any(value) => value.write_json(out)?,
            Self::EmptyOrMissingList => out.extend(b"[]"),
            Self::List(items) => {
                out.push(b'[');
                for item in items {
                    separate(out);
                    item.write_json(out)?;
                }
                out.push(b']');
            }
            Self::Map(_) | Self::Record(_) => {
                out.push(b'{');
                self.for_each_member(|name, value| {
                    if let Scalar::Unrepresentable(what) = name {
                        bail!(Invalid, "the value holds {what}");
                    }
                    separate(out);
                    Scalar::Text(&name.to_string()).write_json(out);
                    out.push(b':');
                    value.write_json(out)
                })?;
                out.push(b'}');
            }
        }
        Ok(())
    }
}
