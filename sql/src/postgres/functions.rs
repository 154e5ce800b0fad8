//! The functions and casts that queries of `pg_catalog` use. Any other is an error that names it.

use ticklane_core::catalog::{DEFAULT_DATABASE, qualified, quote_name};
use ticklane_core::schema::quote;
use ticklane_core::{Result, bail, err};

use super::scope::Run;
use super::tables::{Class, DATABASE, SYSTEM_OIDS};
use super::types::{ENTRIES, PgType};
use super::value::{Value, unsupported};
use crate::parse::parse_name;

pub(super) fn call(run: &Run<'_>, name: &str, arguments: &[Value]) -> Result<Value> {
    let class = |oid: &Value| -> Result<_> { Ok(oid.int()?.and_then(|oid| run.objects.class(oid))) };
    let variable = |name: &str| run.client.variables.iter().find(|(known, _)| known.eq_ignore_ascii_case(name));
    Ok(match (name, arguments) {
        ("version", []) => variable("server_version").map(|(_, version)| format!("PostgreSQL {version}")).into(),
        ("current_database" | "current_catalog", []) | ("pg_get_userbyid", [_]) => DATABASE.into(),
        ("current_schema", []) => DEFAULT_DATABASE.into(),
        ("current_schemas", [implicit]) => {
            let implicit = (implicit.bool()? == Some(true)).then_some("pg_catalog");
            Value::Array(implicit.into_iter().chain([DEFAULT_DATABASE]).map(Value::from).collect())
        }
        ("current_user" | "session_user" | "user", []) => run.client.user.as_str().into(),
        ("pg_backend_pid", []) => i64::from(run.client.process_id).into(),
        ("pg_is_in_recovery", []) | ("pg_relation_is_publishable", [_]) => false.into(),
        ("pg_encoding_to_char", [_]) => "UTF8".into(),
        ("pg_type_is_visible" | "pg_function_is_visible" | "pg_collation_is_visible", [_]) => true.into(),
        // Whoever has logged in may do everything.
        ("has_table_privilege" | "has_schema_privilege" | "has_database_privilege", _) => true.into(),
        // There are no comments, sequences or tablespaces, and sizes are not known here.
        ("obj_description" | "col_description" | "shobj_description" | "pg_get_serial_sequence", _)
        | ("pg_table_size" | "pg_relation_size" | "pg_total_relation_size" | "pg_database_size", _) => Value::Null,
        ("nullif", [value, other]) if value.compare(other)?.is_some_and(|order| order.is_eq()) => Value::Null,
        ("nullif", [value, _]) => value.clone(),
        (_, [Value::Null, ..]) => Value::Null,

        ("current_setting", [Value::Text(name), rest @ ..]) => match variable(name) {
            Some((_, value)) => value.as_str().into(),
            None if matches!(rest, [Value::Bool(true)]) => Value::Null,
            None => bail!(Invalid, "there is no setting {}", quote(name)),
        },
        ("pg_table_is_visible", [oid]) => oid.int()?.and_then(|oid| run.objects.is_visible(oid)).into(),
        ("pg_get_expr", [text, ..]) => text.clone(),
        ("pg_get_viewdef", [oid, ..]) => class(&cast(run, oid, "regclass")?)?.and_then(|class| class.query).into(),
        ("pg_get_constraintdef", [oid, ..]) => class(oid)?.map(|it| format!("PRIMARY KEY ({})", key_list(it))).into(),
        ("pg_get_indexdef", [oid, rest @ ..]) => {
            let number = rest.first().map_or(Ok(None), Value::int)?.unwrap_or(0);
            class(oid)?.and_then(|class| index_definition(class, number)).into()
        }
        ("format_type", [oid, modifier]) => {
            let modifier = modifier.int()?.and_then(|modifier| modifier.try_into().ok()).unwrap_or(-1);
            oid.int()?.and_then(type_of).map(|pg_type| PgType { modifier, ..pg_type }.sql_name()).into()
        }
        ("to_regclass", [name]) => cast(run, name, "regclass").unwrap_or(Value::Null),
        ("to_regtype", [name]) => cast(run, name, "regtype").unwrap_or(Value::Null),
        ("quote_ident", [Value::Text(name)]) => quote(name).into_owned().into(),
        ("lower", [Value::Text(text)]) => text.to_lowercase().into(),
        ("upper", [Value::Text(text)]) => text.to_uppercase().into(),
        ("length", [Value::Text(text)]) => (text.chars().count() as i64).into(),
        ("replace", [Value::Text(text), Value::Text(from), Value::Text(to)]) if !from.is_empty() => {
            run.charge(text.matches(&**from).count().saturating_mul(to.len()))?;
            text.replace(&**from, to).into()
        }
        ("array_to_string", [items, Value::Text(separator)]) => join(run, items.items()?, separator)?,
        ("array_upper" | "array_length", [items, Value::Int(1)]) => {
            Some(items.items()?.len() as i64).filter(|&length| length > 0).into()
        }
        _ => return Err(unsupported(format_args!("this call of {name}"))),
    })
}

/// The rows of a function that returns a set, if it is one.
pub(super) fn call_for_set(run: &Run<'_>, name: &str, arguments: &[Value]) -> Result<Option<Vec<Value>>> {
    let series = |first: i64, last: i64| {
        let count = usize::try_from(last.saturating_sub(first)).unwrap_or(0);
        run.charge(count.saturating_mul(4 * size_of::<Value>())).map(|()| (first..=last).map(Value::Int).collect())
    };
    Ok(Some(match (name, arguments) {
        ("unnest", [items]) => items.items()?.to_vec(),
        ("generate_subscripts", [items, _]) => series(1, items.items()?.len() as i64)?,
        ("generate_series", [first, last]) => match first.int()?.zip(last.int()?) {
            Some((first, last)) => series(first, last)?,
            None => Vec::new(),
        },
        // Records of an item `x` and its number `n`.
        ("_pg_expandarray", [items]) => {
            let record = |(item, number): (&Value, i64)| Value::array(vec![item.clone(), number.into()]);
            items.items()?.iter().zip(1..).map(record).collect::<Result<_>>()?
        }
        _ => return Ok(None),
    }))
}

pub(super) fn is_aggregate(name: &str) -> bool {
    matches!(name, "count" | "min" | "max" | "bool_and" | "bool_or" | "array_agg" | "string_agg")
}

/// `separator` is the second argument, if there is one.
pub(super) fn aggregate(run: &Run<'_>, name: &str, mut values: Vec<Value>, separator: &Value) -> Result<Value> {
    if name != "array_agg" {
        values.retain(|value| !value.is_null());
    }
    Ok(match name {
        "count" => (values.len() as i64).into(),
        _ if values.is_empty() => Value::Null,
        "min" | "bool_and" => values.into_iter().min_by_key(Value::key).into(),
        "max" | "bool_or" => values.into_iter().max_by_key(Value::key).into(),
        "string_agg" => join(run, &values, &separator.text().unwrap_or_default())?,
        _ => Value::array(values)?,
    })
}

fn join(run: &Run<'_>, items: &[Value], separator: &str) -> Result<Value> {
    run.charge(items.iter().map(|item| item.bytes() + separator.len()).sum())?;
    Ok(items.iter().filter_map(Value::text).collect::<Vec<_>>().join(separator).into())
}

fn key_list(class: &Class<'_>) -> String {
    class.key.iter().map(|&index| quote(&class.columns[index].name)).collect::<Vec<_>>().join(", ")
}

/// The whole definition for the number 0, and otherwise the name of that column.
fn index_definition(class: &Class<'_>, number: i64) -> Option<String> {
    if number != 0 {
        let index = class.key.get(usize::try_from(number).ok()? - 1)?;
        return Some(quote(&class.columns[*index].name).into_owned());
    }
    let (name, table) = (class.key_name(), qualified(class.schema, class.name));
    Some(format!("CREATE UNIQUE INDEX {} ON {} USING hash ({})", quote(&name), quote_name(&table), key_list(class)))
}

fn type_of(oid: i64) -> Option<PgType> {
    PgType::from_oid(oid.try_into().ok()?)
}

/// `to` is the name of a type, in lower case and without its schema.
pub(super) fn cast(run: &Run<'_>, value: &Value, to: &str) -> Result<Value> {
    Ok(match (to, value) {
        (_, Value::Null) => Value::Null,
        ("text" | "varchar" | "name" | "char" | "\"char\"" | "regproc", _) => {
            value.text().map_or(Value::Null, Value::Text)
        }
        ("oid" | "int" | "integer" | "smallint" | "bigint" | "int2" | "int4" | "int8", _) => value.int()?.into(),
        ("bool" | "boolean", _) => value.bool()?.into(),
        ("regclass" | "regtype" | "regnamespace", _) => {
            let oid = match (value.int(), value) {
                (Err(_), Value::Text(name)) => {
                    Some(find_object(run, to, name).ok_or_else(|| err!(NotFound, "{name:?} does not exist"))?)
                }
                (oid, _) => oid?,
            };
            oid.map(|oid| Value::Named(oid, object_name(run, to, oid).unwrap_or_else(|| oid.to_string()).into())).into()
        }
        (_, Value::Array(items)) if let Some(to) = to.strip_suffix("[]") => {
            Value::array(items.iter().map(|item| cast(run, item, to)).collect::<Result<_>>()?)?
        }
        _ => return Err(unsupported(format_args!("this cast to {to}"))),
    })
}

fn find_object(run: &Run<'_>, kind: &str, text: &str) -> Option<i64> {
    let bare = text.strip_prefix("pg_catalog.").unwrap_or(text);
    match kind {
        "regtype" => {
            let item = bare.strip_suffix("[]").unwrap_or(bare);
            let entry = ENTRIES.iter().find(|entry| entry.name == item || entry.sql_name == item)?;
            Some(if item == bare { entry.oid } else { entry.array_oid }.into())
        }
        "regnamespace" => run.objects.schemas.get(&*parse_name(text).ok()?).copied(),
        _ if let Some((_, oid)) = SYSTEM_OIDS.iter().find(|(name, _)| *name == bare) => Some(*oid),
        _ => {
            let name = parse_name(text).ok()?;
            run.objects.classes.values().find(|it| qualified(it.schema, it.name) == name).map(|class| class.oid)
        }
    }
}

fn object_name(run: &Run<'_>, kind: &str, oid: i64) -> Option<String> {
    match kind {
        "regtype" => type_of(oid).map(PgType::sql_name),
        "regnamespace" => run.objects.schemas.iter().find(|(_, it)| **it == oid).map(|(name, _)| quote(name).into()),
        _ if let Some((name, _)) = SYSTEM_OIDS.iter().find(|(_, it)| *it == oid) => Some((*name).to_owned()),
        _ => {
            let class = run.objects.class(oid)?;
            let name = if class.oid == oid { class.name.to_owned() } else { class.key_name() };
            Some(quote_name(&qualified(class.schema, &name)).into_owned())
        }
    }
}
