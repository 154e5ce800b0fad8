//! `SHOW` and `DESCRIBE`: the catalog as rows.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, BooleanArray, Int32Array, RecordBatch, StringArray};
use ticklane_dataflows::Result;
use ticklane_dataflows::catalog::{Catalog, Writer};

use crate::parse::Show;

fn texts<T>(items: &[T], text: impl Fn(&T) -> Option<String>) -> ArrayRef {
    Arc::new(items.iter().map(text).collect::<StringArray>())
}

pub(crate) fn show(catalog: &Catalog, what: &Show) -> Result<RecordBatch> {
    let columns = match what {
        Show::Collections(kinds) => {
            let listed: Vec<_> = catalog.collections().filter(|collection| kinds.contains(&collection.kind)).collect();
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
            let collection = catalog.get(name)?;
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
            vec![("statement", texts(&[catalog.get(name)?], |collection| Some(collection.definition.to_string())))]
        }
    };
    Ok(RecordBatch::try_from_iter_with_nullable(columns.into_iter().map(|(name, values)| (name, values, true)))?)
}
