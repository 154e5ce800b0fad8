//! The files to which sorts and groups spill. They have no names, so the kernel frees them however the process ends.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use datafusion::error::Result;
use datafusion::execution::{SpillFile, SpillWriter, TempFileFactory};
use futures::{Stream, stream};
use ticklane_core::err;

use crate::error::to_datafusion;

const CHUNK_BYTES: usize = 128 << 10;

/// Where all queries of a process spill, and how much they may.
#[derive(Clone, Debug)]
pub struct SpillFolder {
    path: PathBuf,
    bytes_max: u64,
    bytes: Arc<AtomicU64>,
}

impl SpillFolder {
    /// A folder that exists, in which the spilled files take at most `bytes_max` together.
    pub fn new(path: PathBuf, bytes_max: u64) -> Self {
        Self { path, bytes_max, bytes: Arc::default() }
    }

    fn cannot_spill(&self, cause: impl std::fmt::Display) -> String {
        let folder = self.path.display();
        format!("the query does not fit in memory, and cannot spill to {folder} (setting cache.folder): {cause}")
    }
}

impl TempFileFactory for SpillFolder {
    fn create_temp_file(&self, _: &str) -> Result<Arc<dyn SpillFile>> {
        let file = tempfile::tempfile_in(&self.path);
        let file = file.map_err(|error| to_datafusion(err!(Full, "{}", self.cannot_spill(error))))?;
        Ok(Arc::new(Spilled(Arc::new(OpenFile { file, size: AtomicU64::new(0), folder: self.clone() }))))
    }
}

struct OpenFile {
    file: File,
    size: AtomicU64,
    folder: SpillFolder,
}

impl Drop for OpenFile {
    fn drop(&mut self) {
        self.folder.bytes.fetch_sub(*self.size.get_mut(), Relaxed);
    }
}

#[derive(Clone)]
struct Spilled(Arc<OpenFile>);

impl SpillFile for Spilled {
    fn size(&self) -> Option<u64> {
        Some(self.0.size.load(Relaxed))
    }

    fn read_stream(&self) -> Result<Pin<Box<dyn Stream<Item = Result<Bytes>> + Send>>> {
        // A repartitioning reads a file while it is still being written, so its end is not known in advance.
        let chunks = stream::try_unfold((self.0.clone(), 0), async |(open, offset)| {
            let mut chunk = vec![0; CHUNK_BYTES];
            let length = open.file.read_at(&mut chunk, offset)?;
            chunk.truncate(length);
            Ok((length > 0).then(|| (chunk.into(), (open, offset + length as u64))))
        });
        Ok(Box::pin(chunks))
    }

    fn open_writer(&self) -> Result<Box<dyn SpillWriter>> {
        Ok(Box::new(Writer(BufWriter::with_capacity(CHUNK_BYTES, self.clone()))))
    }
}

impl Write for Spilled {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let OpenFile { file, size, folder } = &*self.0;
        let offset = size.fetch_add(bytes.len() as u64, Relaxed);
        if folder.bytes.fetch_add(bytes.len() as u64, Relaxed) > folder.bytes_max {
            return Err(io::Error::other(folder.cannot_spill("queries have taken their half of its free space")));
        }
        file.write_all_at(bytes, offset).map_err(|error| io::Error::other(folder.cannot_spill(error)))?;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

struct Writer(BufWriter<Spilled>);

impl Write for Writer {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

impl SpillWriter for Writer {
    fn finish(&mut self) -> Result<()> {
        Ok(self.flush()?)
    }
}

#[cfg(test)]
mod tests {
    use futures::StreamExt;

    use super::*;

    #[tokio::test]
    async fn a_reader_gets_what_is_written_after_it_has_started() {
        let file = SpillFolder::new(std::env::temp_dir(), 100).create_temp_file("").unwrap();
        let (mut writer, mut reader) = (file.open_writer().unwrap(), file.read_stream().unwrap());
        for text in ["first", "second"] {
            writer.write_all(text.as_bytes()).and_then(|()| writer.flush()).unwrap();
            assert_eq!(reader.next().await.unwrap().unwrap(), text);
        }
        assert!(reader.next().await.is_none());
    }
}
