//! Plans `RENAME`: finds the text that each view and sink which reads its subject has afterwards.

use ticklane_core::catalog::{Catalog, DdlRequest, NewText, Rename, Renamed, quote_name};
use ticklane_core::schema::{find_column, quote};
use ticklane_core::{Result, bail, err};

use crate::parse::{depends_on_column, with_new_name};

pub(crate) fn plan(catalog: &Catalog, name: &str, what: &Renamed) -> Result<DdlRequest> {
    let (id, columns) = match catalog.find_plain_view(name) {
        Some(view) => (view.id, &view.columns),
        None => catalog.get(name).map(|collection| (collection.id, &collection.columns))?,
    };
    let mut readers = Vec::new();
    for reader in catalog.reader_texts(id) {
        let description = &reader.description;
        let new = match what {
            Renamed::Whole { to } => with_new_name(reader.text, name, to).map_err(|cause| {
                err!(
                    Invalid,
                    "{} cannot be renamed in the text of {description}, as {cause}; drop that first",
                    quote_name(name)
                )
            })?,
            Renamed::Column { from, to } => {
                let from = &columns[find_column(columns, from)?].name;
                if depends_on_column(reader.text, from, to)? {
                    let (from, to) = (quote(from), quote(to));
                    bail!(
                        Invalid,
                        "column {from} cannot be renamed while the text of {description} has {from}, {to}, * or NATURAL; drop that first"
                    );
                }
                reader.text.to_owned()
            }
        };
        readers.push(NewText { id: reader.id, old: reader.text.to_owned(), new });
    }
    Ok(DdlRequest::Rename(Rename { name: name.to_owned(), what: what.clone(), readers }))
}
