//! Answers `SHOW` and `DESCRIBE` from the catalog.

use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, BooleanArray, Int32Array, RecordBatch, StringArray, UInt32Array, UInt64Array,
};
use ticklane_core::Result;
use ticklane_core::catalog::{Catalog, Collection, CollectionKind, WrittenBy, split_name};

use crate::parse::Show;

type Columns = Vec<(&'static str, ArrayRef)>;

pub(crate) fn rows(catalog: &Catalog, what: &Show) -> Result<RecordBatch> {
    let columns = match what {
        Show::Collections { kinds, database } => collections(catalog, kinds, database.as_deref())?,
        Show::Columns(name) => columns(defined(catalog, name)?),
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

fn collections(catalog: &Catalog, kinds: &[CollectionKind], database: Option<&str>) -> Result<Columns> {
    let mut listed = all_by_name(catalog);
    listed.retain(|collection| kinds.contains(&collection.kind));
    if let Some(name) = database {
        let database = catalog.database(name)?;
        listed.retain(|collection| database.name == split_name(&collection.name).0);
    }
    let written_by = |writer: &WrittenBy| match writer {
        WrittenBy::Clients => "clients".to_owned(),
        WrittenBy::Graph(name) => format!("graph {name}"),
        WrittenBy::System => "ticklane".to_owned(),
        WrittenBy::Query(_) => "its query".to_owned(),
    };
    let shards = Int32Array::from_iter_values(listed.iter().map(|collection| collection.shards.into()));
    let mut columns = vec![
        ("name", texts(listed.iter().map(|collection| &collection.name))),
        ("kind", texts(listed.iter().map(|collection| collection.kind.to_string()))),
        ("shards", Arc::new(shards)),
        ("written_by", texts(listed.iter().map(|collection| written_by(&collection.writer)))),
    ];
    if kinds == [CollectionKind::View] {
        columns.extend(states(catalog, listed.into_iter()));
    }
    Ok(columns)
}

/// All collections, with those that have failed.
fn all_by_name(catalog: &Catalog) -> Vec<&Arc<Collection>> {
    let mut all: Vec<_> =
        catalog.collections().chain(catalog.failed_views().map(|failed| &failed.collection)).collect();
    all.sort_by_key(|collection| &collection.name);
    all
}

/// Whether each of some views or sinks has failed, and why.
fn states<'a>(catalog: &Catalog, views: impl Iterator<Item = &'a Arc<Collection>>) -> Columns {
    let causes: StringArray = views.map(|view| catalog.failed_view(view.id).map(|failed| failed.cause())).collect();
    let states = texts(causes.iter().map(|cause| if cause.is_some() { "failed" } else { "running" }));
    vec![("state", states), ("cause", Arc::new(causes))]
}

/// The collection whose definition a user asks for, which a failed view still has.
fn defined<'a>(catalog: &'a Catalog, name: &str) -> Result<&'a Arc<Collection>> {
    catalog.find_even_failed(name).map_or_else(|| catalog.resolve(name), Ok)
}

fn columns(collection: &Collection) -> Columns {
    let columns = &collection.columns;
    let nullable: BooleanArray = columns.iter().map(|column| column.nullable).collect();
    let is_key: BooleanArray = (0..columns.len()).map(|index| collection.key.contains(&index)).collect();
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
        ("topic", texts(listed.iter().map(|(_, connector)| connector.topic()))),
        ("partitions", Arc::new(partitions)),
    ];
    if sinks {
        columns.extend(states(catalog, listed.iter().map(|(sink, _)| *sink)));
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
