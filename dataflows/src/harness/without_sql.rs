//! The environment of a harness in `ticklane-nodes`, which has neither SQL nor tokio.

use std::sync::Arc;

use arrow_array::{ArrayRef, RecordBatch};
use futures::future::BoxFuture;
use ticklane_core::expr::Compiler;
use ticklane_core::schema::Column;
use ticklane_core::{Result, bail};

use super::deployment::{Deployment, Environment};
use super::run::Contents;
use crate::function::Function;
use crate::graph::Plan;

const NO_SQL: &str = "the Harness of ticklane-nodes runs no SQL; test with ticklane::Harness, which does";

/// The environment of `ticklane-nodes`.
pub struct WithoutSql;

impl Environment for WithoutSql {
    fn new(_: &[Function]) -> Result<Self> {
        Ok(Self)
    }

    fn compiler(&self) -> Option<Arc<dyn Compiler>> {
        None
    }

    /// It lets pass only what the test has declared itself.
    fn create_inputs(&self, plan: &Plan, deployment: &mut Deployment) -> Result<()> {
        for statement in plan.scripts().flat_map(|script| words_of_statements(script)) {
            let is = |index: usize, word: &str| statement.get(index).is_some_and(|it| it.eq_ignore_ascii_case(word));
            let name = statement.get(if is(2, "if") { 5 } else { 2 });
            let is_declared =
                name.is_some_and(|name| deployment.is_declared(name) || deployment.is_declared(&name.to_lowercase()));
            if !(is(0, "create") && (is(1, "table") || is(1, "stream")) && is_declared) {
                let start = statement[..statement.len().min(4)].join(" ");
                bail!(Invalid, "`{start} …`: {NO_SQL}, or declare the graph's inputs and call without_sql");
            }
        }
        Ok(())
    }

    fn run_scripts(&self, _: &Plan, _: &mut Deployment) -> Result<()> {
        Ok(())
    }

    fn execute(&self, _: &str, _: &mut Deployment) -> Result<()> {
        bail!(Invalid, "{NO_SQL}")
    }

    fn query(&self, _: &str, _: Contents) -> Result<Vec<RecordBatch>> {
        bail!(Invalid, "{NO_SQL}")
    }

    fn default_values(&self, _: &Column, _: usize, _: u64) -> Result<Option<ArrayRef>> {
        Ok(None)
    }

    fn block_on(&self, future: BoxFuture<'_, ()>) -> Result<()> {
        futures::executor::block_on(future);
        Ok(())
    }
}

/// The words of each statement, without its strings and its comments.
fn words_of_statements(script: &str) -> Vec<Vec<&str>> {
    let is_in_word = |it: char| it.is_alphanumeric() || it == '_';
    let (mut statements, mut words) = (Vec::new(), Vec::new());
    let mut rest = script;
    while let Some(first) = rest.chars().next() {
        let skipped = [("--", "\n"), ("/*", "*/"), ("'", "'")].into_iter().find(|(open, _)| rest.starts_with(open));
        if let Some((open, close)) = skipped {
            rest = rest[open.len()..].split_once(close).map_or("", |(_, after)| after);
        } else if is_in_word(first) {
            let word;
            (word, rest) = rest.split_at(rest.find(|it| !is_in_word(it)).unwrap_or(rest.len()));
            words.push(word);
        } else {
            statements.extend((first == ';').then(|| std::mem::take(&mut words)));
            rest = &rest[first.len_utf8()..];
        }
    }
    statements.into_iter().chain([words]).filter(|words| !words.is_empty()).collect()
}
