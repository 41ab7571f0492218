//! The plugin's colours, and its wording of numbers. The output stream drops the colours unless it is a terminal.

use anstyle::{AnsiColor, Style};
use k8s_openapi::jiff::Timestamp;

pub const BOLD: Style = Style::new().bold();
pub const GOOD: Style = AnsiColor::Green.on_default();
pub const DOUBTFUL: Style = AnsiColor::Yellow.on_default();
pub const BAD: Style = AnsiColor::Red.on_default();

/// The colour for a peer's phase, or a Device's state.
pub fn phase_style(phase: &str) -> Style {
    match phase {
        "Online" | "Ready" => GOOD,
        "Offline" | "Down" => BAD,
        "Suspect" | "Unknown" => DOUBTFUL,
        _ => Style::new(),
    }
}

/// A count with its noun, as in "1 peer" and "2 peers".
pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// Up to `limit` names, as in "a, b and more".
pub fn first_names(names: impl ExactSizeIterator<Item = String>, limit: usize) -> String {
    let more = if names.len() > limit { " and more" } else { "" };
    let named: Vec<String> = names.take(limit).collect();
    named.join(", ") + more
}

/// The time since a moment, in a single unit, as kubectl shows an age.
pub fn age(since: Timestamp) -> String {
    match Timestamp::now().duration_since(since).as_secs().max(0) {
        seconds @ ..120 => format!("{seconds}s"),
        seconds @ ..7200 => format!("{}m", seconds / 60),
        seconds @ ..172_800 => format!("{}h", seconds / 3600),
        seconds => format!("{}d", seconds / 86_400),
    }
}
