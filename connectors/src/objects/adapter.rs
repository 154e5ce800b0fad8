//! [`ObjectStore`] on any backend of the `object_store` crate.

use std::ops::Range;

use async_trait::async_trait;
use bytes::Bytes;
use futures::TryStreamExt;
use object_store::ObjectStoreExt;
use object_store::path::Path;
use ticklane_core::{Error, ErrorKind, Result, bail};

use super::ObjectStore;

pub(super) struct StoreAdapter {
    backend: Box<dyn object_store::ObjectStore>,
    location: String,
    /// Gives a backend's error its kind and its message.
    classify: Box<dyn Fn(object_store::Error) -> Error + Send + Sync>,
}

impl StoreAdapter {
    pub fn new(
        backend: impl object_store::ObjectStore,
        location: String,
        classify: impl Fn(object_store::Error) -> Error + Send + Sync + 'static,
    ) -> Self {
        Self { backend: Box::new(backend), location, classify: Box::new(classify) }
    }

    fn failure(&self, verb: &str, name: &str, error: object_store::Error) -> Error {
        // A missing bucket answers with the same status as a missing object.
        let error = match error {
            object_store::Error::NotFound { .. } if !error.to_string().contains("NoSuchBucket") => {
                Error::new(ErrorKind::NotFound, "it does not exist")
            }
            other => (self.classify)(other),
        };
        error.at(format_args!("cannot {verb} {}/{name}", self.location))
    }
}

fn path_of(name: &str) -> Result<Path> {
    match Path::parse(name) {
        // In a folder, `#` marks a put that is in flight.
        Ok(path) if path.as_ref() == name && !name.is_empty() && !name.contains('#') => Ok(path),
        _ => bail!(Invalid, "{name:?} cannot name an object; use a relative path with no `..` or `#`"),
    }
}

#[async_trait]
impl ObjectStore for StoreAdapter {
    async fn put(&self, name: &str, bytes: Bytes) -> Result<()> {
        let put = self.backend.put(&path_of(name)?, bytes.into()).await;
        put.map(drop).map_err(|error| self.failure("write", name, error))
    }

    async fn get(&self, name: &str) -> Result<Bytes> {
        let path = path_of(name)?;
        let read = async { self.backend.get(&path).await?.bytes().await };
        read.await.map_err(|error| self.failure("read", name, error))
    }

    async fn get_range(&self, name: &str, range: Range<u64>) -> Result<Bytes> {
        self.backend.get_range(&path_of(name)?, range).await.map_err(|error| self.failure("read", name, error))
    }

    async fn list(&self, prefix: &str) -> Result<Vec<String>> {
        let folder = Some(prefix.trim_end_matches('/')).filter(|folder| !folder.is_empty()).map(path_of).transpose()?;
        let names = self.backend.list(folder.as_ref()).map_ok(|object| String::from(object.location));
        let mut names: Vec<_> = names.try_collect().await.map_err(|error| self.failure("list", prefix, error))?;
        names.sort_unstable();
        Ok(names)
    }

    async fn delete(&self, name: &str) -> Result<()> {
        match self.backend.delete(&path_of(name)?).await.map_err(|error| self.failure("delete", name, error)) {
            Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
            _ => Ok(()),
        }
    }
}
