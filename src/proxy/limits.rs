//! The limits on definitions and on a query's time. Each refusal names its setting.

use futures::stream::{self, BoxStream, StreamExt, TryStreamExt};
use ticklane_core::catalog::{Alteration, Catalog, Request, Writer, quote_name};
use ticklane_core::{Error, Result, bail, err};
use tokio::time::{Instant, timeout_at};

use crate::settings::Settings;

/// Proxies check apart, so several that are asked at once may together pass a limit by a few.
pub fn check_definition(request: &Request, catalog: &Catalog, settings: &Settings) -> Result<()> {
    let Settings { columns_max, collections_max, .. } = *settings;
    let (name, columns) = match request {
        Request::Create(definition, _) => (&definition.name, definition.columns.len()),
        Request::Alter(name, Alteration::AddColumn(..)) => {
            (name, catalog.resolve(name).map_or(0, |collection| collection.columns.len() + 1))
        }
        _ => return Ok(()),
    };
    if columns > columns_max {
        bail!(
            Invalid,
            "{} would have {columns} columns, and the setting columns_max is {columns_max}",
            quote_name(name)
        );
    }
    let is_new = matches!(request, Request::Create(..)) && catalog.find(name).is_none();
    if is_new && catalog.collections().filter(|it| it.writer != Writer::System).count() >= collections_max {
        bail!(Invalid, "there are {collections_max} collections, the most that the setting collections_max allows");
    }
    Ok(())
}

/// When a query is to be stopped.
#[derive(Clone, Copy)]
pub struct Curfew {
    start: Instant,
    time_max: std::time::Duration,
}

impl Curfew {
    pub fn new(settings: &Settings) -> Self {
        Self { start: Instant::now(), time_max: settings.query_timeout }
    }

    fn broken(self) -> Error {
        err!(Invalid, "the query has run for {:?}, the setting query.timeout, and was stopped", self.time_max)
    }

    pub async fn keep<T>(self, work: impl Future<Output = Result<T>>) -> Result<T> {
        // A timeout alone never stops work that is always ready.
        if self.start.elapsed() > self.time_max {
            return Err(self.broken());
        }
        timeout_at(self.start + self.time_max, work).await.map_err(|_| self.broken())?
    }

    pub fn keep_all<T: Send + 'static>(self, items: BoxStream<'static, Result<T>>) -> BoxStream<'static, Result<T>> {
        let next = move |mut items: BoxStream<'static, _>| async move {
            Ok(self.keep(items.try_next()).await?.map(|item| (item, items)))
        };
        stream::try_unfold(items, next).fuse().boxed()
    }
}
