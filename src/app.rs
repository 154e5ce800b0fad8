//! [`App`]: the whole command line, with a program's graphs in its workers.

use std::process::ExitCode;

use ticklane_dataflows::function::Function;
use ticklane_dataflows::graph::Plan;

use crate::{Error, Graph, Server, Settings, SqlAggregate, SqlFunction};

/// A Ticklane program. With no graphs it is the `ticklane` command itself.
#[derive(Default)]
#[must_use = "an app does nothing until it is started"]
pub struct App {
    graphs: Vec<Graph>,
    functions: Vec<Function>,
}

impl App {
    /// An app with no graphs.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a graph for the workers to run.
    pub fn graph(mut self, graph: Graph) -> Self {
        self.graphs.push(graph);
        self
    }

    /// Lets SQL call a Rust function, in queries, views and `UPDATE`s.
    ///
    /// It must depend on nothing but its arguments, and give the same results for as long as a view uses it. It is
    /// not called for a NULL, unless that argument is an `Option`. If it fails or panics, a query fails, and in a
    /// view the row goes to `dead_letters`.
    ///
    /// ```
    /// let app = ticklane::App::new()
    ///     .function("host", |url: String| url.split('/').nth(2).map(str::to_owned))
    ///     .function("from_hex", |digits: String| i64::from_str_radix(&digits, 16));
    /// ```
    pub fn function<Arguments>(mut self, name: &str, function: impl SqlFunction<Arguments>) -> Self {
        self.functions.push(function.into_function(name));
        self
    }

    /// Lets SQL call a Rust aggregate, in queries and views.
    pub fn aggregate<A: SqlAggregate>(mut self, name: &str) -> Self {
        self.functions.push(Function::aggregate::<A>(name));
        self
    }

    /// Starts it inside this program, and returns once it is ready.
    ///
    /// It runs as `ticklane run` does or, with the setting `etcd.endpoints`, as `ticklane worker`. It handles no signal and
    /// installs no logger.
    pub async fn start(self, settings: Settings) -> Result<Server, Error> {
        Server::start(self.plan()?, settings).await
    }

    fn plan(self) -> Result<Plan, Error> {
        let plan = Plan::new(self.graphs)?;
        ticklane_sql::check_functions(&self.functions)?;
        Ok(plan.with_functions(self.functions))
    }

    /// Parses the process's arguments and runs that command. A failure is printed, with its cause.
    #[must_use = "return it from `main`, so that a failure shows in the exit status"]
    pub fn main(self) -> ExitCode {
        crate::cli::main(self.plan())
    }
}
