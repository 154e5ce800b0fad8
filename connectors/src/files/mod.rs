//! Users' files: CSV, JSON, Parquet and Arrow, packed or not, told apart by what they hold and never by their names.
//!
//! A [`DataFile`] is surveyed whole, and can then be read in batches as often as needed, so memory does not grow with
//! it. Whatever was detected is told in its notes. Where two readings would give different rows, it is an error that
//! names the flag to settle it. Every error names its line or row.

mod cells;
mod columns;
mod csv;
mod input;
mod json;
mod output;
mod rows;
mod text;
mod typed;
mod values;

use std::io::Read;

use arrow_schema::DataType;
use encoding_rs::Encoding;
use ticklane_core::schema::Column;
use ticklane_core::{Result, bail, err};
use xxhash_rust::xxh3::Xxh3;

use self::cells::{BATCH_ROWS_MAX, TextBatch};
use self::columns::FileColumn;
pub use self::columns::columns_for;
use self::csv::{CsvLayout, CsvReader};
pub use self::input::Input;
use self::json::JsonReader;
pub use self::output::{OutputFile, ParquetWriter};
pub use self::rows::Rows;
use self::text::{CHUNK_BYTES, Census, TextReader};
use self::typed::{ColumnarFormat, ColumnarReader};
pub use self::values::{DateOrder, Decimal};
use self::values::{FileLocale, TypeInference};

/// How much text the layout is detected from.
const SAMPLE_BYTES: usize = 1 << 20;

/// What the user says of the files. All else is detected.
#[derive(Clone, Default)]
pub struct Options {
    /// The label of an encoding, such as `shift_jis`.
    pub encoding: Option<String>,
    /// What stands between the fields of CSV. It is ASCII.
    pub separator: Option<u8>,
    /// The line of CSV that names the columns, counted from 1.
    pub header_line: Option<u64>,
    /// Whether CSV starts with its first row.
    pub no_header: bool,
    /// The line of CSV after which no row starts.
    pub last_line: Option<u64>,
    /// Whether an empty row of CSV is a row of NULLs.
    pub keep_empty_rows: bool,
    /// Texts that stand for NULL.
    pub nulls: Vec<String>,
    /// For numbers that leave it open.
    pub decimal: Option<Decimal>,
    /// For dates that leave it open.
    pub date_order: Option<DateOrder>,
}

enum Format {
    Csv(&'static Encoding, CsvLayout),
    /// With its keys as they are written.
    Json(&'static Encoding, Vec<String>),
    Typed(ColumnarFormat),
}

/// A file, and all that has to be known before its rows are read.
pub struct DataFile<'a> {
    input: &'a Input,
    options: &'a Options,
    format: Format,
    columns: Vec<FileColumn>,
    /// One for each field of a text format.
    inferences: Vec<TypeInference>,
    locale: FileLocale,
    /// Its format, in a few words each.
    description: Vec<String>,
    notes: Vec<String>,
    fingerprint: u128,
}

impl<'a> DataFile<'a> {
    /// Reads the whole of `input`, to find its format and its columns.
    pub fn survey(input: &'a Input, options: &'a Options) -> Result<Self> {
        let (bytes, compression) = input.bytes()?;
        let (head, mut bytes) = input::peek(bytes)?;
        check_kind(&head)?;
        let format = ColumnarFormat::of(&head);
        let (mut hash, mut census, mut chunk) = (Xxh3::new(), Census::default(), vec![0; CHUNK_BYTES]);
        loop {
            let length = bytes.read(&mut chunk).map_err(input::read_error)?;
            hash.update(&chunk[..length]);
            if format.is_none() {
                census.observe(&chunk[..length]);
            }
            if length == 0 {
                break;
            }
        }
        let format = match (format, &options.encoding) {
            (Some(format), _) => Format::Typed(format),
            (None, None) => Format::of_text(input, census.encoding(&head), options)?,
            (None, Some(label)) => {
                let encoding = Encoding::for_label_no_replacement(label.as_bytes());
                let unknown = || err!(Invalid, "there is no encoding {label}; try utf-8, windows-1250 or shift_jis");
                Format::of_text(input, encoding.ok_or_else(unknown)?, options)?
            }
        };
        let mut file = Self {
            input,
            options,
            description: format.description().into_iter().chain(compression.map(str::to_owned)).collect(),
            format,
            columns: Vec::new(),
            inferences: Vec::new(),
            locale: FileLocale::default(),
            notes: Vec::new(),
            fingerprint: hash.digest128(),
        };
        file.find_columns()?;
        columns::normalize_names(&mut file.columns, &mut file.notes);
        input.check_unchanged().map(|()| file)
    }

    fn find_columns(&mut self) -> Result<()> {
        let (mut batch, mut rows) = (TextBatch::default(), 0);
        let mut observe = |batch: &TextBatch| {
            self.inferences.resize_with(batch.columns.len(), TypeInference::default);
            let columns = self.inferences.iter_mut().zip(&batch.columns);
            columns.for_each(|(inference, cells)| inference.observe(cells, &batch.lines, &self.options.nulls));
            rows += batch.lines.len();
            !batch.lines.is_empty()
        };
        let (names, has_semicolons) = match &mut self.format {
            Format::Csv(encoding, layout) => {
                let mut csv = CsvReader::new(TextReader::new(self.input.bytes()?.0, encoding)?, layout, self.options)?;
                let mut totals = None;
                while csv.fill(&mut batch, BATCH_ROWS_MAX).map(|()| observe(&batch))? {
                    totals = csv::totals_line(&batch);
                }
                self.description.extend(csv.skipped());
                self.notes.extend(totals.map(|line| {
                    format!(
                        "line {line} looks like totals, but counts as a row; --last-line {} leaves it out",
                        line - 1
                    )
                }));
                (layout.names.clone(), layout.separator == b';')
            }
            Format::Json(encoding, keys) => {
                let mut json = JsonReader::new(TextReader::new(self.input.bytes()?.0, encoding)?, keys);
                while json.fill(&mut batch, BATCH_ROWS_MAX).map(|()| observe(&batch))? {}
                *keys = json.into_names();
                if rows == 1 && self.inferences.iter().any(TypeInference::is_nested) {
                    self.notes.push(
                        "it is one object, and so one row; if the rows are within it, pick them out with jq".into(),
                    );
                }
                (keys.clone(), false)
            }
            Format::Typed(format) => {
                let schema = ColumnarReader::open(self.input, *format)?.schema();
                let columns = Column::from_arrow(&schema)?.into_iter().zip(schema.fields()).enumerate();
                self.columns.extend(columns.map(|(number, (column, field))| FileColumn {
                    number,
                    name: column.name,
                    kind: (*field.data_type() != DataType::Null).then_some(column.kind),
                    has_long_integers: false,
                }));
                return Ok(());
            }
        };
        self.locale = FileLocale::new(&self.inferences, has_semicolons, self.options);
        for (number, (name, inference)) in names.into_iter().zip(&self.inferences).enumerate() {
            // Spreadsheets save empty columns beside a table.
            if !name.is_empty() || !inference.is_empty() || self.options.no_header {
                let (kind, has_long_integers) = (self.locale.kind(inference), inference.has_long_integers());
                self.columns.push(FileColumn { number, name, kind, has_long_integers });
            }
        }
        Ok(())
    }

    /// Where it comes from.
    pub fn input(&self) -> &'a Input {
        self.input
    }

    /// A hash of its unpacked bytes, by which a load is recognised when it is repeated.
    pub fn fingerprint(&self) -> u128 {
        self.fingerprint
    }
}

impl Format {
    fn of_text(input: &Input, encoding: &'static Encoding, options: &Options) -> Result<Self> {
        let mut text = TextReader::new(input.bytes()?.0, encoding)?;
        while text.rest().len() < SAMPLE_BYTES && !text.is_complete {
            text.extend()?;
        }
        let is_told_csv = options.separator.is_some() || options.header_line.is_some() || options.no_header;
        if !is_told_csv && json::is_json(text.rest()) {
            return Ok(Self::Json(encoding, Vec::new()));
        }
        let start = text.rest().trim_start();
        let starts_with = |tag: &&str| start.get(..tag.len()).is_some_and(|start| start.eq_ignore_ascii_case(tag));
        if ["<?xml", "<!doctype", "<html", "<table"].iter().any(starts_with) {
            bail!(Invalid, "it is XML or HTML; {READABLE}");
        }
        if start.lines().next().is_some_and(|line| line.contains(|sign| matches!(sign, '\0'..'\t' | '\x0e'..'\x1a')))
            && options.separator.is_none()
        {
            bail!(Invalid, "it is not text; {READABLE}");
        }
        Ok(Self::Csv(encoding, CsvLayout::detect(text.rest(), text.is_complete, options)?))
    }

    fn description(&self) -> Vec<String> {
        match self {
            Self::Typed(format) => vec![format.name().into()],
            Self::Json(encoding, _) => vec!["JSON".into(), encoding.name().into()],
            Self::Csv(encoding, layout) => {
                let format = match layout.separator {
                    _ if layout.names.len() == 1 => "CSV of one column".into(),
                    b',' => "CSV with commas".into(),
                    b';' => "CSV with semicolons".into(),
                    b'\t' => "CSV with tabs".into(),
                    other => format!("CSV with {:?}", char::from(other)),
                };
                let title = layout.title_until.map(|line| format!("header on line {line}, all above it skipped"));
                let padding = layout.is_padded.then(|| "spaces round fields trimmed".into());
                [format, encoding.name().into()].into_iter().chain(title).chain(padding).collect()
            }
        }
    }
}

const READABLE: &str = "`load` reads CSV, JSON, Parquet and Arrow, plain or packed with gzip or zstd";

/// Names the kinds of file that people are likely to bring, and that would otherwise fail as strange text.
fn check_kind(head: &[u8]) -> Result<()> {
    let kind = match head {
        [b'P', b'K', 3, 4, ..] => "a ZIP archive or a workbook; unpack it, or save the sheet as CSV",
        [0xd0, 0xcf, 0x11, 0xe0, ..] => "an Excel workbook; save the sheet as CSV",
        [b'B', b'Z', b'h', _, b'1', b'A', b'Y', ..] => "packed with bzip2; pipe it through bzcat",
        [0xfd, b'7', b'z', b'X', b'Z', ..] => "packed with xz; pipe it through xzcat",
        [0x1f, 0x8b, ..] | [0x28, 0xb5, 0x2f, 0xfd, ..] => "packed twice; unpack it once",
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => "UTF-32; save it as UTF-8",
        [b'O', b'b', b'j', 1, ..] => "an Avro file",
        [b'%', b'P', b'D', b'F', b'-', ..] => "a PDF",
        _ if head.get(257..262) == Some(b"ustar") && head.contains(&0) => "a tar archive; unpack it",
        _ => return Ok(()),
    };
    bail!(Invalid, "it is {kind}; {READABLE}")
}

fn counted(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}
