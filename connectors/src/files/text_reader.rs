//! Decodes a file's bytes to text, piece by piece, with `encoding_rs`.
//!
//! No byte is ever replaced: one that the encoding does not have is an error that names its line.

use std::io::Read;

use encoding_rs::{Decoder, DecoderResult, Encoding};
use ticklane_core::{Result, bail, err};

use super::input::{ByteStream, Input, read_error};
use crate::format::csv::split::count_line_ends;

pub(super) const CHUNK_BYTES: usize = 256 << 10;
const ROW_BYTES_MAX: usize = 64 << 20;

/// A sliding window on a file's text.
pub(super) struct TextReader {
    bytes: ByteStream,
    decoder: Decoder,
    chunk: Vec<u8>,
    window: String,
    /// Where the rest, which is not yet consumed, starts in `window`.
    start: usize,
    /// The line on which the rest starts.
    pub line: u64,
    /// Whether the rest reaches the end of the file.
    pub is_complete: bool,
}

impl TextReader {
    pub fn open(input: &Input, encoding: &'static Encoding) -> Result<Self> {
        let mut reader = Self {
            bytes: input.decompressed()?.bytes,
            decoder: encoding.new_decoder_with_bom_removal(),
            chunk: Vec::new(),
            window: String::new(),
            start: 0,
            line: 1,
            is_complete: false,
        };
        reader.extend()?;
        Ok(reader)
    }

    pub fn rest(&self) -> &str {
        &self.window[self.start..]
    }

    pub fn consume(&mut self, bytes: usize, lines: u64) {
        self.start += bytes;
        self.line += lines;
    }

    /// Reads on until the rest has `bytes`, or reaches the end of the file.
    pub fn extend_to(&mut self, bytes: usize) -> Result<()> {
        while self.rest().len() < bytes && !self.is_complete {
            self.extend()?;
        }
        Ok(())
    }

    /// At least doubles the rest, so that parsing a long row again and again takes linear time.
    pub fn extend(&mut self) -> Result<()> {
        self.window.drain(..self.start);
        self.start = 0;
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
                "line {} is not {}; fix it, or name the file's encoding, such as --encoding windows-1252 or shift_jis",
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
