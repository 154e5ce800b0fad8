//! Plans the creation of plain views. One is never replaced or dropped while anything reads it.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::request::IfExists;
use crate::catalog::{Catalog, CollectionId, CollectionKind, Definition, Edit, PlainView, quote_name};
use crate::{Result, bail};

impl Catalog {
    pub(super) fn plan_create_plain_view(&self, new: PlainView, if_exists: IfExists) -> Result<Vec<Edit>> {
        if let Some(other) = self.find_even_failed(&new.name) {
            if if_exists == IfExists::Keep {
                return Ok(Vec::new());
            }
            bail!(Exists, "{other} already exists, and is no plain view; drop it first, or choose another name");
        }
        if let Some(old) = self.find_plain_view(&new.name) {
            let is_same = old.text == new.text && old.column_names == new.column_names;
            match if_exists {
                IfExists::Fail => bail!(Exists, "{old} already exists; drop it first, or add OR REPLACE"),
                IfExists::MustMatch if !is_same => {
                    let (before, after) = (old.create_statement(), new.create_statement());
                    bail!(Exists, "{old} already exists with another definition:\n  - {before}\n  + {after}")
                }
                IfExists::Replace if new.inputs.contains_key(&old.id) => {
                    bail!(Invalid, "{old} cannot be replaced by a view that reads it")
                }
                IfExists::Replace if !is_same || old.columns != new.columns => {
                    match self.check_no_readers(old.id, old, &BTreeSet::new(), "replaced", "drop that first") {
                        // A startup script still runs after an input has gained a column.
                        Err(_) if is_same => return Ok(Vec::new()),
                        outcome => outcome?,
                    }
                }
                _ => return Ok(Vec::new()),
            }
        } else {
            self.check_name_available(&new.name)?;
        }
        let as_collection = Definition::new(&new.name, CollectionKind::View, new.columns.clone(), 1);
        as_collection.check().map_err(|error| error.at(&new))?;
        self.check_still_exist(new.inputs.keys(), &new.name)?;
        Ok(vec![Edit::SetPlainView(Arc::new(new))])
    }

    /// Fails if one of the collections and plain views that `reader` was planned with has gone since.
    pub(super) fn check_still_exist<'a>(
        &self,
        mut ids: impl Iterator<Item = &'a CollectionId>,
        reader: &str,
    ) -> Result<()> {
        if ids.any(|&id| self.by_id(id).is_none() && self.plain_view(id).is_none()) {
            bail!(NotFound, "something that {} reads has just been dropped or replaced; try again", quote_name(reader));
        }
        Ok(())
    }
}
