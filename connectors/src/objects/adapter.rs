//! [`ObjectStore`] on any backend of the `object_store` crate.
//!
//! A read may take as long as it needs, and fails only once the store has been silent for too long. The client shows no
//! progress of a write. So a write gets that same time, and twice as much after each that has run out of it.

use std::ops::Range;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures::TryStreamExt;
use object_store::path::Path;
use object_store::{GetOptions, ObjectStoreExt};
use ticklane_core::{Error, ErrorKind, Result, bail, err};
use tokio::time::{Instant, timeout};

use super::ObjectStore;

const WRITE_DOUBLINGS_MAX: u32 = 6;

pub(super) struct StoreAdapter {
    backend: Box<dyn object_store::ObjectStore>,
    location: String,
    /// Gives a backend's error its kind and its message.
    classify: Box<dyn Fn(object_store::Error) -> Error + Send + Sync>,
    silence_max: Option<Duration>,
    /// How many times the limit of a write has been doubled.
    write_doublings: AtomicU32,
}

impl StoreAdapter {
    pub fn new(
        backend: impl object_store::ObjectStore,
        location: String,
        classify: impl Fn(object_store::Error) -> Error + Send + Sync + 'static,
    ) -> Self {
        Self {
            backend: Box::new(backend),
            location,
            classify: Box::new(classify),
            silence_max: None,
            write_doublings: 0.into(),
        }
    }

    pub fn with_silence_max(self, silence_max: Duration) -> Self {
        Self { silence_max: Some(silence_max), ..self }
    }

    /// Waits for one step of a request, for up to `silence_max` doubled so many times.
    async fn step<T>(
        &self,
        (verb, name): (&str, &str),
        doublings: u32,
        step: impl Future<Output = object_store::Result<T>>,
    ) -> Result<T> {
        let outcome = match self.silence_max.map(|time| time * (1 << doublings)) {
            Some(time) => timeout(time, step)
                .await
                .map_err(|_| err!(Unavailable, "cannot {verb} {}/{name}: timed out after {time:?}", self.location))?,
            None => step.await,
        };
        outcome.map_err(|error| self.failure(verb, name, error))
    }

    async fn read(&self, name: &str, options: GetOptions) -> Result<Bytes> {
        let request = ("read", name);
        let response = self.step(request, 0, self.backend.get_opts(&path_of(name)?, options)).await?;
        if self.silence_max.is_none() {
            return self.step(request, 0, response.bytes()).await;
        }
        let mut bytes = Vec::new();
        // The size is only what the server claims.
        _ = bytes.try_reserve_exact(response.range.end.saturating_sub(response.range.start) as usize);
        let mut chunks = response.into_stream();
        while let Some(chunk) = self.step(request, 0, chunks.try_next()).await? {
            bytes.extend_from_slice(&chunk);
        }
        Ok(bytes.into())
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
        let (started, doublings) = (Instant::now(), self.write_doublings.load(Relaxed));
        let put = self.step(("write", name), doublings, self.backend.put(&path_of(name)?, bytes.into())).await;
        if self.silence_max.is_some_and(|time| started.elapsed() >= time * (1 << doublings)) {
            self.write_doublings.fetch_max((doublings + 1).min(WRITE_DOUBLINGS_MAX), Relaxed);
        }
        put.map(drop)
    }

    async fn get(&self, name: &str) -> Result<Bytes> {
        self.read(name, GetOptions::default()).await
    }

    async fn get_range(&self, name: &str, range: Range<u64>) -> Result<Bytes> {
        self.read(name, GetOptions { range: Some(range.into()), ..GetOptions::default() }).await
    }

    async fn list(&self, prefix: &str) -> Result<Vec<String>> {
        let folder = Some(prefix.trim_end_matches('/')).filter(|folder| !folder.is_empty()).map(path_of).transpose()?;
        let (mut objects, mut names) = (self.backend.list(folder.as_ref()), Vec::new());
        while let Some(object) = self.step(("list", prefix), 0, objects.try_next()).await? {
            names.push(String::from(object.location));
        }
        names.sort_unstable();
        Ok(names)
    }

    async fn delete(&self, name: &str) -> Result<()> {
        match self.step(("delete", name), 0, self.backend.delete(&path_of(name)?)).await {
            Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
            _ => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use object_store::chunked::ChunkedStore;
    use object_store::memory::InMemory;
    use object_store::throttle::{ThrottleConfig, ThrottledStore};

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_slow_transfer_ends_and_a_silent_one_fails() {
        let second = Duration::from_secs(1);
        let config =
            ThrottleConfig { wait_get_per_byte: second, wait_put_per_call: 200 * second, ..ThrottleConfig::default() };
        let store = |chunk_bytes| {
            let slow = ThrottledStore::new(ChunkedStore::new(Arc::new(InMemory::new()), chunk_bytes), config);
            StoreAdapter::new(slow, "slow".into(), |error| err!(Internal, "{error}")).with_silence_max(60 * second)
        };
        let bytes = Bytes::from(vec![7; 1000]);
        for (chunk_bytes, expected) in [(50, Ok(bytes.clone())), (70, Err(ErrorKind::Unavailable))] {
            let store = store(chunk_bytes);
            for _ in 0..2 {
                assert_eq!(store.put("a", bytes.clone()).await.unwrap_err().kind(), ErrorKind::Unavailable);
            }
            store.put("a", bytes.clone()).await.unwrap();
            assert_eq!(store.get("a").await.map_err(|error| error.kind()), expected);
        }
    }
}
