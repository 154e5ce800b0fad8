//! Start-up scripts, which can be run at every start.
//!
//! A definition that exists unchanged is left alone, and a write commits once for as long as its
//! collection exists.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::TryStreamExt;
use ticklane_core::Result;
use ticklane_sql::Statement;
use xxhash_rust::xxh3::xxh3_128;

use crate::proxy::{Outcome, Proxy, Repeat};

/// A parsed script.
pub struct Script {
    name: String,
    statements: Vec<Statement>,
}

impl Script {
    /// `name` says where it is from, for errors.
    pub fn parse(name: String, text: &str) -> Result<Self> {
        Ok(Self { statements: ticklane_sql::parse(text).map_err(|error| error.at(&name))?, name })
    }

    pub(super) fn statements(&self) -> &[Statement] {
        &self.statements
    }

    /// Runs the statements that `choose` picks, and stops at the first that fails.
    pub(super) async fn run(&self, proxy: &Arc<Proxy>, choose: impl Fn(&Statement) -> bool) -> Result<()> {
        let mut seen = BTreeMap::<_, u32>::new();
        for statement in self.statements.iter().filter(|statement| choose(statement)) {
            // A write is known by its text, not its place, so that editing the rest does not repeat it.
            let hash = xxh3_128(statement.write_text().unwrap_or_default().as_bytes());
            let times = seen.entry((statement.writes(), hash)).and_modify(|times| *times += 1).or_default();
            let repeat = Repeat::Script(format!("script {hash:032x} {times}"));
            let run = async {
                if let Outcome::Rows(rows) = proxy.execute(statement, None, &repeat).await? {
                    rows.batches.try_for_each(async |_| Ok(())).await?;
                }
                Result::<_>::Ok(())
            };
            run.await.map_err(|error| error.at(format_args!("{}, line {}", self.name, statement.line)))?;
        }
        Ok(())
    }
}
