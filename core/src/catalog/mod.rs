//! The catalog: the databases, collections and graphs that exist, and the edits by which ticks change them.
//!
//! The coordinator validates a [`DdlRequest`] once, and turns it into [`Edit`]s. Edits are logged and cannot fail, so
//! every process that applies the same ticks has the same catalog.

mod builds;
mod collection;
mod computed;
mod connector;
mod database;
mod ddl;
mod definition;
mod details;
mod edit;
mod failure;
mod hidden;
mod index;
mod names;
mod partition;
mod plain_view;
mod state;

pub use self::collection::Collection;
pub use self::computed::{ColumnComputer, ComputedColumn};
pub use self::connector::{
    Connector, ConnectorKind, ConnectorOptions, ConnectorState, InPlace, MetadataField, ProgressTopic, SourceCommand,
    StartOffset,
};
pub use self::database::Database;
pub use self::ddl::{
    Alteration, Backfill, BuildStep, DdlRequest, IfExists, NewText, PropertyChanges, PropertyOwner, Rename, Renamed,
    Replacement, ViewRequest,
};
pub use self::definition::{CollectionKind, Definition, WrittenBy};
pub use self::edit::{Edit, GraphRecord, Replace};
pub use self::failure::{FailedView, FailureOrigin, ViewFailure};
pub use self::hidden::{BackfillTarget, Hidden, History, Promotion, Version};
pub use self::index::{Index, IndexDefinition, Metric};
pub use self::names::{DEFAULT_DATABASE, check_name, qualified, quote_name, split_name};
pub use self::partition::{DEFAULT_PARTITION, LoadState, PARTITION_COLUMN, Partition};
pub use self::plain_view::PlainView;
pub use self::state::{Catalog, DEAD_LETTERS, ReaderText};
pub use crate::ids::CollectionId;

#[cfg(test)]
pub(crate) mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::Timestamp;
    use crate::schema::{Column, Type};

    pub fn definition(key: &[&str]) -> Definition {
        let columns = vec![Column::new("id", Type::Int64, true), Column::new("text", Type::Text, true)];
        Definition::new("t", CollectionKind::Table, columns, 4).keyed_by(key).unwrap()
    }

    pub fn table(key: &[&str]) -> Collection {
        Collection::new(CollectionId(1), definition(key), 0, Timestamp::MIN)
    }

    #[test]
    fn a_clone_keeps_its_contents_and_order_while_the_original_changes() {
        let mut catalog = Catalog::default();
        for id in 1..=200 {
            let definition = Definition { name: format!("t{:03}", 200 - id), ..definition(&[]) };
            catalog.apply(&Edit::Create(Arc::new(Collection::new(CollectionId(id), definition, 0, Timestamp::MIN))));
        }
        let before = catalog.clone();
        catalog.apply(&Edit::Drop { id: CollectionId(200), name: "t000".into() });
        assert!(catalog.find("t000").is_none() && before.find("t000").is_some());
        assert!(before.collections().map(|collection| &collection.name).is_sorted());
        let stored_ids = Vec::<Edit>::from(before).into_iter().filter_map(|edit| match edit {
            Edit::Create(collection) => Some(collection.id.0),
            _ => None,
        });
        assert!(stored_ids.eq(1..=200));
    }

    #[test]
    fn a_repeated_definition_is_left_alone_and_a_changed_one_shows_how() {
        let mut catalog = Catalog::default();
        catalog.apply(&Edit::Create(Arc::new(table(&["id"]))));
        let plan = |definition| catalog.plan(&DdlRequest::Create(definition, IfExists::MustMatch), 2, Timestamp::MIN);
        assert!(plan(definition(&["id"])).unwrap().is_empty());
        assert_eq!(
            plan(definition(&[])).unwrap_err().to_string(),
            "table t already exists with another definition:\n  - id BIGINT NOT NULL\n  - PRIMARY KEY (id)\n  + id BIGINT"
        );
    }
}
