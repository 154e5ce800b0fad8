//! Detects a file's format from its first bytes, and names the unsupported formats that people are likely to bring.

use encoding_rs::Encoding;
use ticklane_core::{Result, bail};

use super::columnar::ColumnarFormat;
use super::csv::CsvLayout;
use super::input::Input;
use super::json::is_json;
use super::options::ReadOptions;
use super::parquet_file::{ENCRYPTED, ENCRYPTED_MAGIC};
use super::text_reader::TextReader;

/// How much text the layout is detected from.
const SAMPLE_BYTES: usize = 1 << 20;
const SUPPORTED: &str = "`load` reads CSV, JSON, Parquet and Arrow, plain or compressed with gzip or zstd";

pub(super) enum FileFormat {
    Csv { encoding: &'static Encoding, layout: CsvLayout },
    Json { encoding: &'static Encoding },
    Columnar(ColumnarFormat),
}

impl FileFormat {
    /// Tells JSON from CSV.
    pub fn detect_text(input: &Input, encoding: &'static Encoding, options: &ReadOptions) -> Result<Self> {
        let mut text = TextReader::open(input, encoding)?;
        text.extend_to(SAMPLE_BYTES)?;
        let has_csv_options = options.separator.is_some() || options.header_line.is_some() || options.no_header;
        if !has_csv_options && is_json(text.rest()) {
            return Ok(Self::Json { encoding });
        }
        let start = text.rest().trim_start();
        let starts_with = |tag: &&str| start.get(..tag.len()).is_some_and(|start| start.eq_ignore_ascii_case(tag));
        if ["<?xml", "<!doctype", "<html", "<table"].iter().any(starts_with) {
            bail!(Invalid, "it is XML or HTML; {SUPPORTED}");
        }
        let first_line = start.lines().next().unwrap_or_default();
        if options.separator.is_none() && first_line.contains(|c| matches!(c, '\0'..'\t' | '\x0e'..'\x1a')) {
            bail!(Invalid, "it is not text; {SUPPORTED}");
        }
        Ok(Self::Csv { encoding, layout: CsvLayout::detect(text.rest(), text.is_complete, options)? })
    }

    /// A few words for the user on each of its properties.
    pub fn description(&self) -> Vec<String> {
        match self {
            Self::Columnar(format) => vec![format.name().into()],
            Self::Json { encoding } => vec!["JSON".into(), encoding.name().into()],
            Self::Csv { encoding, layout } => {
                let name = match layout.separator {
                    _ if layout.names.len() == 1 => "CSV of one column".into(),
                    b',' => "CSV with commas".into(),
                    b';' => "CSV with semicolons".into(),
                    b'\t' => "CSV with tabs".into(),
                    other => format!("CSV with {:?}", char::from(other)),
                };
                let mut description = vec![name, encoding.name().into()];
                if let Some(line) = layout.header_line_after_title {
                    description.push(format!("header on line {line}, all above it skipped"));
                }
                if layout.is_padded {
                    description.push("spaces round fields trimmed".into());
                }
                description
            }
        }
    }
}

/// Rejects formats that would otherwise fail as strange text.
pub(super) fn reject_unsupported(head: &[u8]) -> Result<()> {
    // A CSV header may start with these letters. A file goes on with a length in four bytes, or with a page's header.
    let is_binary = |byte: &u8| byte.is_ascii_control() && !byte.is_ascii_whitespace();
    if head.strip_prefix(ENCRYPTED_MAGIC).is_some_and(|rest| rest.iter().take(4).any(is_binary)) {
        bail!(Invalid, "{ENCRYPTED}");
    }
    let format = match head {
        [b'P', b'K', 3, 4, ..] => "a ZIP archive or a workbook; extract it, or save the sheet as CSV",
        [0xd0, 0xcf, 0x11, 0xe0, ..] => "an Excel workbook; save the sheet as CSV",
        [b'B', b'Z', b'h', _, b'1', b'A', b'Y', ..] => "compressed with bzip2; pipe it through bzcat",
        [0xfd, b'7', b'z', b'X', b'Z', ..] => "compressed with xz; pipe it through xzcat",
        [0x1f, 0x8b, ..] | [0x28, 0xb5, 0x2f, 0xfd, ..] => "compressed twice; decompress it once",
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => "UTF-32; save it as UTF-8",
        [b'O', b'b', b'j', 1, ..] => "an Avro file",
        [b'%', b'P', b'D', b'F', b'-', ..] => "a PDF",
        _ if head.get(257..262) == Some(b"ustar") && head.contains(&0) => "a tar archive; extract it",
        _ => return Ok(()),
    };
    bail!(Invalid, "it is {format}; {SUPPORTED}")
}

/// Rejects a file of unknown encoding with a zero byte in its first line, which no header has.
pub(super) fn reject_binary(head: &[u8]) -> Result<()> {
    let mut first_line = head.trim_ascii_start().iter().take_while(|byte| !matches!(byte, b'\n' | b'\r'));
    if first_line.any(|&byte| byte == 0) {
        bail!(Invalid, "it is not text; {SUPPORTED}");
    }
    Ok(())
}
