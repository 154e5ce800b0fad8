//! [`App`]: the whole command line, with a program's graphs in its workers.

use std::process::ExitCode;

use crate::Graph;

/// A Ticklane program. With no graphs it is the `ticklane` command itself.
#[derive(Default)]
#[must_use = "an app does nothing until its `main` is called"]
pub struct App {
    graphs: Vec<Graph>,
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

    /// Runs the command that the process's arguments name. A failure is printed, with its cause.
    #[must_use = "return it from `main`, so that a failure shows in the exit status"]
    pub fn main(self) -> ExitCode {
        crate::cli::main(self.graphs)
    }
}
