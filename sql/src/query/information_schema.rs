//! The tables of `information_schema`, made from the catalog for each query that reads one.
//!
//! They have the standard's names and columns, as PostgreSQL has them. A database is a schema.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Int32Array, RecordBatch, StringArray};
use ticklane_core::catalog::{Catalog, Collection, CollectionKind, ComputedColumn, split_name};
use ticklane_core::schema::{Column, Type, quote};
use ticklane_core::{Result, bail};

const SCHEMA: &str = "information_schema";
/// The name of the one catalog.
const CATALOG: &str = "ticklane";

/// The name within `information_schema`, if a full name is in it. A user's database of that name comes first.
pub(crate) fn table_name<'a>(catalog: &Catalog, name: &'a str) -> Option<&'a str> {
    let (database, table) = split_name(name);
    (database == SCHEMA && catalog.database(SCHEMA).is_err()).then_some(table)
}

/// A table, a stream, or a view of either kind.
struct Relation<'a> {
    name: &'a str,
    table_type: &'static str,
    is_writable: bool,
    columns: &'a [Column],
    computed: &'a [ComputedColumn],
    /// Only a table has a constraint.
    primary_key: &'a [usize],
    has_automatic_key: bool,
    query: Option<&'a str>,
}

impl<'a> Relation<'a> {
    fn of(collection: &'a Collection) -> Option<Self> {
        let table_type = match collection.kind {
            CollectionKind::Table => "BASE TABLE",
            CollectionKind::Stream => "STREAM",
            CollectionKind::View => "MATERIALIZED VIEW",
            CollectionKind::Sink => return None,
        };
        Some(Self {
            name: &collection.name,
            table_type,
            is_writable: collection.check_writable().is_ok(),
            columns: &collection.columns,
            computed: &collection.computed,
            primary_key: if collection.kind == CollectionKind::Table { &collection.key } else { &[] },
            has_automatic_key: collection.automatic_key,
            query: collection.view().map(|view| view.definition.text.as_str()),
        })
    }

    fn all(catalog: &'a Catalog) -> Vec<Self> {
        let collections = catalog.listed_collections();
        let plain_views = catalog.plain_views().map(|view| Self {
            name: &view.name,
            table_type: "VIEW",
            is_writable: false,
            columns: &view.columns,
            computed: &[],
            primary_key: &[],
            has_automatic_key: false,
            query: Some(&view.text),
        });
        let mut all: Vec<_> = collections.filter_map(|collection| Self::of(collection)).chain(plain_views).collect();
        all.sort_by_key(|relation| split_name(relation.name));
        all
    }
}

/// One row for each of some items, which belong to relations.
struct Builder<'a, T> {
    items: Vec<(&'a Relation<'a>, T)>,
    columns: Vec<(&'static str, ArrayRef, bool)>,
}

impl<'a, T> Builder<'a, T> {
    fn new(items: impl Iterator<Item = (&'a Relation<'a>, T)>) -> Self {
        Self { items: items.collect(), columns: Vec::new() }
    }

    fn text<S: AsRef<str>>(mut self, name: &'static str, value: impl Fn(&'a Relation<'a>, &T) -> Option<S>) -> Self {
        let values: StringArray = self.items.iter().map(|(relation, item)| value(relation, item)).collect();
        self.columns.push((name, Arc::new(values), true));
        self
    }

    fn number(mut self, name: &'static str, value: fn(&Relation<'_>, &T) -> Option<usize>) -> Self {
        let values: Int32Array =
            self.items.iter().map(|(relation, item)| Some(value(relation, item)? as i32)).collect();
        self.columns.push((name, Arc::new(values), true));
        self
    }

    fn table_names(self) -> Self {
        self.text("table_catalog", |_, _| Some(CATALOG))
            .text("table_schema", |relation, _| Some(split_name(relation.name).0))
            .text("table_name", |relation, _| Some(split_name(relation.name).1))
    }

    fn constraint_names(self) -> Self {
        self.text("constraint_catalog", |_, _| Some(CATALOG))
            .text("constraint_schema", |relation, _| Some(split_name(relation.name).0))
            .text("constraint_name", |relation, _| Some(format!("{}_pkey", split_name(relation.name).1)))
    }
}

fn yes_or_no(is_true: bool) -> Option<&'static str> {
    Some(if is_true { "YES" } else { "NO" })
}

/// A number's precision, the radix of that, and its scale.
fn numeric(data_type: &Type) -> Option<(usize, usize, Option<usize>)> {
    let arrow = data_type.to_arrow();
    match *data_type {
        Type::Decimal { precision, scale } => Some((precision.into(), 10, scale.try_into().ok())),
        Type::Float32 => Some((24, 2, None)),
        Type::Float64 => Some((53, 2, None)),
        _ if arrow.is_integer() => Some((8 * arrow.primitive_width()?, 2, Some(0))),
        _ => None,
    }
}

fn columns<'a>(relations: &'a [Relation<'a>]) -> Builder<'a, usize> {
    let expression = |relation: &'a Relation<'a>, index: &usize| {
        relation.computed.iter().find(|computed| computed.column == *index).map(|computed| &computed.text)
    };
    Builder::new(relations.iter().flat_map(|relation| (0..relation.columns.len()).map(move |index| (relation, index))))
        .table_names()
        .text("column_name", |relation, &index| Some(&relation.columns[index].name))
        .number("ordinal_position", |_, index| Some(index + 1))
        .text("column_default", |relation, &index| relation.columns[index].default.as_ref())
        .text("is_nullable", |relation, &index| yes_or_no(relation.columns[index].nullable))
        .text("data_type", |relation, &index| Some(relation.columns[index].data_type.to_string()))
        .number("character_maximum_length", |_, _| None)
        .number("numeric_precision", |relation, &index| Some(numeric(&relation.columns[index].data_type)?.0))
        .number("numeric_precision_radix", |relation, &index| Some(numeric(&relation.columns[index].data_type)?.1))
        .number("numeric_scale", |relation, &index| numeric(&relation.columns[index].data_type)?.2)
        .number("datetime_precision", |relation, &index| match relation.columns[index].data_type {
            Type::Date => Some(0),
            Type::Time | Type::Timestamp | Type::TimestampTz => Some(6),
            _ => None,
        })
        .text("is_identity", |relation, index| {
            yes_or_no(relation.has_automatic_key && relation.primary_key.contains(index))
        })
        .text("is_generated", |relation, index| Some(expression(relation, index).map_or("NEVER", |_| "ALWAYS")))
        .text("generation_expression", expression)
}

/// The rows of one of its tables.
pub(super) fn rows(catalog: &Catalog, table: &str) -> Result<RecordBatch> {
    let relations = Relation::all(catalog);
    let those = |is_listed: fn(&Relation<'_>) -> bool| {
        Builder::new(relations.iter().filter(|relation| is_listed(relation)).map(|relation| (relation, 0)))
    };
    let builder = match table {
        "schemata" => {
            let names: StringArray = catalog.databases().map(|database| Some(&database.name)).collect();
            let catalogs: ArrayRef = Arc::new(StringArray::new_repeated(CATALOG, catalog.databases().count()));
            return Ok(RecordBatch::try_from_iter([("catalog_name", catalogs), ("schema_name", Arc::new(names))])?);
        }
        "tables" => those(|_| true)
            .table_names()
            .text("table_type", |relation, _| Some(relation.table_type))
            .text("is_insertable_into", |relation, _| yes_or_no(relation.is_writable)),
        "columns" => columns(&relations),
        "views" => those(|relation| relation.query.is_some())
            .table_names()
            .text("view_definition", |relation, _| relation.query)
            .text("is_updatable", |_, _| yes_or_no(false)),
        "table_constraints" => those(|relation| !relation.primary_key.is_empty())
            .constraint_names()
            .table_names()
            .text("constraint_type", |_, _| Some("PRIMARY KEY")),
        "key_column_usage" => {
            Builder::new(relations.iter().flat_map(|it| (0..it.primary_key.len()).map(move |position| (it, position))))
                .constraint_names()
                .table_names()
                .text("column_name", |relation, &position| Some(&relation.columns[relation.primary_key[position]].name))
                .number("ordinal_position", |_, position| Some(position + 1))
        }
        _ => bail!(
            NotFound,
            "{SCHEMA} has schemata, tables, columns, views, table_constraints and key_column_usage, but no {}",
            quote(table)
        ),
    };
    Ok(RecordBatch::try_from_iter_with_nullable(builder.columns)?)
}
