//! Text for a terminal. The output stream drops the colours where it is not one.

use std::fmt::Display;
use std::io::{self, Write};

use anstyle::{AnsiColor, Style};
use k8s_openapi::jiff::Timestamp;
use unicode_width::UnicodeWidthStr;

pub const BOLD: Style = Style::new().bold();
pub const GOOD: Style = AnsiColor::Green.on_default();
pub const DOUBTFUL: Style = AnsiColor::Yellow.on_default();
pub const BAD: Style = AnsiColor::Red.on_default();

/// A hand-written object may hold anything, so what would move the cursor or reorder a line becomes U+FFFD.
pub fn plain(text: &str) -> String {
    text.replace(|c: char| c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}'), "\u{fffd}")
}

pub fn styled(style: Style, text: impl Display) -> String {
    format!("{style}{}{style:#}", plain(&text.to_string()))
}

pub fn phase_style(phase: &str) -> Style {
    match phase {
        "Online" => GOOD,
        "Offline" => BAD,
        "Suspect" | "Unknown" => DOUBTFUL,
        _ => Style::new(),
    }
}

pub fn joined(items: impl IntoIterator<Item = impl ToString>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(",")
}

pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// In one unit, as kubectl has it.
pub fn age(since: Timestamp) -> String {
    match Timestamp::now().duration_since(since).as_secs().max(0) {
        seconds @ ..120 => format!("{seconds}s"),
        seconds @ ..7200 => format!("{}m", seconds / 60),
        seconds @ ..172_800 => format!("{}h", seconds / 3600),
        seconds => format!("{}d", seconds / 86_400),
    }
}

/// Columns that only ever widen, so that rows which come later still line up.
pub struct Table {
    widths: Vec<usize>,
    phase_column: usize,
}

impl Table {
    pub fn new(phase_column: usize) -> Self {
        Self { widths: Vec::new(), phase_column }
    }

    pub fn fit(&mut self, rows: &[Vec<String>]) {
        for row in rows {
            self.widths.resize(self.widths.len().max(row.len()), 1);
            self.widths.iter_mut().zip(row).for_each(|(width, cell)| *width = plain(cell).width().max(*width));
        }
    }

    pub fn line(&self, row: &[String]) -> String {
        let cell = |(n, (cell, width)): (usize, (&String, &usize))| {
            let cell = if cell.is_empty() { "-".to_owned() } else { plain(cell) };
            let style = if n == self.phase_column { phase_style(&cell) } else { Style::new() };
            styled(style, &cell) + &" ".repeat(width.saturating_sub(cell.width()) + 3)
        };
        row.iter().zip(&self.widths).enumerate().map(cell).collect::<String>().trim_end().to_owned()
    }

    pub fn write(&mut self, rows: &[Vec<String>], out: &mut impl Write) -> io::Result<()> {
        self.fit(rows);
        rows.iter().try_for_each(|row| writeln!(out, "{}", self.line(row)))
    }
}
