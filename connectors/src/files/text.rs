//! Tells a file's encoding from all its bytes, and decodes it piece by piece.
//!
//! No byte is ever replaced: one that the encoding does not have is an error that names its line.

use std::io::Read;

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use ticklane_core::{Result, bail, err};

use super::input::{Bytes, read_error};

pub(super) const CHUNK_BYTES: usize = 256 << 10;
const ROW_BYTES_MAX: usize = 64 << 20;
/// `ÄÖÜäöüßàçèéñåæø€` in Windows-1252.
const USUAL: &[u8] = b"\xc4\xd6\xdc\xe4\xf6\xfc\xdf\xe0\xe7\xe8\xe9\xf1\xe5\xe6\xf8\x80";
/// `‚ƒ„ˆŠ‹Ž˜Ÿ` there, but common accented letters on DOS and on old Macs.
const NEVER_IN_WORDS: &[u8] = b"\x82\x83\x84\x88\x8a\x8b\x8e\x98\x9f";

/// Counts what speaks for UTF-8, for Windows-1252, and for neither.
#[derive(Default)]
pub(super) struct Census {
    /// The start of a character whose end is in the next chunk.
    carried: Vec<u8>,
    utf8_letters: u64,
    other_bytes: u64,
    /// Places that no Western text would have.
    oddities: u64,
    has_unassigned: bool,
}

impl Census {
    /// Takes the next bytes. An empty chunk ends the file.
    pub fn observe(&mut self, chunk: &[u8]) {
        if self.carried.is_empty() && chunk.is_ascii() {
            return;
        }
        self.carried.extend(chunk);
        let last_start = self.carried.iter().rev().take(3).position(|&byte| byte >= 0xc0);
        let whole = self.carried.len() - last_start.filter(|_| !chunk.is_empty()).map_or(0, |back| back + 1);
        let (bytes, before) = (&self.carried[..whole], self.other_bytes);
        for piece in bytes.utf8_chunks() {
            self.utf8_letters += piece.valid().bytes().filter(|&byte| byte >= 0xc0).count() as u64;
            self.other_bytes += piece.invalid().len() as u64;
        }
        if self.other_bytes > before {
            // Western words have an accent here and there, but in other scripts all bytes are high.
            let is_run =
                |run: &&[u8]| run.iter().all(|byte| !byte.is_ascii()) && !run.iter().all(|byte| USUAL.contains(byte));
            let is_misplaced = |pair: &&[u8]| pair[0].is_ascii_lowercase() && NEVER_IN_WORDS.contains(&pair[1]);
            self.oddities +=
                bytes.windows(4).filter(is_run).chain(bytes.windows(2).filter(is_misplaced)).count() as u64;
            self.has_unassigned |= bytes.iter().any(|byte| [0x81, 0x8d, 0x8f, 0x90, 0x9d].contains(byte));
        }
        self.carried.drain(..whole);
    }

    /// A file that fits no encoding is called UTF-8, so that reading it names the line at fault.
    pub fn encoding(&self, head: &[u8]) -> &'static Encoding {
        let zeros = |first: usize| head.iter().skip(first).step_by(2).filter(|&&byte| byte == 0).count();
        // Two bytes of Windows-1252 can happen to be a letter of UTF-8, but seldom.
        let is_western = !self.has_unassigned && self.other_bytes > 10 * self.utf8_letters.max(self.oddities);
        match Encoding::for_bom(head) {
            Some((encoding, _)) => encoding,
            None if zeros(1) > head.len() / 8 + zeros(0) => UTF_16LE,
            None if zeros(0) > head.len() / 8 + zeros(1) => UTF_16BE,
            None if is_western => WINDOWS_1252,
            None => UTF_8,
        }
    }
}

/// How many lines end in `text`, in any of the three ways.
pub(super) fn count_line_ends(text: &str) -> u64 {
    let count = |end: u8| text.bytes().filter(|&byte| byte == end).count();
    let returns = count(b'\r');
    (count(b'\n') + if returns == 0 { 0 } else { returns - text.matches("\r\n").count() }) as u64
}

/// A window on a file's text.
pub(super) struct TextReader {
    bytes: Bytes,
    decoder: Decoder,
    chunk: Vec<u8>,
    window: String,
    start: usize,
    /// The line on which the rest starts.
    pub line: u64,
    /// Whether the rest reaches the end of the file.
    pub is_complete: bool,
}

impl TextReader {
    pub fn new(bytes: Bytes, encoding: &'static Encoding) -> Result<Self> {
        let (decoder, chunk, window) = (encoding.new_decoder_with_bom_removal(), Vec::new(), String::new());
        let mut text = Self { bytes, decoder, chunk, window, start: 0, line: 1, is_complete: false };
        text.extend().map(|()| text)
    }

    pub fn rest(&self) -> &str {
        &self.window[self.start..]
    }

    pub fn consume(&mut self, bytes: usize, lines: u64) {
        self.start += bytes;
        self.line += lines;
    }

    /// At least doubles the rest, so that parsing a long row again and again takes linear time.
    pub fn extend(&mut self) -> Result<()> {
        self.window.drain(..std::mem::take(&mut self.start));
        if self.window.len() > ROW_BYTES_MAX {
            bail!(Invalid, "line {} starts a row of over {ROW_BYTES_MAX} bytes; is a quote not closed?", self.line);
        }
        let wanted = self.window.len().max(CHUNK_BYTES);
        self.chunk.clear();
        let length = self.bytes.by_ref().take(wanted as u64).read_to_end(&mut self.chunk).map_err(read_error)?;
        self.is_complete = length < wanted;
        let room = self.decoder.max_utf8_buffer_length_without_replacement(length);
        self.window.reserve(room.ok_or_else(|| err!(Internal, "{length} bytes are too many to decode"))?);
        let (result, _) =
            self.decoder.decode_to_string_without_replacement(&self.chunk, &mut self.window, self.is_complete);
        if result != DecoderResult::InputEmpty {
            bail!(
                Invalid,
                "line {} is not {}; mend it, or name the file's encoding, such as --encoding windows-1252 or shift_jis",
                self.line + count_line_ends(&self.window),
                self.decoder.encoding().name()
            );
        }
        // DOS programs mark the end of a file.
        if self.is_complete && self.window.ends_with('\x1a') {
            self.window.pop();
        }
        Ok(())
    }
}
