//! Plans `RENAME`. The text of every view and sink stays true: it changes in the same tick, or the request is refused.
//!
//! Plans read collections by id and columns by index, so they go on as they are.

use std::sync::Arc;

use super::request::{Rename, Renamed};
use crate::catalog::{
    Catalog, Collection, CollectionId, CollectionKind, Edit, FailedView, PlainView, WrittenBy, check_name, quote_name,
    split_name,
};
use crate::schema::{find_column, quote};
use crate::{Result, bail};

impl Catalog {
    pub(super) fn plan_rename(&self, rename: &Rename) -> Result<Vec<Edit>> {
        let (id, mut edits) = match (self.find_plain_view(&rename.name), &rename.what) {
            (Some(view), Renamed::Whole { to }) => {
                self.check_new_name(&view.name, to)?;
                let renamed = PlainView { name: to.clone(), ..PlainView::clone(view) };
                (view.id, vec![Edit::DropPlainView(view.name.clone()), Edit::SetPlainView(Arc::new(renamed))])
            }
            (Some(view), Renamed::Column { .. }) => {
                bail!(Invalid, "{view} gets its columns from its query; change that with CREATE OR REPLACE VIEW")
            }
            (None, what) => {
                let collection = self.get(&rename.name)?;
                (collection.id, vec![Edit::Alter(Arc::new(self.renamed(collection, what)?))])
            }
        };
        for reader in self.reader_texts(id) {
            let planned = rename.readers.iter().find(|planned| planned.id == reader.id && planned.old == reader.text);
            let Some(planned) = planned else {
                bail!(Unavailable, "{} has just been created or changed; try again", reader.description)
            };
            if planned.new != planned.old {
                edits.extend(self.with_text(reader.id, &planned.new));
            }
        }
        Ok(edits)
    }

    fn renamed(&self, collection: &Collection, what: &Renamed) -> Result<Collection> {
        if collection.writer != WrittenBy::Clients {
            let hint = match (what, collection.kind) {
                (Renamed::Whole { .. }, CollectionKind::Table | CollectionKind::View) => {
                    "; CREATE ALIAS gives it another name"
                }
                _ => "",
            };
            bail!(
                Invalid,
                "{collection} cannot be changed: RENAME is for what clients write, and for plain views{hint}"
            );
        }
        if let Some(graph) = self.graph_reading(&collection.name) {
            bail!(Invalid, "{collection} must keep its names while graph {} reads it", quote(&graph.name));
        }
        let mut renamed = collection.next_revision();
        match what {
            Renamed::Whole { to } => {
                self.check_new_name(&collection.name, to)?;
                renamed.definition.name.clone_from(to);
            }
            Renamed::Column { from, to } => {
                let index = find_column(&collection.columns, from)?;
                check_column_can_be_renamed(collection, index)?;
                if collection.columns.iter().any(|column| column.name == *to) {
                    bail!(Exists, "{collection} already has a column {}", quote(to));
                }
                renamed.definition.columns[index].name.clone_from(to);
            }
        }
        renamed.check()?;
        Ok(renamed)
    }

    fn check_new_name(&self, old: &str, new: &str) -> Result<()> {
        if split_name(old).0 != split_name(new).0 {
            bail!(Invalid, "RENAME cannot move {} to another database", quote_name(old));
        }
        if let Some(other) = self.find_even_failed(new) {
            bail!(Exists, "{other} already exists; choose another name");
        }
        check_name(split_name(new).1)?;
        self.check_name_available(new)
    }

    /// The edit that gives a view or sink another text for the same query.
    fn with_text(&self, id: CollectionId, text: &str) -> Option<Edit> {
        if let Some(view) = self.plain_view(id) {
            return Some(Edit::SetPlainView(Arc::new(PlainView { text: text.to_owned(), ..PlainView::clone(view) })));
        }
        let mut collection = self.by_id_even_failed(id)?.clone();
        if let WrittenBy::Query(plan) = &mut Arc::make_mut(&mut collection).definition.writer {
            text.clone_into(&mut Arc::make_mut(plan).definition.text);
        }
        Some(match self.failed_view(id) {
            Some(failed) => Edit::RecordFailure(Arc::new(FailedView { collection, ..FailedView::clone(failed) })),
            None => Edit::Alter(collection),
        })
    }
}

fn check_column_can_be_renamed(collection: &Collection, index: usize) -> Result<()> {
    let name = quote(&collection.columns[index].name);
    if collection.source().is_some() {
        bail!(Invalid, "column {name} cannot be renamed, as the source of {collection} finds fields by their names");
    }
    if collection.partition_column == Some(index) {
        bail!(Invalid, "column {name} cannot be renamed, as it names each row's partition");
    }
    if let Some(computed) = collection.computed.iter().find(|computed| computed.reads(index)) {
        let reader = quote(&collection.columns[computed.column].name);
        bail!(Invalid, "column {name} cannot be renamed, as column {reader} is computed from it");
    }
    Ok(())
}
