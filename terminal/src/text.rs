//! Single pieces of text.

use std::fmt::Display;

use anstyle::Style;

/// The text with U+FFFD in place of each character that would move the cursor or reorder a line.
pub fn plain(text: &str) -> String {
    let is_disruptive = |c: char| c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    text.replace(is_disruptive, "\u{fffd}")
}

/// The [`plain`] text in a colour or weight. The default style adds no escape sequence.
pub fn styled(style: Style, text: impl Display) -> String {
    format!("{style}{}{style:#}", plain(&text.to_string()))
}

/// The items with commas between them.
pub fn joined(items: impl IntoIterator<Item = impl ToString>) -> String {
    let items: Vec<String> = items.into_iter().map(|item| item.to_string()).collect();
    items.join(",")
}
