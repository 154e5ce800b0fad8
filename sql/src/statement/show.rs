//! Answers `SHOW` and `DESCRIBE` from the catalog.

use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, BooleanArray, Int32Array, RecordBatch, StringArray, UInt32Array, UInt64Array,
};
use ticklane_core::Result;
use ticklane_core::catalog::{Catalog, Collection, CollectionKind, PlainView, WrittenBy, split_name};
use ticklane_core::schema::Column;

use crate::parse::Show;

type Columns = Vec<(&'static str, ArrayRef)>;

pub(crate) fn rows(catalog: &Catalog, what: &Show) -> Result<RecordBatch> {
    let columns = match what {
        Show::Collections { kinds, database } => collections(catalog, kinds, database.as_deref())?,
        Show::Columns(name) if let Some(view) = catalog.find_plain_view(name) => columns(&view.columns, &[]),
        Show::Columns(name) => {
            defined(catalog, name).map(|collection| columns(&collection.columns, &collection.key))?
        }
        Show::Create(name) if let Some(view) = catalog.find_plain_view(name) => {
            vec![("statement", texts([view.create_statement()]))]
        }
        Show::Create(name) => vec![("statement", texts([create_statement(defined(catalog, name)?)]))],
        Show::Sources | Show::Sinks => connectors(catalog, matches!(what, Show::Sinks)),
        Show::Databases => vec![
            ("name", texts(catalog.databases().map(|database| &database.name))),
            ("id", ids(catalog.databases().map(|database| database.id))),
        ],
        Show::Aliases => vec![
            ("name", texts(catalog.aliases().map(|(alias, _)| alias))),
            ("collection", texts(catalog.aliases().map(|(_, collection)| &collection.name))),
        ],
        Show::Partitions(name) => {
            let partitions: Vec<_> = catalog.partitions(catalog.resolve(name)?).collect();
            vec![
                ("name", texts(partitions.iter().map(|partition| &partition.name))),
                ("id", ids(partitions.iter().map(|partition| partition.id))),
            ]
        }
    };
    Ok(RecordBatch::try_from_iter_with_nullable(columns.into_iter().map(|(name, values)| (name, values, true)))?)
}

/// A row of `SHOW COLLECTIONS`.
struct Listed<'a> {
    name: &'a str,
    kind: String,
    /// `None` for a plain view.
    collection: Option<&'a Arc<Collection>>,
}

fn collections(catalog: &Catalog, kinds: &[CollectionKind], database: Option<&str>) -> Result<Columns> {
    let mut listed = Vec::new();
    for collection in all_by_name(catalog).into_iter().filter(|collection| kinds.contains(&collection.kind)) {
        listed.push(Listed { name: &collection.name, kind: collection.kind.to_string(), collection: Some(collection) });
    }
    for view in catalog.plain_views().filter(|_| kinds.contains(&CollectionKind::View)) {
        listed.push(Listed { name: &view.name, kind: PlainView::KIND.to_owned(), collection: None });
    }
    listed.sort_by_key(|row| row.name);
    if let Some(name) = database {
        let database = catalog.database(name)?;
        listed.retain(|row| database.name == split_name(row.name).0);
    }
    let written_by = |writer: &WrittenBy| match writer {
        WrittenBy::Clients => "clients".to_owned(),
        WrittenBy::Graph(name) => format!("graph {name}"),
        WrittenBy::System => "ticklane".to_owned(),
        WrittenBy::Query(_) => "its query".to_owned(),
    };
    let shards: Int32Array = listed.iter().map(|row| Some(i32::from(row.collection?.shards))).collect();
    let writers: StringArray = listed.iter().map(|row| Some(written_by(&row.collection?.writer))).collect();
    let mut columns = vec![
        ("name", texts(listed.iter().map(|row| row.name))),
        ("kind", texts(listed.iter().map(|row| &row.kind))),
        ("shards", Arc::new(shards)),
        ("written_by", Arc::new(writers)),
    ];
    if kinds == [CollectionKind::View] {
        columns.extend(states(catalog, listed.iter().map(|row| row.collection)));
    }
    Ok(columns)
}

/// All collections, with those that have failed.
fn all_by_name(catalog: &Catalog) -> Vec<&Arc<Collection>> {
    let mut all: Vec<_> = catalog.listed_collections().collect();
    all.sort_by_key(|collection| &collection.name);
    all
}

/// What each of some views or sinks is doing, and what has failed. A plain view, which is `None`, has no state.
fn states<'a>(catalog: &Catalog, views: impl Iterator<Item = Option<&'a Arc<Collection>>>) -> Columns {
    let state = |view: &Arc<Collection>| match (catalog.failed_view(view.id), catalog.failed_version_of(view.id)) {
        (Some(failed), _) => ("failed", Some(failed.cause())),
        (_, Some(failed)) => ("running", Some(failed.error().to_string())),
        _ if catalog.new_version_of(view.id).is_some() => ("replacing", None),
        _ if catalog.is_backfilling(view.id) => ("backfilling", None),
        _ => ("running", None),
    };
    let (states, causes): (Vec<_>, Vec<_>) = views.map(|view| view.map(state).unzip()).unzip();
    let causes: StringArray = causes.into_iter().map(Option::flatten).collect();
    vec![("state", Arc::new(StringArray::from(states))), ("cause", Arc::new(causes))]
}

/// The collection whose definition a user asks for, which a failed view still has.
fn defined<'a>(catalog: &'a Catalog, name: &str) -> Result<&'a Arc<Collection>> {
    catalog.find_even_failed(name).map_or_else(|| catalog.resolve(name), Ok)
}

fn columns(columns: &[Column], key: &[usize]) -> Columns {
    let nullable: BooleanArray = columns.iter().map(|column| column.nullable).collect();
    let is_key: BooleanArray = (0..columns.len()).map(|index| key.contains(&index)).collect();
    let defaults: StringArray = columns.iter().map(|column| column.default.as_deref()).collect();
    vec![
        ("name", texts(columns.iter().map(|column| &column.name))),
        ("type", texts(columns.iter().map(|column| column.data_type.to_string()))),
        ("nullable", Arc::new(nullable)),
        ("key", Arc::new(is_key)),
        ("default", Arc::new(defaults)),
    ]
}

fn create_statement(collection: &Collection) -> String {
    let mut definition = collection.definition.clone();
    // The first partition adds this column. In a `CREATE` it could not be told from one of the user's.
    if let Some(index) = collection.partition_column() {
        definition.columns.remove(index);
    }
    definition.to_string()
}

/// The sinks, or else the collections that have a source.
fn connectors(catalog: &Catalog, sinks: bool) -> Columns {
    let listed: Vec<_> = all_by_name(catalog)
        .into_iter()
        .filter(|collection| (collection.kind == CollectionKind::Sink) == sinks)
        .filter_map(|collection| Some((collection, collection.connector.as_ref()?)))
        .collect();
    let partitions = UInt32Array::from_iter_values(listed.iter().map(|(_, connector)| connector.partitions()));
    let mut columns = vec![
        ("name", texts(listed.iter().map(|(collection, _)| &collection.name))),
        ("topic", texts(listed.iter().map(|(_, connector)| connector.location()))),
        ("partitions", Arc::new(partitions)),
    ];
    if sinks {
        columns.extend(states(catalog, listed.iter().map(|(sink, _)| Some(*sink))));
    } else {
        let states = listed.iter().map(|(collection, _)| catalog.pause_reason(collection).unwrap_or("started"));
        columns.push(("state", texts(states)));
    }
    columns
}

fn texts(texts: impl IntoIterator<Item = impl AsRef<str>>) -> ArrayRef {
    Arc::new(texts.into_iter().map(Some).collect::<StringArray>())
}

fn ids(ids: impl Iterator<Item = u64>) -> ArrayRef {
    Arc::new(UInt64Array::from_iter_values(ids))
}
