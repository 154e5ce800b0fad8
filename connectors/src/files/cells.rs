//! Rows of CSV or JSON whose values are still text, column by column, with no allocation for each.

pub(super) const BATCH_ROWS_MAX: usize = 32 << 10;
pub(super) const BATCH_BYTES_MAX: usize = 8 << 20;
pub(super) const COLUMNS_MAX: usize = 10_000;
/// What a cell takes once it has a type, beyond its text.
const CELL_BYTES: usize = 8;

/// What the file's syntax says of a value.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum CellKind {
    Null,
    /// A key that this object of JSON lacks.
    Missing,
    /// A field of CSV, which may be of any type.
    Field,
    /// A string of JSON, with its escapes undone.
    String,
    /// A number or boolean of JSON.
    Literal,
    /// An array or object of JSON.
    Nested,
}

/// The values of one column.
#[derive(Default)]
pub(super) struct TextColumn {
    text: String,
    ends: Vec<(u32, CellKind)>,
}

impl TextColumn {
    pub fn len(&self) -> usize {
        self.ends.len()
    }

    pub fn text_bytes(&self) -> usize {
        self.text.len()
    }

    /// Adds to the text of the cell that is pushed next.
    pub fn write(&mut self, text: &str) {
        self.text.push_str(text);
    }

    #[inline]
    pub fn push(&mut self, text: &str, mark: CellKind) {
        self.text.push_str(text);
        self.ends.push((self.text.len() as u32, mark));
    }

    pub fn pad_to(&mut self, rows: usize) {
        self.ends.resize(rows, (self.text.len() as u32, CellKind::Missing));
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, CellKind)> {
        let mut start = 0;
        self.ends.iter().map(move |&(end, mark)| {
            let end = end as usize;
            (&self.text[std::mem::replace(&mut start, end)..end], mark)
        })
    }
}

/// Some rows. It is filled again and again, and keeps its memory.
#[derive(Default)]
pub(super) struct TextBatch {
    pub columns: Vec<TextColumn>,
    /// The line on which each row starts.
    pub lines: Vec<u64>,
    bytes: usize,
}

impl TextBatch {
    pub fn reset(&mut self, width: usize) {
        self.columns.resize_with(width, TextColumn::default);
        for cells in &mut self.columns {
            cells.text.clear();
            cells.ends.clear();
        }
        self.lines.clear();
        self.bytes = 0;
    }

    pub fn end_row(&mut self, line: u64, bytes: usize) {
        self.lines.push(line);
        self.bytes += bytes;
    }

    pub fn has_room(&self, rows_max: usize) -> bool {
        let rows = self.lines.len();
        rows < rows_max && self.bytes + rows * self.columns.len() * CELL_BYTES < BATCH_BYTES_MAX
    }
}
