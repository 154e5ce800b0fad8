//! Scans a whole file before any row is loaded, to find its format, its columns and its fingerprint.

use std::io::Read;

use arrow_schema::DataType;
use encoding_rs::{Encoding, WINDOWS_1252};
use ticklane_core::schema::{Column, Type, find_column};
use ticklane_core::{Result, err};
use xxhash_rust::xxh3::Xxh3;

use super::columnar::{ColumnarFormat, ColumnarReader};
use super::columns::{FileColumn, merge_columns, normalize_names};
use super::csv::{CsvReader, totals_line};
use super::detect::{FileFormat, reject_binary, reject_unsupported};
use super::encoding::{EncodingSample, unmarked_utf16};
use super::inference::TypeInference;
use super::input::{Decompressed, Input, peek, read_error};
use super::json::JsonReader;
use super::locale::FileLocale;
use super::options::ReadOptions;
use super::text_batch::{BATCH_ROWS_MAX, TextBatch};
use super::text_reader::{CHUNK_BYTES, TextReader};

/// A file, and all that has to be known before its rows are read.
pub struct DataFile<'a> {
    pub(super) input: &'a Input,
    pub(super) options: &'a ReadOptions,
    pub(super) format: FileFormat,
    /// The names of the fields of CSV or JSON, as they are written.
    pub(super) field_names: Vec<String>,
    /// One for each of those fields.
    pub(super) inferences: Vec<TypeInference>,
    pub(super) columns: Vec<FileColumn>,
    pub(super) locale: FileLocale,
    /// Its format, for the user.
    pub(super) description: Vec<String>,
    /// What else the user should know.
    pub(super) notes: Vec<String>,
    fingerprint: u128,
}

impl<'a> DataFile<'a> {
    /// Reads the whole of `input`, to find its format and its columns.
    pub fn scan(input: &'a Input, options: &'a ReadOptions) -> Result<Self> {
        let Decompressed { bytes, compression } = input.decompressed()?;
        let (head, mut bytes) = peek(bytes)?;
        reject_unsupported(&head)?;

        let mut hash = Xxh3::new();
        let mut sample = EncodingSample::default();
        let mut chunk = vec![0; CHUNK_BYTES];
        while let length @ 1.. = bytes.read(&mut chunk).map_err(read_error)? {
            hash.update(&chunk[..length]);
            sample.observe(&chunk[..length]);
        }

        let mut notes = Vec::new();
        let format = match ColumnarFormat::detect(&head) {
            Some(format) => FileFormat::Columnar(format),
            None => FileFormat::detect_text(input, text_encoding(&head, &sample, options, &mut notes)?, options)?,
        };
        let mut description = format.description();
        description.extend(compression.map(str::to_owned));
        let mut file = Self {
            input,
            options,
            format,
            field_names: Vec::new(),
            inferences: Vec::new(),
            columns: Vec::new(),
            locale: FileLocale::default(),
            description,
            notes,
            fingerprint: hash.digest128(),
        };
        file.find_columns()?;
        normalize_names(&mut file.columns, &mut file.notes);
        input.check_unchanged()?;
        Ok(file)
    }

    fn find_columns(&mut self) -> Result<()> {
        let mut batch = TextBatch::default();
        let nulls = &self.options.nulls;
        match &self.format {
            FileFormat::Csv { encoding, layout } => {
                let mut csv = CsvReader::new(TextReader::open(self.input, encoding)?, layout, self.options)?;
                let mut totals = None;
                while csv.read_batch(&mut batch, BATCH_ROWS_MAX)? > 0 {
                    infer_types(&mut self.inferences, &batch, nulls);
                    totals = totals_line(&batch);
                }
                self.description.extend(csv.describe_skipped());
                if let Some(line) = totals {
                    let last = line - 1;
                    self.notes.push(format!(
                        "line {line} looks like totals, but counts as a row; --last-line {last} leaves it out"
                    ));
                }
                self.field_names = layout.names.clone();
                self.set_text_columns(layout.separator == b';');
            }
            FileFormat::Json { encoding } => {
                let mut json = JsonReader::new(TextReader::open(self.input, encoding)?, &[]);
                let mut rows = 0;
                while json.read_batch(&mut batch, BATCH_ROWS_MAX)? > 0 {
                    infer_types(&mut self.inferences, &batch, nulls);
                    rows += batch.lines.len();
                }
                if rows == 1 && self.inferences.iter().any(TypeInference::is_nested) {
                    let note = "it is one object, and so one row; if the rows are within it, pick them out with jq";
                    self.notes.push(note.into());
                }
                self.field_names = json.into_names();
                self.set_text_columns(false);
            }
            FileFormat::Columnar(format) => {
                let schema = ColumnarReader::open(self.input, *format)?.schema();
                for (index, column) in Column::from_arrow(&schema)?.into_iter().enumerate() {
                    let data_type = (*schema.field(index).data_type() != DataType::Null).then_some(column.data_type);
                    self.columns.push(FileColumn { index, name: column.name, data_type, has_inexact_integers: false });
                }
            }
        }
        Ok(())
    }

    /// Makes columns of the fields of CSV or JSON, once all their values have been seen.
    fn set_text_columns(&mut self, has_semicolons: bool) {
        // A file with no rows still has the columns of its header.
        self.inferences.resize_with(self.field_names.len(), TypeInference::default);
        self.locale = FileLocale::new(&self.inferences, has_semicolons, self.options);
        for (index, (name, inference)) in self.field_names.iter().zip(&self.inferences).enumerate() {
            // Spreadsheets save empty columns beside a table.
            if name.is_empty() && inference.is_empty() && !self.options.no_header {
                continue;
            }
            self.columns.push(FileColumn {
                index,
                name: name.clone(),
                data_type: self.locale.column_type(inference),
                has_inexact_integers: inference.has_inexact_integers(),
            });
        }
    }

    /// Where it comes from.
    pub fn input(&self) -> &'a Input {
        self.input
    }

    /// A hash of its decompressed bytes, by which a load is recognized when it is repeated.
    pub fn fingerprint(&self) -> u128 {
        self.fingerprint
    }
}

/// The encoding that the user names, or else the byte order mark, or else the detector.
fn text_encoding(
    head: &[u8],
    sample: &EncodingSample,
    options: &ReadOptions,
    notes: &mut Vec<String>,
) -> Result<&'static Encoding> {
    if let Some(label) = &options.encoding {
        let encoding = Encoding::for_label_no_replacement(label.as_bytes());
        return encoding
            .ok_or_else(|| err!(Invalid, "there is no encoding {label}; try utf-8, windows-1250 or shift_jis"));
    }
    if let Some((encoding, _)) = Encoding::for_bom(head) {
        return Ok(encoding);
    }
    if let Some(encoding) = unmarked_utf16(head) {
        return Ok(encoding);
    }
    reject_binary(head)?;
    let encoding = sample.detect()?;
    if encoding == WINDOWS_1252 {
        notes.push(sample.windows_1252_note());
    }
    Ok(encoding)
}

fn infer_types(inferences: &mut Vec<TypeInference>, batch: &TextBatch, nulls: &[String]) {
    inferences.resize_with(batch.columns.len(), TypeInference::default);
    for (inference, cells) in inferences.iter_mut().zip(&batch.columns) {
        inference.observe(cells, &batch.lines, nulls);
    }
}

/// The columns of a table that can hold all of `files`. Those named in `texts` are text, whatever they look like.
pub fn infer_columns(files: &[DataFile<'_>], texts: &[String]) -> Result<Vec<Column>> {
    let mut columns = merge_columns(files.iter().map(|file| &file.columns[..]));
    for name in texts {
        let index = find_column(&columns, name).map_err(|error| error.at("--text"))?;
        columns[index].data_type = Type::Text;
    }
    Ok(columns)
}
