//! `CREATE`: from SQL's types and clauses to a definition. What cannot be honoured is refused, never ignored.

use datafusion::sql::sqlparser::ast::{
    self, ArrayElemTypeDef, ColumnOption, DataType, ExactNumberInfo, SqlOption, TableConstraint, TimezoneInfo,
};
use ticklane_core::catalog::{Connector, Definition, IfExists, Kind, Request};
use ticklane_core::event_time::EventTime;
use ticklane_core::schema::{Column, Type, convert, find_column, quote};
use ticklane_core::{Result, bail, err};

use crate::parse::{Create, name};
use crate::planner::Planner;
use crate::windows::duration;

/// The options of a table or stream that are not those of its source.
pub(crate) const OPTIONS: [&str; 4] = ["shards", "event_time", "lateness", "ahead"];

pub(crate) fn create(planner: &Planner<'_>, create: &Create) -> Result<Request> {
    let mut definition = Definition::new(&create.name, create.kind, Vec::new(), planner.context.shards);
    let (mut keys, mut automatic) = (Vec::new(), Vec::new());
    for written in &create.columns {
        let parsed = column(planner, written)
            .map_err(|error| error.at(format_args!("column {}", quote(&name(&written.name)))))?;
        keys.extend(parsed.is_key.then(|| vec![parsed.column.name.clone()]));
        automatic.extend(parsed.is_automatic.then_some(definition.columns.len()));
        definition.columns.push(parsed.column);
    }
    for constraint in &create.constraints {
        let TableConstraint::PrimaryKey(key) = constraint else {
            bail!(Invalid, "{constraint} is not supported; only PRIMARY KEY is")
        };
        let column = |part: &ast::IndexColumn| match &part.column.expr {
            ast::Expr::Identifier(ident) => Ok(name(ident)),
            other => bail!(Invalid, "a primary key lists columns, not {other}"),
        };
        keys.push(key.columns.iter().map(column).collect::<Result<_>>()?);
    }
    if keys.len() > 1 {
        bail!(Invalid, "there can be one primary key; for one of several columns, write PRIMARY KEY (a, b)");
    }
    definition = definition.keyed_by(&keys.concat())?;
    definition.automatic_key = !automatic.is_empty();
    if definition.automatic_key && automatic != definition.key {
        bail!(Invalid, "only the primary key can be generated");
    }
    let (mut time_column, mut lateness, mut ahead) = (None, None, None);
    for option in &create.options {
        let known = if let SqlOption::KeyValue { key, value } = option { Some((name(key), value)) } else { None };
        match known.as_ref().map(|(key, value)| (key.as_str(), *value)) {
            Some(("shards", value)) => definition.shards = shards(value)?,
            Some(("event_time", ast::Expr::Identifier(column))) => time_column = Some(name(column)),
            Some(("event_time", ast::Expr::Value(column))) => {
                time_column = Some(column.clone().into_string().unwrap_or_default())
            }
            Some(("lateness", value)) => lateness = Some(duration(value)?),
            Some(("ahead", value)) => ahead = Some(duration(value)?),
            _ if create.kind == Kind::Table => {
                bail!(Invalid, "the option {option} is not known; a table has shards, and connector with its options")
            }
            _ => {
                bail!(
                    Invalid,
                    "the option {option} is not known; a stream has shards, event_time, lateness, ahead, and connector with its options"
                )
            }
        }
    }
    if let Some(column) = time_column {
        let column = find_column(&definition.columns, &column)?;
        definition.columns[column].nullable = false;
        let (lateness, ahead) = (lateness.unwrap_or_default(), ahead.unwrap_or(EventTime::AHEAD));
        definition.event_time = Some(EventTime { column, lateness, ahead });
    } else if lateness.or(ahead).is_some() {
        bail!(Invalid, "lateness and ahead need event_time = 'column'");
    }
    let metadata = create.metadata.clone();
    definition.connector =
        create.source.clone().map(|options| Box::new(Connector { options, metadata, ..Connector::default() }));
    Ok(Request::Create(definition, if create.if_not_exists { IfExists::Keep } else { IfExists::Fail }))
}

pub(crate) fn shards(value: &ast::Expr) -> Result<u16> {
    value.to_string().trim_matches('\'').parse().map_err(|_| err!(Invalid, "{value} is not a number of shards"))
}

struct Parsed {
    column: Column,
    is_key: bool,
    is_automatic: bool,
}

fn column(planner: &Planner<'_>, written: &ast::ColumnDef) -> Result<Parsed> {
    let is_serial = ["serial", "bigserial"].contains(&written.data_type.to_string().to_lowercase().as_str());
    let kind = if is_serial { Type::Int64 } else { column_type(&written.data_type)? };
    let mut parsed =
        Parsed { column: Column::new(name(&written.name), kind, true), is_key: false, is_automatic: is_serial };
    for option in &written.options {
        match &option.option {
            ColumnOption::Null => {}
            ColumnOption::NotNull => parsed.column.nullable = false,
            ColumnOption::PrimaryKey(_) => parsed.is_key = true,
            ColumnOption::Default(value) => parsed.column.default = Some(value.to_string()),
            ColumnOption::Generated { generation_expr: None, sequence_options, .. }
                if sequence_options.iter().all(Vec::is_empty) =>
            {
                parsed.is_automatic = true;
            }
            other if ["AUTO_INCREMENT", "AUTOINCREMENT"].contains(&other.to_string().as_str()) => {
                parsed.is_automatic = true
            }
            other => bail!(Invalid, "{other} is not supported"),
        }
    }
    let sample = planner.default_values(&parsed.column, 1);
    let checked = sample.and_then(|sample| {
        sample.map(|value| convert(&value, &parsed.column).map_err(|misfit| misfit.error)).transpose()
    });
    checked.map_err(|error| error.at("its default"))?;
    Ok(parsed)
}

/// The column of an `ADD COLUMN`.
pub(crate) fn added_column(planner: &Planner<'_>, written: &ast::ColumnDef) -> Result<Column> {
    let parsed =
        column(planner, written).map_err(|error| error.at(format_args!("column {}", quote(&name(&written.name)))))?;
    if parsed.is_key || parsed.is_automatic {
        bail!(
            Invalid,
            "a key cannot be added to a table that exists; create another, and fill it with INSERT … SELECT"
        );
    }
    Ok(parsed.column)
}

pub(crate) fn column_type(written: &DataType) -> Result<Type> {
    use DataType as D;
    Ok(match written {
        D::Bool | D::Boolean => Type::Boolean,
        D::TinyInt(_) => Type::Int8,
        D::SmallInt(_) | D::Int2(_) | D::Int16 => Type::Int16,
        D::Int(_) | D::Integer(_) | D::Int4(_) | D::Int32 => Type::Int32,
        D::BigInt(_) | D::Int8(_) | D::Int64 => Type::Int64,
        D::TinyIntUnsigned(_) | D::UTinyInt => Type::UInt8,
        D::SmallIntUnsigned(_) | D::USmallInt => Type::UInt16,
        D::IntUnsigned(_) | D::IntegerUnsigned(_) => Type::UInt32,
        D::BigIntUnsigned(_) | D::UBigInt => Type::UInt64,
        D::Float(ExactNumberInfo::Precision(25..)) | D::Double(_) | D::DoublePrecision | D::Float8 | D::Float64 => {
            Type::Float64
        }
        D::Float(_) | D::Real | D::Float4 | D::Float32 => Type::Float32,
        D::Decimal(digits) | D::Numeric(digits) | D::Dec(digits) => match *digits {
            ExactNumberInfo::None => Type::Decimal { precision: 38, scale: 10 },
            ExactNumberInfo::Precision(precision @ 1..=38) => Type::Decimal { precision: precision as u8, scale: 0 },
            ExactNumberInfo::PrecisionAndScale(precision @ 1..=38, scale @ 0..) if scale as u64 <= precision => {
                Type::Decimal { precision: precision as u8, scale: scale as i8 }
            }
            _ => bail!(Invalid, "{written} must have a precision from 1 to 38, and a scale from 0 to its precision"),
        },
        D::Text | D::String(_) | D::Varchar(_) | D::CharacterVarying(_) | D::Char(_) | D::Character(_) => Type::Text,
        D::Bytea | D::Blob(_) | D::Bytes(_) | D::Binary(_) | D::Varbinary(_) => Type::Bytes,
        D::Date => Type::Date,
        D::Time(_, TimezoneInfo::None | TimezoneInfo::WithoutTimeZone) => Type::Time,
        D::Timestamp(_, TimezoneInfo::None | TimezoneInfo::WithoutTimeZone) | D::Datetime(_) => Type::Timestamp,
        D::Timestamp(..) => Type::TimestampTz,
        D::JSON | D::JSONB => Type::Json,
        D::Custom(kind, sizes) if kind.to_string().eq_ignore_ascii_case("vector") => match sizes.join(",").parse() {
            Ok(size @ 1..) => Type::Vector(size),
            _ => bail!(Invalid, "a vector needs a size from 1 to 65535, as in VECTOR(128)"),
        },
        D::Array(
            ArrayElemTypeDef::AngleBracket(item)
            | ArrayElemTypeDef::SquareBracket(item, None)
            | ArrayElemTypeDef::Qualified(item, None),
        ) => Type::Array(Box::new(column_type(item)?)),
        D::Map(key, value, _) => Type::Map(Box::new(column_type(key)?), Box::new(column_type(value)?)),
        D::Struct(fields, _) if !fields.is_empty() => {
            let mut named: Vec<(String, Type)> = Vec::new();
            for field in fields {
                let own = field.field_name.as_ref().map(name).filter(|own| named.iter().all(|(other, _)| other != own));
                named.push((
                    own.ok_or_else(|| err!(Invalid, "each field of {written} needs a name of its own"))?,
                    column_type(&field.field_type)?,
                ));
            }
            Type::Struct(named)
        }
        _ => bail!(Invalid, "the type {written} is not supported; docs/sql.md lists those that are"),
    })
}
