//! Rows of `VALUES` with their literals as plain text. A syntax tree takes a hundred times as much.

use datafusion::sql::sqlparser::ast;

use super::values::{Literal, is_default, literal};
use crate::walk::clone_ast;

/// One value of a row.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Cell<'a> {
    Null,
    Default,
    /// A literal that has no type yet.
    Text(&'a str),
    Expr(&'a ast::Expr),
}

/// A script has under 4 GiB, so 32 bits do.
#[derive(Clone, Copy)]
enum PackedCell {
    Null,
    Default,
    Text { start: u32, end: u32 },
    Expr(u32),
}

/// A run of rows, which need not have the same length.
pub(crate) struct PackedRows {
    widths: Vec<u32>,
    cells: Vec<PackedCell>,
    text: String,
    exprs: Vec<ast::Expr>,
}

impl PackedRows {
    pub fn new(values: &ast::Values) -> Self {
        let mut text = String::new();
        let mut exprs = Vec::new();
        let pack = |expr| match literal(expr) {
            Some(Literal::Null) => PackedCell::Null,
            Some(Literal::Text(value)) => {
                let start = text.len() as u32;
                text += &value;
                PackedCell::Text { start, end: text.len() as u32 }
            }
            None if is_default(expr) => PackedCell::Default,
            None => {
                exprs.push(clone_ast(expr));
                PackedCell::Expr(exprs.len() as u32 - 1)
            }
        };
        let mut cells: Vec<_> = values.rows.iter().flat_map(|row| &row.content).map(pack).collect();
        cells.shrink_to_fit();
        text.shrink_to_fit();
        exprs.shrink_to_fit();
        Self { widths: values.rows.iter().map(|row| row.content.len() as u32).collect(), cells, text, exprs }
    }

    /// How many values each row has.
    pub fn widths(&self) -> impl Iterator<Item = usize> {
        self.widths.iter().map(|&width| width as usize)
    }

    /// The value at one position of each row. The rows must have the same length.
    pub fn column(&self, position: usize) -> impl Iterator<Item = Cell<'_>> {
        let width = self.widths().next().unwrap_or(0).max(1);
        self.cells.iter().skip(position).step_by(width).map(|cell| match *cell {
            PackedCell::Null => Cell::Null,
            PackedCell::Default => Cell::Default,
            PackedCell::Text { start, end } => Cell::Text(&self.text[start as usize..end as usize]),
            PackedCell::Expr(index) => Cell::Expr(&self.exprs[index as usize]),
        })
    }

    /// The memory that the rows take, but for their expressions.
    pub(super) fn literal_bytes(&self) -> usize {
        size_of::<Self>() + size_of_val(&self.widths[..]) + size_of_val(&self.cells[..]) + self.text.len()
    }

    /// How many of the rows' `tokens` are in expressions, if each literal has one token and a comma.
    pub(super) fn expr_tokens(&self, tokens: usize) -> usize {
        if self.exprs.is_empty() {
            return 0;
        }
        tokens.saturating_sub(2 * (self.cells.len() + self.widths.len()) - self.exprs.len())
    }
}
