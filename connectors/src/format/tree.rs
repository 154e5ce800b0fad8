//! A whole record of a format that has a schema, on its way into columns.

use ticklane_core::schema::Type;
use ticklane_core::{Result, bail};

use super::builder::ColumnBuilder;
use super::debezium;
use super::decoder::RecordEffect;
use super::fields::StructBuilder;
use super::scalar::Scalar;

pub(super) enum Datum<'a> {
    Leaf(Scalar<'a>),
    List(Vec<Datum<'a>>),
    /// A list that is empty or missing, which Protobuf cannot tell apart.
    EmptyOrMissingList,
    /// A value of any type, so that a string in it is a JSON string and not the text of some JSON.
    Any(Box<Datum<'a>>),
    Map(Vec<(Scalar<'a>, Datum<'a>)>),
    Record(Vec<(&'a str, Datum<'a>)>),
}

impl Datum<'_> {
    /// Adds the row that this record stands for. A bare value is the row of a single column.
    pub fn read(&self, fields: &mut StructBuilder, is_debezium: bool) -> Result<RecordEffect> {
        if is_debezium {
            let op = if let Some(Self::Leaf(Scalar::Text(op))) = self.member("op") { Some(*op) } else { None };
            let (effect, row) = debezium::pick(op, self.member("before"), self.member("after"))?;
            return row.read(fields, false).map(|_| effect);
        }
        match self {
            Self::Record(_) => self.fill(fields)?,
            Self::Leaf(Scalar::Null) => bail!(Invalid, "the record holds null, and no row"),
            _ if fields.width() == 1 => fields.push(|row| row.set_at(0, |builder| self.push(builder)))?,
            _ => bail!(Invalid, "the record is a single value, but there are {} columns", fields.width()),
        }
        Ok(RecordEffect::Put)
    }

    /// The decimal that a record of its `scale` and the bytes of its `value` stands for.
    pub fn into_decimal(self) -> Self {
        match (self.member("value"), self.number("scale")) {
            (Some(Self::Leaf(Scalar::Bytes(bytes))), Some(scale)) => Self::Leaf(Scalar::unscaled(bytes, scale)),
            _ => self,
        }
    }

    pub fn number<T: TryFrom<i128>>(&self, name: &str) -> Option<T> {
        let Self::Leaf(Scalar::Integer(number)) = self.member(name)? else { return None };
        T::try_from(*number).ok()
    }

    /// A record's member, unless it is null.
    fn member(&self, name: &str) -> Option<&Self> {
        let Self::Record(members) = self else { return None };
        let member = &members.iter().find(|member| member.0 == name)?.1;
        (!matches!(member, Self::Leaf(Scalar::Null))).then_some(member)
    }

    /// The members of a record, or the entries of a map, by name.
    fn members(&self, mut each: impl FnMut(Scalar, &Self) -> Result<()>) -> Result<()> {
        match self {
            Self::Record(members) => members.iter().try_for_each(|(name, value)| each(Scalar::Text(name), value)),
            Self::Map(entries) => entries.iter().try_for_each(|(key, value)| each(*key, value)),
            Self::Leaf(_) | Self::List(_) | Self::EmptyOrMissingList | Self::Any(_) => Ok(()),
        }
    }

    fn fill(&self, fields: &mut StructBuilder) -> Result<()> {
        fields.push(|row| {
            self.members(|name, value| match name {
                Scalar::Text(name) => row.set(name, |builder| value.push(builder)),
                other => row.set(&other.to_string(), |builder| value.push(builder)),
            })
        })
    }

    fn push(&self, builder: &mut ColumnBuilder) -> Result<()> {
        match (self, &builder.kind) {
            (Self::Leaf(value), _) => builder.push(*value),
            (Self::Any(value), data_type) if *data_type != Type::Json => value.push(builder),
            (Self::EmptyOrMissingList, Type::Vector(_)) => builder.push(Scalar::Null),
            (Self::EmptyOrMissingList, _) => Self::List(Vec::new()).push(builder),
            (_, Type::Json | Type::Text) => {
                let mut json = Vec::new();
                self.write_json(&mut json)?;
                builder.push(Scalar::Bytes(&json))
            }
            (Self::List(items), Type::Array(_) | Type::Vector(_)) => {
                builder.push_list(|list| items.iter().try_for_each(|item| item.push(list.item()?)))
            }
            (Self::List(_), _) => Err(builder.conversion_error(Scalar::Unrepresentable("a list"))),
            (_, Type::Map(..)) => builder.push_list(|map| self.members(|key, value| value.push(map.entry(key)?))),
            _ => builder.push_struct(|fields| self.fill(fields)),
        }
    }

    fn write_json(&self, out: &mut Vec<u8>) -> Result<()> {
        let start = out.len() + 1;
        let separate = |out: &mut Vec<u8>| out.extend((out.len() > start).then_some(b','));
        match self {
            Self::Leaf(Scalar::Unrepresentable(what)) => bail!(Invalid, "it holds {what}"),
            Self::Leaf(value) => value.write_json(out),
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
                self.members(|name, value| {
                    if let Scalar::Unrepresentable(what) = name {
                        bail!(Invalid, "it holds {what}");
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
