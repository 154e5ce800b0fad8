//! [`Environment`]: what a harness needs beyond the engine. This crate has neither SQL nor tokio, and `ticklane` has both.

use std::sync::Arc;

use arrow_array::{ArrayRef, RecordBatch};
use futures::future::BoxFuture;
use ticklane_core::expr::Compiler;
use ticklane_core::schema::Column;
use ticklane_core::{Result, bail};

use super::deployment::{Contents, Deployment};
use crate::function::Function;
use crate::graph::{Plan, UserCall};

const NO_SQL: &str = "the Harness of ticklane-nodes runs no SQL; test with ticklane::Harness, which does";

/// Runs SQL and async code for a harness.
pub trait Environment: Send + Sync + 'static {
    /// An environment whose SQL has these functions.
    fn new(functions: &[Function]) -> Result<Self>
    where
        Self: Sized;

    /// Compiles the expressions of views and writes.
    fn compiler(&self) -> Option<Arc<dyn Compiler>>;

    /// Runs those of a program's statements that must come before its graphs start.
    fn create_inputs(&self, plan: &Plan, deployment: &mut Deployment) -> Result<()>;

    /// Runs the rest.
    fn run_scripts(&self, plan: &Plan, deployment: &mut Deployment) -> Result<()>;

    /// Runs a test's own statements.
    fn execute(&self, script: &str, deployment: &mut Deployment) -> Result<()>;

    /// The rows of a query.
    fn query(&self, query: &str, contents: Contents) -> Result<Vec<RecordBatch>>;

    /// A column's default for each of `rows` rows, if it has one.
    fn default_values(&self, column: &Column, rows: usize, now_ms: u64) -> Result<Option<ArrayRef>>;

    /// Runs a future to its end.
    fn block_on(&self, future: BoxFuture<'_, ()>) -> Result<()>;
}

impl dyn Environment {
    /// Makes one call of a user's source or sink.
    pub(super) fn call<T: Send>(&self, call: impl Future<Output = UserCall<T>>) -> Result<T> {
        let future = match futures::FutureExt::now_or_never(call) {
            Some(UserCall::Blocking(call)) => return call(),
            Some(UserCall::Async(future)) => future,
            None => bail!(Internal, "an earlier call has not ended"),
        };
        let mut outcome = Err(ticklane_core::err!(Internal, "the call has not ended"));
        self.block_on(Box::pin(async { outcome = future.await }))?;
        outcome
    }
}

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
