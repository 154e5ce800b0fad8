//! The values of a query of `pg_catalog`. They have no declared types, so text takes the type of what it is compared with.

use std::cmp::Ordering;
use std::rc::Rc;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, BooleanArray, Int64Array, ListArray, StringArray};
use datafusion::arrow::buffer::OffsetBuffer;
use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::arrow::util::display::array_value_to_string;
use ticklane_core::schema::excerpt;
use ticklane_core::{Error, Result, err};

#[derive(Clone)]
pub(super) enum Value {
    Null,
    Bool(bool),
    Int(i64),
    Text(Rc<str>),
    /// An object id that is shown as its object's name, as a `regclass` is.
    Named(i64, Rc<str>),
    /// Its items are no arrays.
    Array(Rc<[Value]>),
}

pub(super) type Row = Vec<Value>;

impl From<bool> for Value {
    fn from(value: bool) -> Self {
        Self::Bool(value)
    }
}

impl From<i64> for Value {
    fn from(value: i64) -> Self {
        Self::Int(value)
    }
}

impl From<&str> for Value {
    fn from(text: &str) -> Self {
        Self::Text(text.into())
    }
}

impl From<String> for Value {
    fn from(text: String) -> Self {
        Self::Text(text.into())
    }
}

impl<T: Into<Self>> From<Option<T>> for Value {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, Into::into)
    }
}

impl Value {
    pub fn array(items: Vec<Self>) -> Result<Self> {
        if items.iter().any(|item| matches!(item, Self::Array(_))) {
            return Err(unsupported("an array of arrays"));
        }
        Ok(Self::Array(items.into()))
    }

    pub fn from_arrow(values: &ArrayRef, row: usize) -> Result<Self> {
        Ok(match values.data_type() {
            _ if values.is_null(row) => Self::Null,
            DataType::Boolean => values.as_boolean().value(row).into(),
            DataType::List(_) => {
                let items = values.as_list::<i32>().value(row);
                Self::array((0..items.len()).map(|item| Self::from_arrow(&items, item)).collect::<Result<_>>()?)?
            }
            data_type => {
                let text = Self::from(array_value_to_string(values, row)?);
                if data_type.is_integer() { text.int()?.into() } else { text }
            }
        })
    }

    pub fn is_null(&self) -> bool {
        matches!(self, Self::Null)
    }

    /// Roughly the memory of a copy that shares nothing.
    pub fn bytes(&self) -> usize {
        size_of::<Self>()
            + match self {
                Self::Text(text) | Self::Named(_, text) => text.len(),
                Self::Array(items) => items.iter().map(Self::bytes).sum(),
                _ => 0,
            }
    }

    pub fn text(&self) -> Option<Rc<str>> {
        Some(match self {
            Self::Null => return None,
            Self::Bool(value) => value.to_string().into(),
            Self::Int(value) => value.to_string().into(),
            Self::Text(text) | Self::Named(_, text) => text.clone(),
            Self::Array(items) => {
                let items: Vec<_> = items.iter().map(|item| item.text().unwrap_or_else(|| "NULL".into())).collect();
                format!("{{{}}}", items.join(",")).into()
            }
        })
    }

    pub fn int(&self) -> Result<Option<i64>> {
        match self {
            Self::Null => Ok(None),
            Self::Int(value) | Self::Named(value, _) => Ok(Some(*value)),
            Self::Text(text) if let Ok(value) = text.trim().parse() => Ok(Some(value)),
            _ => Err(self.is_no("integer")),
        }
    }

    pub fn bool(&self) -> Result<Option<bool>> {
        match self {
            Self::Null => Ok(None),
            Self::Bool(value) => Ok(Some(*value)),
            Self::Text(text) if matches!(&**text, "t" | "true" | "f" | "false") => Ok(Some(text.starts_with('t'))),
            _ => Err(self.is_no("boolean")),
        }
    }

    /// NULL has no items.
    pub fn items(&self) -> Result<&[Self]> {
        match self {
            Self::Null => Ok(&[]),
            Self::Array(items) => Ok(items),
            _ => Err(self.is_no("array")),
        }
    }

    fn is_no(&self, what: &str) -> Error {
        let text = self.text().unwrap_or_default();
        let (start, ellipsis) = excerpt(&text);
        err!(Invalid, "{start:?}{ellipsis} is not a valid {what}")
    }

    /// SQL's comparison, which has no answer for NULL.
    pub fn compare(&self, other: &Self) -> Result<Option<Ordering>> {
        Ok(Some(match (self, other) {
            (Self::Null, _) | (_, Self::Null) => return Ok(None),
            (Self::Int(_) | Self::Named(..), _) | (_, Self::Int(_) | Self::Named(..)) => self.int()?.cmp(&other.int()?),
            (Self::Bool(_), _) | (_, Self::Bool(_)) => self.bool()?.cmp(&other.bool()?),
            _ => self.text().cmp(&other.text()),
        }))
    }

    pub fn key(&self) -> Key {
        match self {
            Self::Null => Key::Null,
            Self::Bool(value) => Key::Int(i64::from(*value)),
            Self::Int(value) | Self::Named(value, _) => Key::Int(*value),
            Self::Text(text) => Key::Text(text.clone()),
            Self::Array(items) => Key::Array(items.iter().map(Self::key).collect()),
        }
    }
}

/// A value in a total order, for sorting and grouping. NULL comes last.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Key {
    Int(i64),
    Text(Rc<str>),
    Array(Vec<Key>),
    Null,
}

pub(super) fn unsupported(what: impl std::fmt::Display) -> Error {
    let what = what.to_string();
    let (start, ellipsis) = excerpt(&what);
    err!(Invalid, "{start}{ellipsis} is not supported in a query of pg_catalog")
}

/// A column of the type that all its values have, or else of text.
pub(super) fn to_arrow(values: &[&Value]) -> Result<ArrayRef> {
    let all = |is_of_type: fn(&Value) -> bool| {
        values.iter().any(|value| is_of_type(value)) && values.iter().all(|value| value.is_null() || is_of_type(value))
    };
    Ok(if all(|value| matches!(value, Value::Bool(_))) {
        Arc::new(values.iter().map(|value| value.bool()).collect::<Result<BooleanArray>>()?)
    } else if all(|value| matches!(value, Value::Int(_))) {
        Arc::new(values.iter().map(|value| value.int()).collect::<Result<Int64Array>>()?)
    } else if all(|value| matches!(value, Value::Array(_))) {
        let lists = values.iter().map(|value| value.items()).collect::<Result<Vec<_>>>()?;
        let items = to_arrow(&lists.iter().copied().flatten().collect::<Vec<_>>())?;
        let field = Arc::new(Field::new_list_field(items.data_type().clone(), true));
        let offsets = OffsetBuffer::from_lengths(lists.iter().map(|list| list.len()));
        let nulls = values.iter().map(|value| !value.is_null()).collect();
        Arc::new(ListArray::try_new(field, offsets, items, Some(nulls))?)
    } else {
        Arc::new(values.iter().map(|value| value.text()).collect::<StringArray>())
    })
}
