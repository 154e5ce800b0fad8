//! Asks `chardetng` for the encoding of a file that has no byte order mark.
//!
//! Only the answers UTF-8 and Windows-1252 are acted on. Any other is an error that suggests `--encoding`, because the
//! library also gives such answers for some Western files: it takes a column of `µg` for Big5.

use std::collections::BTreeSet;

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use ticklane_core::{Result, bail};

/// The library scores some 25 encodings on every byte, which would take minutes for a large file.
const SAMPLE_BYTES_MAX: usize = 64 << 10;
/// The library takes a top-level domain as its hint. A Western one keeps it from reading `£5` as Windows-1250's `Ł5`.
const WESTERN_DOMAIN: &[u8] = b"de";

/// UTF-16 with no byte order mark, which the library never answers. Its ASCII has a zero in every other byte.
pub(super) fn unmarked_utf16(head: &[u8]) -> Option<&'static Encoding> {
    let zeros_from = |first: usize| head.iter().skip(first).step_by(2).filter(|&&byte| byte == 0).count();
    let margin = head.len() / 8;
    if zeros_from(1) > zeros_from(0) + margin {
        Some(UTF_16LE)
    } else if zeros_from(0) > zeros_from(1) + margin {
        Some(UTF_16BE)
    } else {
        None
    }
}

/// The first lines of a file that are not ASCII. Only they tell encodings apart.
#[derive(Default)]
pub(super) struct EncodingSample {
    bytes: Vec<u8>,
}

fn lines(bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    bytes.split_inclusive(|byte| matches!(byte, b'\n' | b'\r'))
}

impl EncodingSample {
    /// Takes the next bytes of the file.
    pub fn observe(&mut self, chunk: &[u8]) {
        if self.is_full() || chunk.is_ascii() {
            return;
        }
        self.bytes.extend(lines(chunk).filter(|line| !line.is_ascii()).flatten());
        self.bytes.truncate(SAMPLE_BYTES_MAX);
    }

    fn is_full(&self) -> bool {
        self.bytes.len() == SAMPLE_BYTES_MAX
    }

    pub fn detect(&self) -> Result<&'static Encoding> {
        let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
        let mut encoding = UTF_8;
        let mut unread = self.bytes.len();
        for line in lines(&self.bytes) {
            unread -= line.len();
            detector.feed(line, unread == 0 && !self.is_full());
            encoding = detector.guess(Some(WESTERN_DOMAIN), Utf8Detection::Allow);
            // The decoder checks the rest, so a stray byte is an error there, and does not garble the whole file.
            if encoding == UTF_8 {
                break;
            }
        }
        if encoding != UTF_8 && encoding != WINDOWS_1252 {
            let name = encoding.name();
            bail!(
                Invalid,
                "the file is not UTF-8, and may be {name}; name its encoding, such as --encoding {name} or windows-1252"
            );
        }
        Ok(encoding)
    }

    /// Shows what a guess of Windows-1252 makes of the file, as the library cannot tell it from Mac Roman, for one.
    pub fn windows_1252_note(&self) -> String {
        let distinct: BTreeSet<u8> = self.bytes.iter().copied().filter(|byte| !byte.is_ascii()).collect();
        let bytes: Vec<u8> = distinct.into_iter().collect();
        let (characters, _) = WINDOWS_1252.decode_without_bom_handling(&bytes);
        format!("windows-1252 is a guess, and gives the characters {characters:?}; if they are wrong, give --encoding")
    }
}
