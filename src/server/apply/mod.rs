//! `ticklane apply`: brings the catalog to what a script defines.
//!
//! A dry run takes the same steps on a copy of the catalog. A real run stops at a view that is still being built, and keeps
//! nothing: the next request finds the steps before it done.

mod definitions;
mod target;

use std::collections::{BTreeMap, BTreeSet};

use ticklane_core::catalog::{CollectionKind, DdlRequest, PlainView, WrittenBy, quote_name};
use ticklane_core::{Error, Result, bail, err};

use self::target::Target;
use crate::proxy::Proxy;
use crate::roles::Script;
use crate::wire::{ApplyFlags, ApplyReply, ApplyRequest, ApplyStep};

/// One run of a script.
struct Apply<'a> {
    target: Target<'a>,
    allows: ApplyFlags,
    is_continued: bool,
    steps: Vec<ApplyStep>,
}

pub(super) async fn apply(proxy: &Proxy, request: ApplyRequest) -> Result<ApplyReply> {
    let ApplyRequest { name, script, is_dry_run, is_continued, allows } = request;
    let script = Script::parse(name, &script)?;
    check(&script, allows)?;
    let mut run = Apply { target: Target::new(proxy, is_dry_run).await?, allows, is_continued, steps: Vec::new() };
    for (statement, idempotency) in script.with_idempotency() {
        let done = match statement.writes() {
            Some(table) => {
                run.record("write", "rows", table, "unless this statement has written them before".to_owned());
                run.target.write(statement, &idempotency).await
            }
            None => run.define(statement).await,
        };
        done.map_err(|error| script.locate(if is_dry_run { error } else { after_steps(&error) }, statement))?;
        if let Some(name) = statement.defines().filter(|name| run.target.is_being_built(name)) {
            return Ok(ApplyReply { steps: run.steps, waits_for: Some(name.to_owned()) });
        }
    }
    let defined: Vec<_> = script.statements().iter().filter_map(|it| it.defines().map(str::to_owned)).collect();
    run.prune(&defined.iter().map(String::as_str).collect()).await?;
    if !is_dry_run {
        proxy.admin.release_sources(&defined).await?;
    }
    Ok(ApplyReply { steps: run.steps, waits_for: None })
}

/// Fails unless a script says, once, what each of its names is to be.
fn check(script: &Script, allows: ApplyFlags) -> Result<()> {
    let mut lines = BTreeMap::new();
    for statement in script.statements() {
        if !statement.is_definition() && !statement.is_insert() {
            let error = err!(Invalid, "apply takes CREATE, ADD COLUMN and INSERT; run this with `ticklane sql`");
            return Err(script.locate(error, statement));
        }
        if let Some(name) = statement.defines()
            && let Some(first) = lines.insert(name, statement.line)
        {
            let error = err!(Invalid, "{} is already defined in line {first}", quote_name(name));
            return Err(script.locate(error, statement));
        }
    }
    if allows.prune && lines.is_empty() {
        bail!(Invalid, "the script defines nothing, so --prune would drop everything; to do that, use DROP");
    }
    Ok(())
}

/// The error of a step in a real run. That the step has changed nothing is not true of the run.
fn after_steps(error: &Error) -> Error {
    let message = error.to_string();
    let cause = message.strip_suffix("; nothing was changed").unwrap_or(&message);
    Error::new(error.kind(), format!("{cause}; the steps before this one are done"))
}

impl Apply<'_> {
    fn record(&mut self, action: &str, kind: impl ToString, name: &str, detail: String) {
        let (action, kind, name) = (action.to_owned(), kind.to_string(), name.to_owned());
        self.steps.push(ApplyStep { action, kind, name, detail, needs: None });
    }

    /// Says that the last step needs a flag. Without it, only a dry run goes on.
    fn require(&mut self, flag: &str, is_given: bool) -> Result<()> {
        let Some(step) = self.steps.last_mut().filter(|_| !is_given) else { return Ok(()) };
        if !self.target.is_dry_run() {
            bail!(Invalid, "to {} {} {} needs {flag}: {}", step.action, step.kind, step.name, step.detail);
        }
        step.needs = Some(flag.to_owned());
        Ok(())
    }

    /// Lists what users have defined and the script does not, and drops it if that is allowed.
    async fn prune(&mut self, defined: &BTreeSet<&str>) -> Result<()> {
        let catalog = self.target.catalog.clone();
        let of_users =
            catalog.listed_collections().filter(|it| matches!(it.writer, WrittenBy::Clients | WrittenBy::Query(_)));
        let collections = of_users.map(|it| (it.id, it.name.as_str(), it.kind, it.kind.to_string()));
        let plain =
            catalog.plain_views().map(|it| (it.id, it.name.as_str(), CollectionKind::View, PlainView::KIND.to_owned()));
        let all: Vec<_> = collections.chain(plain).collect();
        let staying_reader = |id| {
            let readers = catalog.with_dependents_in_order([id].into());
            let mut names = all.iter().filter(|(other, ..)| readers.contains(other)).map(|&(_, name, ..)| name);
            names.find_map(|name| match catalog.graph_reading(name) {
                Some(graph) => Some(format!("graph {}", graph.name)),
                None => defined.contains(name).then(|| quote_name(name).to_string()),
            })
        };
        let mut others: Vec<_> = all.iter().filter(|(_, name, ..)| !defined.contains(name)).cloned().collect();
        // Each is dropped after all that read it.
        let order = catalog.with_dependents_in_order(others.iter().map(|&(id, ..)| id).collect());
        others.sort_by_cached_key(|(id, ..)| std::cmp::Reverse(order.iter().position(|other| other == id)));
        for (id, name, kind, label) in others {
            if let Some(reader) = staying_reader(id) {
                self.record("keep", label, name, format!("not in the script, but {reader} reads it"));
            } else if self.allows.prune {
                self.record("drop", label, name, "not in the script".to_owned());
                let drop = DdlRequest::Drop { names: vec![name.to_owned()], kind, if_exists: true, cascade: false };
                self.target.commit(drop).await?;
            } else {
                self.record("keep", label, name, "not in the script; --prune drops it".to_owned());
            }
        }
        Ok(())
    }
}
