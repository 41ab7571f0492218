//! Rows in aligned columns, as kubectl prints them.

use std::io::{self, Write};

use anstyle::Style;
use unicode_width::UnicodeWidthStr;

use crate::text::{plain, styled};

const SPACE_BETWEEN_COLUMNS: usize = 3;
/// What an empty cell shows, so that a script can split a row at its spaces.
const EMPTY_CELL: &str = "-";

/// Chooses the style of a cell from its text.
type CellStyle = fn(&str) -> Style;

/// Prints rows in columns. The columns only ever widen, so that rows which come later still line up.
#[derive(Debug, Default)]
pub struct Table {
    widths: Vec<usize>,
    styled_column: Option<(usize, CellStyle)>,
}

impl Table {
    /// A table whose columns start with these widths. It suits a watch, which cannot know its rows in advance.
    pub fn with_widths(widths: &[usize]) -> Self {
        Self { widths: widths.to_vec(), styled_column: None }
    }

    /// Gives each cell of one column the style that `style` chooses for its text.
    pub fn style_column(self, column: usize, style: fn(&str) -> Style) -> Self {
        Self { styled_column: Some((column, style)), ..self }
    }

    /// Widens the columns until they hold `rows`.
    pub fn fit(&mut self, rows: &[Vec<String>]) {
        for row in rows {
            if self.widths.len() < row.len() {
                self.widths.resize(row.len(), EMPTY_CELL.len());
            }
            for (width, cell) in self.widths.iter_mut().zip(row) {
                *width = plain(cell).width().max(*width);
            }
        }
    }

    /// One row, in the columns as they are now. A cell that is too wide pushes the rest of its row to the right.
    pub fn line(&self, row: &[String]) -> String {
        let mut line = String::new();
        for (column, (cell, width)) in row.iter().zip(&self.widths).enumerate() {
            let text = if cell.is_empty() { EMPTY_CELL.to_owned() } else { plain(cell) };
            let padding = width.saturating_sub(text.width()) + SPACE_BETWEEN_COLUMNS;
            line += &styled(self.style_of(column, &text), &text);
            line += &" ".repeat(padding);
        }
        line.trim_end().to_owned()
    }

    /// Widens the columns for `rows`, and writes them.
    pub fn write(&mut self, rows: &[Vec<String>], out: &mut impl Write) -> io::Result<()> {
        self.fit(rows);
        for row in rows {
            writeln!(out, "{}", self.line(row))?;
        }
        Ok(())
    }

    fn style_of(&self, column: usize, text: &str) -> Style {
        match self.styled_column {
            Some((styled_column, style)) if styled_column == column => style(text),
            _ => Style::new(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn printed(mut table: Table, rows: &[[&str; 2]]) -> String {
        let rows: Vec<Vec<String>> = rows.iter().map(|row| row.map(String::from).to_vec()).collect();
        let mut out = Vec::new();
        table.write(&rows, &mut out).unwrap();
        String::from_utf8(out).unwrap()
    }

    #[test]
    fn columns_line_up_by_the_width_that_text_takes_on_a_screen() {
        let text = printed(Table::default(), &[["NAME", "PORT"], ["カメラ", "80"], ["", "81"]]);
        assert_eq!(text, "NAME     PORT\nカメラ   80\n-        81\n");
    }

    #[test]
    fn only_the_chosen_column_has_escape_sequences() {
        let table = Table::with_widths(&[4, 1]).style_column(1, |_| Style::new().bold());
        assert_eq!(printed(table, &[["a\x1bb", "c"]]), "a\u{fffd}b    \x1b[1mc\x1b[0m\n");
    }
}
