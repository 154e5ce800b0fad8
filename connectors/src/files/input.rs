//! Finds the files of a load, and gives their decompressed bytes as often as needed.
//!
//! A file that changes between two passes, or during one, is an error.

use std::collections::HashSet;
use std::fmt;
use std::fs::{File, Metadata};
use std::io::{self, Read, Seek};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use ticklane_core::{Error, Result, bail, err};

use crate::io_error;

/// Enough of a file's start to recognize its format.
const HEAD_BYTES: u64 = 1024;

pub(super) type ByteStream = Box<dyn Read + Send>;

/// A file, or what came through a pipe.
pub struct Input {
    name: String,
    location: Location,
}

enum Location {
    /// Opened again for each pass, as a glob may match more files than can be open at once.
    Path(PathBuf, FileVersion),
    /// A temporary copy of what can be read only once.
    Spool(File),
}

#[derive(PartialEq)]
struct FileVersion {
    bytes: u64,
    modified: Option<SystemTime>,
}

impl From<Metadata> for FileVersion {
    fn from(metadata: Metadata) -> Self {
        Self { bytes: metadata.len(), modified: metadata.modified().ok() }
    }
}

pub(super) struct Decompressed {
    pub bytes: ByteStream,
    /// The name of the compression, if the file has one.
    pub compression: Option<&'static str>,
}

/// An error that is not the operating system's comes from a decompressor.
pub(super) fn read_error(error: io::Error) -> Error {
    match error.raw_os_error() {
        Some(_) => err!(Io, "cannot be read: {error}"),
        None => err!(Invalid, "it is damaged or cut short, and cannot be decompressed: {error}"),
    }
}

fn spool(mut bytes: impl Read) -> io::Result<File> {
    let mut copy = tempfile::tempfile()?;
    io::copy(&mut bytes, &mut copy)?;
    copy.rewind()?;
    Ok(copy)
}

/// The first bytes, and a reader that still has them.
pub(super) fn peek(mut bytes: ByteStream) -> Result<(Vec<u8>, ByteStream)> {
    let mut head = Vec::new();
    bytes.by_ref().take(HEAD_BYTES).read_to_end(&mut head).map_err(read_error)?;
    Ok((head.clone(), Box::new(io::Cursor::new(head).chain(bytes))))
}

impl Input {
    /// The inputs that paths, globs and `-` stand for, each once. A glob's matches are in the order of their names.
    pub fn find(patterns: &[PathBuf]) -> Result<Vec<Self>> {
        let mut inputs = Vec::new();
        let mut seen = HashSet::new();
        for pattern in patterns {
            for path in expand_glob(pattern)? {
                let input = Self::open(&path)?;
                let is_new = seen.insert(input.path().map_or(path, Path::to_owned));
                if is_new {
                    inputs.push(input);
                }
            }
        }
        Ok(inputs)
    }

    fn open(path: &Path) -> Result<Self> {
        if path == Path::new("-") {
            let copy =
                spool(io::stdin()).map_err(|error| err!(Io, "cannot copy stdin to a temporary file: {error}"))?;
            return Ok(Self { name: "stdin".into(), location: Location::Spool(copy) });
        }
        let name = path.display().to_string();
        let metadata = path.metadata().map_err(io_error("read", path))?;
        if metadata.is_dir() {
            bail!(Invalid, "{name} is a folder; name its files with a glob, such as '{}'", path.join("*").display());
        }
        let location = match path.canonicalize() {
            Ok(canonical) if metadata.is_file() => Location::Path(canonical, metadata.into()),
            _ => Location::Spool(File::open(path).and_then(spool).map_err(io_error("read", path))?),
        };
        Ok(Self { name, location })
    }

    /// Its full path, unless it came through a pipe.
    pub fn path(&self) -> Option<&Path> {
        if let Location::Path(path, _) = &self.location { Some(path) } else { None }
    }

    pub(super) fn check_unchanged(&self) -> Result<()> {
        if let Location::Path(path, version) = &self.location
            && FileVersion::from(path.metadata().map_err(read_error)?) != *version
        {
            bail!(Invalid, "it changed while it was being read");
        }
        Ok(())
    }

    fn file(&self) -> Result<File> {
        self.check_unchanged()?;
        match &self.location {
            Location::Path(path, _) => File::open(path).map_err(read_error),
            Location::Spool(spool) => {
                let mut file = spool.try_clone().map_err(read_error)?;
                file.rewind().map_err(read_error)?;
                Ok(file)
            }
        }
    }

    /// Starts a pass over its bytes, which ends any earlier one.
    pub(super) fn decompressed(&self) -> Result<Decompressed> {
        let (head, bytes) = peek(Box::new(self.file()?))?;
        let (bytes, compression): (ByteStream, _) = match head[..] {
            [0x1f, 0x8b, ..] => (Box::new(flate2::read::MultiGzDecoder::new(bytes)), Some("gzip")),
            // The second is a skippable frame, with which parallel compressors start.
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
                (Box::new(zstd::Decoder::new(bytes).map_err(read_error)?), Some("zstd"))
            }
            _ => (bytes, None),
        };
        Ok(Decompressed { bytes, compression })
    }

    /// The same bytes, for a format that is read from its end.
    pub(super) fn seekable(&self) -> Result<File> {
        let Decompressed { bytes, compression } = self.decompressed()?;
        if compression.is_none() {
            return self.file();
        }
        spool(bytes).map_err(|error| err!(Io, "cannot decompress it to a temporary file: {error}"))
    }
}

impl fmt::Display for Input {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)
    }
}

/// A path that exists is never a glob, whatever its name holds.
fn expand_glob(pattern: &Path) -> Result<Vec<PathBuf>> {
    let Some(text) = pattern.to_str().filter(|text| text.contains(['*', '?', '[']) && !pattern.exists()) else {
        return Ok(vec![pattern.to_owned()]);
    };
    let options = glob::MatchOptions { require_literal_leading_dot: true, ..glob::MatchOptions::new() };
    let matches =
        glob::glob_with(text, options).map_err(|error| err!(Invalid, "{text} is no file or glob: {error}"))?;
    let mut paths = matches.collect::<Result<Vec<_>, _>>().map_err(|error| err!(Io, "cannot list {text}: {error}"))?;
    paths.retain(|path| !path.is_dir());
    if paths.is_empty() {
        bail!(NotFound, "no file matches {text}");
    }
    Ok(paths)
}
