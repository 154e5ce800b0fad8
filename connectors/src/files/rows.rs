//! Reads a scanned file in batches of a table's columns, from any row on.

use std::ops::Range;

use arrow_array::{ArrayRef, BooleanArray, RecordBatch, RecordBatchOptions};
use arrow_select::zip::zip;
use ticklane_core::schema::{Column, ConversionError, Type, convert, find_column, quote};
use ticklane_core::{Error, Result, bail};

use super::columnar::ColumnarReader;
use super::convert::convert_cells;
use super::csv::CsvReader;
use super::data_file::DataFile;
use super::detect::FileFormat;
use super::json::JsonReader;
use super::locale::conversion_notes;
use super::text_batch::{BATCH_ROWS_MAX, CellKind, TextBatch};
use super::text_reader::TextReader;
use crate::format::values::Locale;

/// Returns a column's default for a number of rows, if it has one.
type Defaults<'a> = &'a dyn Fn(&Column, usize) -> Result<Option<ArrayRef>>;

enum FormatReader<'a> {
    Csv(CsvReader<'a>),
    Json(JsonReader),
    Columnar { reader: ColumnarReader, batch: Option<RecordBatch> },
}

/// One pass over the rows of a [`DataFile`].
pub struct RowReader<'a> {
    file: &'a DataFile<'a>,
    reader: FormatReader<'a>,
    /// For each of the file's columns, the table's.
    columns: Vec<Column>,
    /// One for each column of CSV or JSON.
    locales: Vec<Locale>,
    /// The current batch of CSV or JSON.
    text_batch: TextBatch,
    /// Which of the file's rows the current batch holds.
    batch_rows: Range<u64>,
}

impl DataFile<'_> {
    /// Starts to read the rows after the first `skip`, as those columns of `table` that the file names.
    pub fn read(&self, table: &[Column], skip: u64) -> Result<RowReader<'_>> {
        let columns = self.match_columns(table)?;
        let mut locales = Vec::new();
        for (file_column, column) in self.columns.iter().zip(&columns) {
            if let Some(inference) = self.inferences.get(file_column.index) {
                let locale = self.locale.column_locale(inference, &column.data_type);
                locales.push(locale.map_err(|error| error.at(format_args!("column {}", quote(&column.name))))?);
            }
        }
        let reader = match &self.format {
            FileFormat::Csv { encoding, layout } => {
                FormatReader::Csv(CsvReader::new(TextReader::open(self.input, encoding)?, layout, self.options)?)
            }
            FileFormat::Json { encoding } => {
                FormatReader::Json(JsonReader::new(TextReader::open(self.input, encoding)?, &self.field_names))
            }
            FileFormat::Columnar(format) => {
                FormatReader::Columnar { reader: ColumnarReader::open(self.input, *format)?, batch: None }
            }
        };
        let mut rows =
            RowReader { file: self, reader, columns, locales, text_batch: TextBatch::default(), batch_rows: 0..0 };
        rows.skip_to(skip)?;
        Ok(rows)
    }

    /// Matches by name, or in the table's order if the file has no header.
    fn match_columns(&self, table: &[Column]) -> Result<Vec<Column>> {
        let by_name = self.columns.iter().map(|column| Ok(table[find_column(table, &column.name)?].clone()));
        match by_name.collect::<Result<_>>() {
            Err(_) if self.options.no_header && self.columns.len() == table.len() => Ok(table.to_vec()),
            Err(_) if self.options.no_header => {
                bail!(Invalid, "with no header it needs all {} columns, but it has {}", table.len(), self.columns.len())
            }
            matched => matched,
        }
    }
}

impl RowReader<'_> {
    /// What was detected: first the format, and then anything else that the user should know.
    pub fn notes(&self) -> Vec<String> {
        let mut notes = vec![self.file.description.join(", ")];
        notes.extend_from_slice(&self.file.notes);
        // A note that holds for several columns is given once, with all their names.
        let mut names_by_note: Vec<(&str, Vec<_>)> = Vec::new();
        for ((file_column, column), locale) in self.file.columns.iter().zip(&self.columns).zip(&self.locales) {
            let inference = &self.file.inferences[file_column.index];
            let name = quote(&column.name);
            for note in conversion_notes(inference, &column.data_type, *locale) {
                match names_by_note.iter_mut().find(|(known, _)| *known == note) {
                    Some((_, names)) => names.push(name.clone()),
                    None => names_by_note.push((note, vec![name.clone()])),
                }
            }
            if column.data_type == Type::Text
                && let Some(value) = inference.outlier()
            {
                notes.push(format!("{name} is text, with {value} unlike most of its values"));
            }
        }
        notes.extend(names_by_note.into_iter().map(|(note, names)| format!("{note}: {}", names.join(", "))));
        notes
    }

    fn skip_to(&mut self, row: u64) -> Result<()> {
        while self.batch_rows.end < row {
            let rows = self.advance((row - self.batch_rows.end).min(BATCH_ROWS_MAX as u64) as usize)?;
            if rows == 0 {
                break;
            }
        }
        Ok(())
    }

    /// Reads the next batch without converting it, and returns the number of its rows.
    fn advance(&mut self, rows_max: usize) -> Result<usize> {
        let outcome = self.read_batch(rows_max);
        // A change to the file would explain any other error, so it is reported first.
        self.file.input.check_unchanged()?;
        let rows = outcome?;
        self.batch_rows = self.batch_rows.end..self.batch_rows.end + rows as u64;
        Ok(rows)
    }

    fn read_batch(&mut self, rows_max: usize) -> Result<usize> {
        match &mut self.reader {
            FormatReader::Csv(csv) => csv.read_batch(&mut self.text_batch, rows_max),
            FormatReader::Json(json) => json.read_batch(&mut self.text_batch, rows_max),
            FormatReader::Columnar { reader, batch } => {
                *batch = reader.next_batch(rows_max)?;
                Ok(batch.as_ref().map_or(0, RecordBatch::num_rows))
            }
        }
    }

    /// The next batch, if any rows are left. A key that a JSON object lacks takes its value from `defaults`.
    pub fn next_batch(&mut self, defaults: Defaults<'_>) -> Result<Option<RecordBatch>> {
        let rows = self.advance(BATCH_ROWS_MAX)?;
        if rows == 0 {
            return Ok(None);
        }
        let arrays = (0..self.columns.len()).map(|index| self.convert_column(index, defaults));
        let arrays = arrays.collect::<Result<_, _>>().map_err(|error| self.locate(error))?;
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        Ok(Some(RecordBatch::try_new_with_options(Column::to_arrow(&self.columns), arrays, &options)?))
    }

    fn convert_column(&self, index: usize, defaults: Defaults<'_>) -> Result<ArrayRef, ConversionError> {
        let column = &self.columns[index];
        let field = self.file.columns[index].index;
        if let FormatReader::Columnar { batch: Some(batch), .. } = &self.reader {
            return convert(batch.column(field), column);
        }
        let cells = &self.text_batch.columns[field];
        let mut values = convert_cells(cells, column, self.locales[index], &self.file.options.nulls)?;
        if column.default.is_some()
            && cells.iter().any(|(_, kind)| kind == CellKind::Missing)
            && let Some(defaults) = defaults(column, cells.len())?
        {
            let is_missing: BooleanArray = cells.iter().map(|(_, kind)| Some(kind == CellKind::Missing)).collect();
            values = zip(&is_missing, &convert(&defaults, column)?, &values).map_err(Error::from)?;
        }
        // Converting again checks NOT NULL.
        if column.nullable { Ok(values) } else { convert(&values, column) }
    }

    /// Prefixes an error in the current batch with its line or row in the file.
    pub fn locate(&self, ConversionError { row, error }: ConversionError) -> Error {
        let Some(row) = row else { return error };
        match self.reader {
            FormatReader::Columnar { .. } => error.at(format_args!("row {}", self.batch_rows.start + row as u64 + 1)),
            _ => error.at(format_args!("line {}", self.text_batch.lines[row])),
        }
    }
}
