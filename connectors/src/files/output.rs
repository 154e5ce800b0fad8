//! Writes a result to a file that is whole or absent: until it is finished, an older file of its name stays as it is.

use std::fs::{File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use arrow_array::RecordBatch;
use arrow_schema::SchemaRef;
use parquet::arrow::ArrowWriter;
use parquet::basic::Compression;
use parquet::errors::ParquetError;
use parquet::file::properties::WriterProperties;
use tempfile::TempPath;
use ticklane_core::{Error, Result, err};

use crate::io_error;

/// A row group is held in memory until it is written.
const ROW_GROUP_BYTES_MAX: usize = 64 << 20;

/// A file that takes its name only when it is finished. If it is dropped before, nothing is left of it.
pub struct OutputFile {
    file: File,
    path: PathBuf,
    /// The path that is written until the file is finished. A pipe or a device has none, as it cannot be replaced.
    temporary: Option<TempPath>,
}

impl OutputFile {
    /// Fails at once if `path` cannot be written.
    pub fn create(path: &Path) -> Result<Self> {
        Self::open(path).map_err(io_error("write", path))
    }

    fn open(path: &Path) -> io::Result<Self> {
        let old = path.metadata().ok();
        if let Some(old) = &old {
            // This also rejects a folder, and a file that is read-only, which a rename would replace.
            let file = File::options().append(true).open(path)?;
            if !old.is_file() {
                return Ok(Self { file, path: path.to_owned(), temporary: None });
            }
        }
        // A link keeps pointing to the file.
        let path = path.canonicalize().or_else(|_| std::path::absolute(path))?;
        let folder = path.parent().unwrap_or(&path);
        folder.metadata()?;
        let permissions = old.as_ref().map_or(Permissions::from_mode(0o666), |old| old.permissions());
        let temporary = tempfile::Builder::new().prefix(".ticklane-").permissions(permissions).tempfile_in(folder)?;
        let (file, temporary) = temporary.into_parts();
        if let Some(old) = old {
            // At creation, the umask applied to them.
            file.set_permissions(old.permissions())?;
        }
        Ok(Self { file, path, temporary: Some(temporary) })
    }

    /// Appends bytes.
    pub fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.file.write_all(bytes).map_err(io_error("write", &self.path))
    }

    /// Makes it durable, and gives it its name.
    pub fn finish(self) -> Result<()> {
        let Some(temporary) = self.temporary else { return Ok(()) };
        self.file.sync_all().map_err(io_error("write", &self.path))?;
        temporary.persist(&self.path).map_err(|failure| io_error("write", &self.path)(failure.error))
    }
}

/// Writes rows to an [`OutputFile`] as Parquet.
pub struct ParquetWriter {
    writer: ArrowWriter<File>,
    path: PathBuf,
}

fn parquet_error(path: &Path) -> impl FnOnce(ParquetError) -> Error {
    move |error| err!(Io, "cannot write {}: {error}", path.display())
}

impl ParquetWriter {
    /// Starts `output`, which must be empty.
    pub fn new(output: &OutputFile, schema: SchemaRef) -> Result<Self> {
        let file = output.file.try_clone().map_err(io_error("write", &output.path))?;
        let path = output.path.clone();
        let properties = WriterProperties::builder().set_compression(Compression::SNAPPY).build();
        let writer = ArrowWriter::try_new(file, schema, Some(properties)).map_err(parquet_error(&path))?;
        Ok(Self { writer, path })
    }

    /// Appends rows.
    pub fn write(&mut self, rows: &RecordBatch) -> Result<()> {
        self.writer.write(rows).map_err(parquet_error(&self.path))?;
        if self.writer.memory_size() > ROW_GROUP_BYTES_MAX {
            self.writer.flush().map_err(parquet_error(&self.path))?;
        }
        Ok(())
    }

    /// Writes the footer.
    pub fn finish(self) -> Result<()> {
        self.writer.close().map(drop).map_err(parquet_error(&self.path))
    }
}
