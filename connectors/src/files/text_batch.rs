//! Rows of CSV or JSON whose values are still text, column by column, with no allocation per value.

pub(super) const BATCH_ROWS_MAX: usize = 32 << 10;
pub(super) const BATCH_BYTES_MAX: usize = 8 << 20;

/// The memory that a cell takes once it has a type, beyond its text.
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

    #[inline]
    pub fn push(&mut self, text: &str, kind: CellKind) {
        self.text.push_str(text);
        self.ends.push((self.text.len() as u32, kind));
    }

    /// Appends missing cells until there are `rows`.
    pub fn pad_to(&mut self, rows: usize) {
        self.ends.resize(rows, (self.text.len() as u32, CellKind::Missing));
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, CellKind)> {
        let mut start = 0;
        self.ends.iter().map(move |&(end, kind)| {
            let text = &self.text[start..end as usize];
            start = end as usize;
            (text, kind)
        })
    }
}

/// A batch of rows. It is reused for each batch, and keeps its memory.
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
