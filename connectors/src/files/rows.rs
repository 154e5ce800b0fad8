//! Reads a surveyed file as the columns of a table.

use arrow_array::{ArrayRef, BooleanArray, RecordBatch, RecordBatchOptions};
use arrow_select::zip::zip;
use ticklane_core::schema::{Column, Misfit, Type, convert, find_column, quote};
use ticklane_core::{Error, Result, bail};

use super::cells::{BATCH_ROWS_MAX, CellKind, TextBatch};
use super::csv::CsvReader;
use super::json::JsonReader;
use super::text::TextReader;
use super::typed::ColumnarReader;
use super::values::{Locale, Reader};
use super::{DataFile, Format};

/// Gives a column's default for some rows, if it has one.
type Defaults<'a> = &'a dyn Fn(&Column, usize) -> Result<Option<ArrayRef>>;

enum Source<'a> {
    Csv(CsvReader<'a>),
    Json(JsonReader),
    Typed(ColumnarReader, Option<RecordBatch>),
}

/// The rows of a [`DataFile`].
pub struct Rows<'a> {
    file: &'a DataFile<'a>,
    source: Source<'a>,
    /// For each of the file's columns, the table's.
    columns: Vec<Column>,
    notations: Vec<Locale>,
    notes: Vec<String>,
    batch: TextBatch,
    /// The rows before the last batch, and those with it.
    done: (u64, u64),
}

impl DataFile<'_> {
    /// Starts to read the rows after the first `skip`, as those of `table` that the file names.
    pub fn read(&self, table: &[Column], skip: u64) -> Result<Rows<'_>> {
        let columns = self.match_columns(table)?;
        let mut notes: Vec<_> = [self.description.join(", ")].into_iter().chain(self.notes.clone()).collect();
        let (mut notations, mut habits) = (Vec::new(), Vec::<(_, Vec<_>)>::new());
        for (found, column) in self.columns.iter().zip(&columns) {
            let (Some(inference), name) = (self.inferences.get(found.number), quote(&column.name)) else { continue };
            let settled = self.locale.notation(inference, &column.kind);
            let (notation, own) = settled.map_err(|error| error.at(format_args!("column {name}")))?;
            notations.push(notation);
            for habit in own {
                match habits.iter_mut().find(|(known, _)| *known == habit) {
                    Some((_, names)) => names.push(name.clone()),
                    None => habits.push((habit, vec![name.clone()])),
                }
            }
            let odd = inference.odd_value().filter(|_| column.kind == Type::Text);
            notes.extend(odd.map(|value| format!("{name} is text, with {value} unlike most of its values")));
        }
        notes.extend(habits.into_iter().map(|(habit, names)| format!("{habit}: {}", names.join(", "))));

        let text = |encoding| TextReader::new(self.input.bytes()?.0, encoding);
        let source = match &self.format {
            Format::Csv(encoding, layout) => Source::Csv(CsvReader::new(text(encoding)?, layout, self.options)?),
            Format::Json(encoding, keys) => Source::Json(JsonReader::new(text(encoding)?, keys)),
            Format::Typed(format) => Source::Typed(ColumnarReader::open(self.input, *format)?, None),
        };
        let mut rows =
            Rows { file: self, source, columns, notations, notes, batch: TextBatch::default(), done: (0, 0) };
        while rows.done.1 < skip && rows.advance((skip - rows.done.1).min(BATCH_ROWS_MAX as u64) as usize)? > 0 {}
        Ok(rows)
    }

    /// By name, or in the table's order if the file has no header.
    fn match_columns(&self, table: &[Column]) -> Result<Vec<Column>> {
        let by_name = self.columns.iter().map(|found| Ok(table[find_column(table, &found.name)?].clone()));
        match by_name.collect::<Result<_>>() {
            Err(_) if self.options.no_header && self.columns.len() == table.len() => Ok(table.to_vec()),
            Err(_) if self.options.no_header => {
                bail!(Invalid, "with no header it needs all {} columns, but it has {}", table.len(), self.columns.len())
            }
            matched => matched,
        }
    }
}

impl Rows<'_> {
    /// What was detected: first the format, and then anything else that the user should know.
    pub fn notes(&self) -> &[String] {
        &self.notes
    }

    /// Reads on, and says how many rows it found.
    fn advance(&mut self, rows_max: usize) -> Result<usize> {
        let filled = match &mut self.source {
            Source::Csv(csv) => csv.fill(&mut self.batch, rows_max).map(|()| self.batch.lines.len()),
            Source::Json(json) => json.fill(&mut self.batch, rows_max).map(|()| self.batch.lines.len()),
            Source::Typed(batches, last) => batches.next(rows_max).map(|rows| {
                *last = rows;
                last.as_ref().map_or(0, RecordBatch::num_rows)
            }),
        };
        // A change would explain any other fault.
        let rows = self.file.input.check_unchanged().and(filled)?;
        self.done = (self.done.1, self.done.1 + rows as u64);
        Ok(rows)
    }

    /// The next batch, if any rows are left. A key that an object of JSON lacks takes its value from `defaults`.
    pub fn next_batch(&mut self, defaults: Defaults<'_>) -> Result<Option<RecordBatch>> {
        let rows = self.advance(BATCH_ROWS_MAX)?;
        if rows == 0 {
            return Ok(None);
        }
        let arrays = (0..self.columns.len()).map(|number| self.values(number, defaults));
        let arrays = arrays.collect::<Result<_, _>>().map_err(|misfit| self.locate(misfit))?;
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        Ok(Some(RecordBatch::try_new_with_options(Column::to_arrow(&self.columns), arrays, &options)?))
    }

    fn values(&self, number: usize, defaults: Defaults<'_>) -> Result<ArrayRef, Misfit> {
        let (column, field) = (&self.columns[number], self.file.columns[number].number);
        if let Source::Typed(_, Some(rows)) = &self.source {
            return convert(rows.column(field), column);
        }
        let (cells, nulls) = (&self.batch.columns[field], &self.file.options.nulls);
        let mut values = Reader { cells, column, notation: self.notations[number], nulls }.read()?;
        if column.default.is_some()
            && cells.iter().any(|(_, mark)| mark == CellKind::Missing)
            && let Some(defaults) = defaults(column, cells.len())?
        {
            let is_missing: BooleanArray = cells.iter().map(|(_, mark)| Some(mark == CellKind::Missing)).collect();
            values = zip(&is_missing, &convert(&defaults, column)?, &values).map_err(Error::from)?;
        }
        if column.nullable { Ok(values) } else { convert(&values, column) }
    }

    /// Names the line or row of a misfit in the last batch.
    pub fn locate(&self, misfit: Misfit) -> Error {
        match (misfit.row, &self.source) {
            (None, _) => misfit.error,
            (Some(row), Source::Typed(..)) => misfit.error.at(format_args!("row {}", self.done.0 + row as u64 + 1)),
            (Some(row), _) => misfit.error.at(format_args!("line {}", self.batch.lines[row])),
        }
    }
}
