//! `SHOW` and `DESCRIBE`: the catalog as rows.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, BooleanArray, Int32Array, RecordBatch, StringArray, UInt64Array};
use ticklane_core::Result;
use ticklane_core::catalog::{Catalog, Writer, split_name};

use crate::parse::Show;

fn texts<T>(items: &[T], text: impl Fn(&T) -> Option<String>) -> ArrayRef {
    Arc::new(items.iter().map(text).collect::<StringArray>())
}

fn ids(ids: impl Iterator<Item = u64>) -> ArrayRef {
    Arc::new(UInt64Array::from_iter_values(ids))
}

pub(crate) fn show(catalog: &Catalog, what: &Show) -> Result<RecordBatch> {
    let columns = match what {
        Show::Collections(kinds, database) => {
            let database = database.as_deref().map(|name| catalog.database(name)).transpose()?;
            let listed = catalog.collections().filter(|collection| {
                kinds.contains(&collection.kind) && database.is_none_or(|it| it.name == split_name(&collection.name).0)
            });
            let listed: Vec<_> = listed.collect();
            let writer = |writer: &Writer| match writer {
                Writer::Clients => "clients".to_owned(),
                Writer::Graph(name) => format!("graph {name}"),
                Writer::System => "ticklane".to_owned(),
                Writer::Query(_) => "its query".to_owned(),
            };
            vec![
                ("name", texts(&listed, |collection| Some(collection.name.clone()))),
                ("kind", texts(&listed, |collection| Some(collection.kind.to_string()))),
                (
                    "shards",
                    Arc::new(Int32Array::from_iter_values(listed.iter().map(|collection| collection.shards.into()))),
                ),
                ("written_by", texts(&listed, |collection| Some(writer(&collection.writer)))),
            ]
        }
        Show::Columns(name) => {
            let collection = catalog.resolve(name)?;
            let columns = &collection.columns;
            let flags = |flag: &dyn Fn(usize) -> bool| Arc::new(BooleanArray::from_iter((0..columns.len()).map(flag)));
            vec![
                ("name", texts(columns, |column| Some(column.name.clone()))),
                ("type", texts(columns, |column| Some(column.kind.to_string()))),
                ("nullable", flags(&|number| columns[number].nullable)),
                ("key", flags(&|number| collection.key.contains(&number))),
                ("default", texts(columns, |column| column.default.clone())),
            ]
        }
        Show::Create(name) => {
            let collection = catalog.resolve(name)?;
            let mut definition = collection.definition.clone();
            // That column comes with the first partition, and could not be told from a user's own.
            if let Some(number) = collection.partition_column() {
                definition.columns.remove(number);
            }
            vec![("statement", texts(&[definition], |definition| Some(definition.to_string())))]
        }
        Show::Sources | Show::Sinks => return crate::connect::show(catalog, matches!(what, Show::Sinks)),
        Show::Databases => {
            let listed: Vec<_> = catalog.databases().collect();
            vec![("name", texts(&listed, |it| Some(it.name.clone()))), ("id", ids(listed.iter().map(|it| it.id)))]
        }
        Show::Aliases => {
            let listed: Vec<_> = catalog.aliases().collect();
            vec![
                ("name", texts(&listed, |&(alias, _)| Some(alias.to_owned()))),
                ("collection", texts(&listed, |(_, collection)| Some(collection.name.clone()))),
            ]
        }
        Show::Partitions(name) => {
            let listed: Vec<_> = catalog.partitions(catalog.resolve(name)?).collect();
            vec![("name", texts(&listed, |it| Some(it.name.clone()))), ("id", ids(listed.iter().map(|it| it.id)))]
        }
    };
    Ok(RecordBatch::try_from_iter_with_nullable(columns.into_iter().map(|(name, values)| (name, values, true)))?)
}
