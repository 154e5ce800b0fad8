//! The segment files of the embedded log: their format, appending, and recovery after a crash.
//!
//! The log is one run of bytes, cut into files that are named for their first position. Each file
//! starts with `TLOG`, a 32-bit version and the cluster id. A record is a CRC-32 of all that follows in
//! it, its length (32 bits), channel (16) and offset (64), and its message. All is little-endian.
//!
//! The file `synced` holds a position up to which the log is known to be on disk. It is written after
//! each sync, and is not itself synced: it may lag, but it never claims too much. Files may be missing
//! only where [`Trimmed`] says so.

use std::fs::{self, File, OpenOptions};
use std::io::{BufReader, Read};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use ticklane_core::message::{Channel, Offset};
use ticklane_core::{Result, bail, err};

use super::disk_full::DiskFullWait;
use super::trimmed::Trimmed;
use crate::io_error;

const MAGIC: &[u8; 4] = b"TLOG";
const VERSION: u32 = 1;
const FILE_HEADER_BYTES: u64 = 16;
const RECORD_HEADER_BYTES: usize = 18;
const BUFFER_BYTES: usize = 64 << 10;

/// Where a record is.
#[derive(Clone, Copy, Debug)]
pub(super) struct Location {
    /// The first position of its file.
    pub file: u64,
    /// Where its header is in that file.
    start: u32,
    /// The length of its message.
    pub length: u32,
}

impl Location {
    pub fn position(self) -> u64 {
        self.file + u64::from(self.start)
    }
}

fn path_of(folder: &Path, file: u64) -> PathBuf {
    folder.join(format!("{file:020}.log"))
}

fn file_header(cluster: u64) -> Vec<u8> {
    [&MAGIC[..], &VERSION.to_le_bytes(), &cluster.to_le_bytes()].concat()
}

fn record_header(channel: Channel, offset: Offset, message: &[u8]) -> [u8; RECORD_HEADER_BYTES] {
    let mut header = [0; RECORD_HEADER_BYTES];
    header[4..8].copy_from_slice(&(message.len() as u32).to_le_bytes());
    header[8..10].copy_from_slice(&u16::from(channel).to_le_bytes());
    header[10..].copy_from_slice(&offset.to_le_bytes());
    let mut crc = crc32fast::Hasher::new();
    crc.update(&header[4..]);
    crc.update(message);
    header[..4].copy_from_slice(&crc.finalize().to_le_bytes());
    header
}

fn read_le(bytes: &[u8]) -> u64 {
    bytes.iter().rev().fold(0, |number, &byte| number << 8 | u64::from(byte))
}

fn encode_synced(position: u64) -> Vec<u8> {
    [&position.to_le_bytes()[..], &crc32fast::hash(&position.to_le_bytes()).to_le_bytes()].concat()
}

/// Reads the messages at `locations`. Each has a checksum of its own, which its reader checks.
pub(super) fn read(folder: &Path, locations: &[Location]) -> Result<Vec<Bytes>> {
    let mut messages = Vec::new();
    for run in locations.chunk_by(|a, b| a.file == b.file) {
        let path = path_of(folder, run[0].file);
        let file = File::open(&path).map_err(io_error("open", &path))?;
        for location in run {
            let mut message = vec![0; location.length as usize];
            file.read_exact_at(&mut message, u64::from(location.start) + RECORD_HEADER_BYTES as u64)
                .map_err(io_error("read", &path))?;
            messages.push(message.into());
        }
    }
    Ok(messages)
}

/// Deletes a file that has been trimmed, if it is there.
pub(super) fn remove(folder: &Path, file: u64) -> Result<()> {
    let path = path_of(folder, file);
    match fs::remove_file(&path) {
        Err(error) if error.kind() != std::io::ErrorKind::NotFound => Err(io_error("delete", &path)(error)),
        _ => Ok(()),
    }
}

/// The writing end of the log.
pub(super) struct Appender {
    folder: PathBuf,
    cluster: u64,
    file_bytes_max: u64,
    file: File,
    /// The first position of `file`.
    pub start: u64,
    /// The length of `file`, once `buffer` is written.
    pub length: u64,
    buffer: Vec<u8>,
    synced_file: File,
    pub disk_full: Arc<DiskFullWait>,
}

impl Appender {
    /// Opens the log, and calls `on_record` for each of its records. Returns the first positions of its files too.
    ///
    /// A torn tail is cut off. Damage before the last synced position is an error, and changes nothing.
    pub fn open(
        folder: &Path,
        cluster: u64,
        file_bytes_max: u64,
        trimmed: &Trimmed,
        mut on_record: impl FnMut(Channel, Offset, Location) -> Result<()>,
    ) -> Result<(Self, Vec<u64>)> {
        fs::create_dir_all(folder).map_err(io_error("create", folder))?;
        let (mut starts, obsolete): (Vec<_>, Vec<_>) =
            list_files(folder)?.into_iter().partition(|&file| trimmed.skip(file) == file);
        // A file is begun, and a trim is saved, only after all before it has been synced.
        let synced_path = folder.join("synced");
        let synced = read_synced(&synced_path)
            .max(starts.last().copied().unwrap_or(0))
            .max(trimmed.end().map_or(0, |end| end + FILE_HEADER_BYTES));

        let mut start = trimmed.skip(0);
        let mut length = 0;
        for &next in &starts {
            if next != trimmed.skip(start + length) {
                break;
            }
            start = next;
            length = scan(&path_of(folder, next), next, cluster, &mut on_record)?;
        }
        if start + length < synced {
            bail!(
                Damaged,
                "the log is damaged or cut short at byte {length} of {}, but {} more bytes had been synced; restore the folder from a backup",
                path_of(folder, start).display(),
                synced - start - length
            );
        }
        for file in obsolete {
            remove(folder, file)?;
        }
        let disk_full = Arc::new(DiskFullWait::default());
        let file = open_at(folder, start, length, cluster, &disk_full)?;
        let synced_file = open_for_writing(&synced_path).map_err(io_error("open", &synced_path))?;
        let length = length.max(FILE_HEADER_BYTES);
        let mut appender = Self {
            folder: folder.to_owned(),
            cluster,
            file_bytes_max,
            file,
            start,
            length,
            buffer: Vec::new(),
            synced_file,
            disk_full,
        };
        // What a killed process left in the page cache is about to be read, so it must be durable.
        appender.sync()?;
        starts.push(start);
        Ok((appender, starts))
    }

    /// Syncs the current file, and starts a new one.
    pub fn roll(&mut self) -> Result<()> {
        self.sync()?;
        self.file = open_at(&self.folder, self.start + self.length, 0, self.cluster, &self.disk_full)?;
        self.start += self.length;
        self.length = FILE_HEADER_BYTES;
        Ok(())
    }

    pub fn append(&mut self, channel: Channel, offset: Offset, message: &[u8]) -> Result<Location> {
        if self.length >= self.file_bytes_max {
            self.roll()?;
        }
        let location = Location { file: self.start, start: self.length as u32, length: message.len() as u32 };
        self.length += (RECORD_HEADER_BYTES + message.len()) as u64;
        self.buffer.extend(record_header(channel, offset, message));
        if self.buffer.len() + message.len() <= BUFFER_BYTES {
            self.buffer.extend_from_slice(message);
        } else {
            self.flush(message)?;
        }
        Ok(location)
    }

    /// Writes the buffer and then `more`. `length` counts both already.
    fn flush(&mut self, more: &[u8]) -> Result<()> {
        let after_buffer = self.length - more.len() as u64;
        let written = self.disk_full.retry_while_full(&self.folder, || {
            self.file.write_all_at(&self.buffer, after_buffer - self.buffer.len() as u64)?;
            self.file.write_all_at(more, after_buffer)
        });
        self.buffer.clear();
        written.map_err(|error| io_error("write", &path_of(&self.folder, self.start))(error))
    }

    pub fn sync(&mut self) -> Result<()> {
        self.flush(&[])?;
        let record_position = || self.synced_file.write_all_at(&encode_synced(self.start + self.length), 0);
        // A sync is never repeated: the second would succeed without the pages that the first has dropped.
        let synced =
            self.file.sync_data().and_then(|()| self.disk_full.retry_while_full(&self.folder, record_position));
        synced.map_err(|error| io_error("sync", &path_of(&self.folder, self.start))(error))
    }
}

/// The first positions of the segment files in a folder, in order.
fn list_files(folder: &Path) -> Result<Vec<u64>> {
    let mut starts = Vec::new();
    for entry in fs::read_dir(folder).map_err(io_error("list", folder))? {
        let name = entry.map_err(io_error("list", folder))?.file_name();
        if let Some(start) = name.to_str().and_then(|name| name.strip_suffix(".log")?.parse().ok()) {
            starts.push(start);
        }
    }
    starts.sort_unstable();
    Ok(starts)
}

/// The position in the file `synced`, or 0 if that is missing or torn.
fn read_synced(path: &Path) -> u64 {
    let bytes = fs::read(path).unwrap_or_default();
    let position = bytes.get(..8).map_or(0, read_le);
    if bytes == encode_synced(position) { position } else { 0 }
}

fn open_for_writing(path: &Path) -> std::io::Result<File> {
    OpenOptions::new().write(true).create(true).truncate(false).open(path)
}

/// Opens or creates a file for appending after its first `length` bytes.
fn open_at(folder: &Path, start: u64, length: u64, cluster: u64, disk_full: &DiskFullWait) -> Result<File> {
    let path = path_of(folder, start);
    let open = || {
        let file = open_for_writing(&path)?;
        file.set_len(length)?;
        if length == 0 {
            file.write_all_at(&file_header(cluster), 0)?;
        }
        Ok(file)
    };
    let file = disk_full.retry_while_full(folder, open).map_err(io_error("open", &path))?;
    File::open(folder).and_then(|folder| folder.sync_all()).map_err(io_error("open", &path))?;
    Ok(file)
}

/// Visits a file's records up to the first bad one, and returns the length of the good part.
fn scan(
    path: &Path,
    file: u64,
    cluster: u64,
    on_record: &mut impl FnMut(Channel, Offset, Location) -> Result<()>,
) -> Result<u64> {
    let reader = File::open(path).map_err(io_error("open", path))?;
    let size = reader.metadata().map_err(io_error("open", path))?.len();
    let mut reader = BufReader::with_capacity(BUFFER_BYTES, reader);
    let mut read = |into: &mut [u8]| reader.read_exact(into).map_err(io_error("read", path));

    let mut header = [0; FILE_HEADER_BYTES as usize];
    if size < FILE_HEADER_BYTES {
        return Ok(0);
    }
    read(&mut header)?;
    if !header.starts_with(MAGIC) {
        return Ok(0);
    }
    let version = read_le(&header[4..8]);
    let owner = read_le(&header[8..]);
    if version != u64::from(VERSION) {
        bail!(Damaged, "{} has format {version}, and this Ticklane reads format {VERSION}", path.display());
    }
    if owner != cluster {
        bail!(
            Damaged,
            "{} belongs to cluster {owner:016x}, but its data folder to cluster {cluster:016x}",
            path.display()
        );
    }

    let mut good = FILE_HEADER_BYTES;
    let mut header = [0; RECORD_HEADER_BYTES];
    let mut message = Vec::new();
    while let Some(rest) = (size - good).checked_sub(RECORD_HEADER_BYTES as u64) {
        read(&mut header)?;
        let length = read_le(&header[4..8]);
        let channel = Channel::from(read_le(&header[8..10]) as u16);
        let offset = read_le(&header[10..]);
        if length > rest {
            break;
        }
        message.resize(length as usize, 0);
        read(&mut message)?;
        if header != record_header(channel, offset, &message) {
            break;
        }
        let start = u32::try_from(good).map_err(|_| err!(Damaged, "{} is too long", path.display()))?;
        on_record(channel, offset, Location { file, start, length: length as u32 })?;
        good += RECORD_HEADER_BYTES as u64 + length;
    }
    Ok(good)
}
