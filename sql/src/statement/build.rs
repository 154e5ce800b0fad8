//! Turns the statements that create, replace or backfill a view or sink into requests.

use datafusion::sql::sqlparser::ast::{self, SqlOption};
use ticklane_core::catalog::{
    Backfill, Catalog, CollectionKind, DdlRequest, Definition, IfExists, ViewRequest, quote_name,
};
use ticklane_core::{Result, bail};

use crate::parse::{CreateView, option_key};

/// The request that creates or replaces a view or sink, with the options that say how it is built.
pub(crate) fn create(create: &CreateView, definition: Definition) -> Result<DdlRequest> {
    let backfill = text_option(create, "backfill")?.map(Backfill::unresolved);
    let discards_state = match text_option(create, "state")?.map(|text| text.to_lowercase()).as_deref() {
        None | Some("keep") => false,
        Some("discard") => true,
        Some(other) => bail!(Invalid, "state is 'keep' or 'discard', not {other:?}"),
    };
    let if_exists = create.if_exists;
    if backfill.is_none() && !discards_state && if_exists != IfExists::Replace {
        return Ok(DdlRequest::Create(definition, if_exists));
    }
    Ok(DdlRequest::CreateView(ViewRequest { definition, if_exists, backfill, discards_state, is_forced: false }))
}

/// The request that replaces a view or sink by one with the same plan and the history of its streams.
pub(crate) fn backfill(catalog: &Catalog, name: &str, kind: CollectionKind, from: &str) -> Result<DdlRequest> {
    let view = catalog.find_even_failed(name).map_or_else(|| catalog.get(name), Ok)?;
    if view.kind != kind || view.view().is_none() {
        bail!(Invalid, "{} is no {kind} with a query; BACKFILL is for materialized views and sinks", quote_name(name));
    }
    Ok(DdlRequest::CreateView(ViewRequest {
        definition: view.definition.clone(),
        if_exists: IfExists::Replace,
        backfill: Some(Backfill::unresolved(from.to_owned())),
        discards_state: false,
        is_forced: true,
    }))
}

fn text_option(create: &CreateView, name: &str) -> Result<Option<String>> {
    match create.options.iter().find(|option| option_key(option) == name) {
        None => Ok(None),
        Some(SqlOption::KeyValue { value: ast::Expr::Value(value), .. }) => {
            Ok(Some(value.clone().into_string().unwrap_or_else(|| value.to_string())))
        }
        Some(_) => bail!(Invalid, "the option {name} takes text in single quotes"),
    }
}
