//! CSV files in UTF-8, separated by commas, whose first line names the columns.
//!
//! A file is read in batches, as often as needed, so memory does not grow with it. Every error names its line.

mod infer;
mod records;

use std::fs::File;
use std::io::{BufRead, BufReader, Seek};

use arrow_array::RecordBatch;
use ticklane_dataflows::schema::{Column, Misfit, convert, find_column};
use ticklane_dataflows::{Error, Result, err};
use xxhash_rust::xxh3::Xxh3;

use self::infer::Guess;
use self::records::Records;

const BUFFER_BYTES: usize = 256 << 10;

/// An open CSV file.
pub struct CsvFile {
    file: File,
    null: String,
}

impl CsvFile {
    /// Takes a file in which `null`, as well as an empty field, stands for NULL.
    pub fn new(file: File, null: &str) -> Self {
        Self { file, null: null.to_owned() }
    }

    fn rewind(&self) -> Result<BufReader<File>> {
        let file = self.file.try_clone().and_then(|mut file| file.rewind().map(|()| file));
        Ok(BufReader::with_capacity(BUFFER_BYTES, file.map_err(|error| err!(Io, "cannot be read: {error}"))?))
    }

    /// A hash of all that decides its rows, by which a load is recognised when it is repeated.
    pub fn fingerprint(&self) -> Result<u128> {
        let (mut input, mut hash) = (self.rewind()?, Xxh3::with_seed(xxhash_rust::xxh3::xxh3_64(self.null.as_bytes())));
        loop {
            let bytes = input.fill_buf().map_err(|error| err!(Io, "cannot be read: {error}"))?;
            let length = bytes.len();
            if length == 0 {
                return Ok(hash.digest128());
            }
            hash.update(bytes);
            input.consume(length);
        }
    }

    /// Its columns, with types that fit the whole file.
    pub fn infer(&self) -> Result<Vec<Column>> {
        let mut records = Records::new(self.rewind()?)?;
        let mut guesses: Vec<_> = records.names.iter().map(|_| Guess::default()).collect();
        while let Some(texts) = records.next(&self.null)? {
            guesses.iter_mut().zip(&texts.columns).for_each(|(guess, texts)| guess.observe(texts));
        }
        Ok(records
            .names
            .into_iter()
            .zip(guesses)
            .map(|(name, guess)| Column::new(name, guess.finish(), true))
            .collect())
    }

    /// Starts to read its rows after the first `skip`, as those of `columns` that its header names.
    pub fn read(&self, columns: &[Column], skip: u64) -> Result<CsvRows> {
        let mut records = Records::new(self.rewind()?)?;
        let named = records.names.iter().map(|name| Ok(columns[find_column(columns, name)?].clone()));
        let columns = named.collect::<Result<_>>().map_err(|error| error.at("the header"))?;
        records.skip(skip)?;
        Ok(CsvRows { records, columns, null: self.null.clone(), lines: Vec::new() })
    }
}

/// The rows of a [`CsvFile`].
pub struct CsvRows {
    records: Records<BufReader<File>>,
    columns: Vec<Column>,
    null: String,
    lines: Vec<u64>,
}

impl CsvRows {
    /// The columns that the file has, in its order.
    pub fn columns(&self) -> &[Column] {
        &self.columns
    }

    /// The next batch, if any rows are left.
    pub fn next_batch(&mut self) -> Result<Option<RecordBatch>> {
        let Some(texts) = self.records.next(&self.null)? else { return Ok(None) };
        self.lines = texts.lines;
        let arrays = texts
            .columns
            .iter()
            .zip(&self.columns)
            .map(|(texts, column)| convert(texts, column).map_err(|misfit| self.locate(misfit)));
        Ok(Some(RecordBatch::try_new(Column::to_arrow(&self.columns), arrays.collect::<Result<_>>()?)?))
    }

    /// Names the line of a misfit in the last batch.
    pub fn locate(&self, misfit: Misfit) -> Error {
        match misfit.row {
            Some(row) => misfit.error.at(format_args!("line {}", self.lines[row])),
            None => misfit.error,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use arrow_array::cast::AsArray;
    use ticklane_dataflows::schema::Type;

    use super::*;

    fn file(bytes: impl AsRef<[u8]>) -> CsvFile {
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(bytes.as_ref()).unwrap();
        CsvFile::new(file, "NA")
    }

    fn first_column(text: &str) -> Vec<Option<String>> {
        let columns = ["a", "b"].map(|name| Column::new(name, Type::Text, true));
        let rows = file(text).read(&columns, 0).unwrap().next_batch().unwrap().unwrap();
        rows.column(0).as_string::<i32>().iter().map(|text| text.map(str::to_owned)).collect()
    }

    #[test]
    fn nulls_quotes_and_line_ends() {
        let expected = [None, Some(""), None, Some("NA"), Some("x,\n\"y\"")].map(|text| text.map(str::to_owned));
        for end in ["\n", "\r\n", "\r"] {
            let lines = ["\u{feff} A ,b", ",1", "\"\",2", "", "NA,3", "\"NA\",4", "\"x,\n\"\"y\"\"\",5"];
            assert_eq!(first_column(&lines.join(end)), expected, "{end:?}");
            assert_eq!(
                first_column(&["a", "x", "", "y", ""].join(end)),
                [Some("x".into()), None, Some("y".into())],
                "{end:?}"
            );
        }
    }

    #[test]
    fn types_come_from_all_values() {
        let cases = [
            ("1\n-2\nNA", Type::Int64),
            ("1\n2.5\n1e3", Type::Float64),
            ("1\n007", Type::Text),
            ("1\n99999999999999999999", Type::Text),
            ("0.5\n9007199254740993", Type::Text),
            ("true\nFALSE", Type::Boolean),
            ("2024-02-29", Type::Date),
            ("2023-02-31", Type::Text),
            ("2024-01-01\n2024-01-01 10:00:00", Type::Timestamp),
            ("2013-01-01T10:00:00Z", Type::TimestampTz),
            ("nan\ninf", Type::Text),
            ("NA", Type::Text),
        ];
        for (values, kind) in cases {
            assert_eq!(file(format!("a\n{values}")).infer().unwrap()[0].kind, kind, "{values:?}");
        }
    }

    #[test]
    fn errors_name_their_line() {
        let error = |bytes: &[u8]| file(bytes).infer().unwrap_err().to_string();
        assert_eq!(error(b"a,b\r\n\"1\r\n\",2\r\n\r\n3\r\n"), "line 5 has 1 fields, but the header has 2");
        assert_eq!(error(b"a,b\n1,2\n3,\"4\n5,6\n"), "line 3: a quote is opened and not closed");
        assert!(error(b"a,b\n1,\xe9\n").starts_with("line 2 is not UTF-8"));
        let error =
            file("a\n1\nx\n").read(&[Column::new("a", Type::Int32, true)], 0).unwrap().next_batch().unwrap_err();
        assert_eq!(error.to_string(), r#"line 3: column a: "x" is not a valid INT"#);
    }
}
