//! Reads a program's subcommands and flags from its `--help`.

use anyhow::{Context, Result};

use crate::process::{command, output};

/// The help of a program, or of one of its subcommands.
#[derive(Debug, Default)]
pub struct Help {
    /// The subcommand's words, such as `gateway keygen`. They are empty for the program itself.
    pub words: Vec<String>,
    pub flags: Vec<Flag>,
    /// The positional arguments, whose names are placeholders such as `<SHELL>`.
    pub arguments: Vec<Entry>,
    pub subcommands: Vec<Entry>,
}

/// One item of a list in the help.
#[derive(Debug)]
pub struct Entry {
    /// The left column, such as `-o, --output <FORMAT>`.
    pub name: String,
    /// The rest, on one line.
    pub description: String,
}

#[derive(Debug)]
pub struct Flag {
    /// Such as `--output`.
    pub long: String,
    /// Such as `-o`.
    pub short: Option<String>,
    pub takes_value: bool,
    pub entry: Entry,
}

impl Entry {
    /// The text of the last note with this label, such as `5s` in `[default: 5s]`.
    pub fn note(&self, label: &str) -> Option<&str> {
        let (_, rest) = self.description.rsplit_once(&format!("[{label}: "))?;
        Some(rest.split_once(']')?.0)
    }

    /// The items of a note that is a list, such as `[possible values: json, yaml]`.
    pub fn list(&self, label: &str) -> Vec<&str> {
        self.note(label).map_or_else(Vec::new, |list| list.split(", ").collect())
    }
}

impl Flag {
    fn from_entry(entry: Entry) -> Result<Self> {
        let words: Vec<&str> = entry.name.split([',', ' ', '[', '.']).collect();
        let long =
            words.iter().find(|word| word.starts_with("--")).with_context(|| format!("{entry:?} has no name"))?;
        let short = words.iter().find(|word| word.starts_with('-') && word.len() == 2);
        let takes_value = entry.name.contains('<');
        Ok(Self { long: long.to_string(), short: short.map(ToString::to_string), takes_value, entry })
    }
}

impl Help {
    /// The help of the subcommand with these words.
    pub fn of(program: &str, words: &[String]) -> Result<Self> {
        // At this width no description is wrapped.
        let text = output(command(program, words)?.arg("--help").env("COLUMNS", "10000"), "")?;
        Ok(Self { words: words.to_vec(), ..Self::parse(&text)? })
    }

    /// The help of the program, and of each of its subcommands at any depth.
    pub fn all(program: &str) -> Result<Vec<Self>> {
        let mut all = Vec::new();
        let mut unread = vec![Vec::new()];
        while let Some(words) = unread.pop() {
            let help = Self::of(program, &words)?;
            for subcommand in help.subcommands.iter().filter(|subcommand| subcommand.name != "help") {
                unread.push([&words[..], std::slice::from_ref(&subcommand.name)].concat());
            }
            all.push(help);
        }
        Ok(all)
    }

    fn parse(text: &str) -> Result<Self> {
        let mut help = Self::default();
        for (heading, entry) in entries(text) {
            if entry.name.starts_with('-') {
                help.flags.push(Flag::from_entry(entry)?);
            } else if entry.name.starts_with(['<', '[']) {
                help.arguments.push(entry);
            } else if heading == "Commands:" {
                help.subcommands.push(entry);
            }
        }
        Ok(help)
    }
}

/// Every entry of every list, with the heading that it is under.
fn entries(text: &str) -> Vec<(&str, Entry)> {
    /// clap indents an entry by at most this much, and the further lines of a description by more.
    const ENTRY_INDENT: usize = 6;

    let mut entries: Vec<(&str, Entry)> = Vec::new();
    let mut heading = "";
    for line in text.lines().filter(|line| !line.trim().is_empty()) {
        let content = line.trim();
        let indent = line.len() - line.trim_start().len();
        if indent == 0 {
            heading = content;
        } else if indent <= ENTRY_INDENT {
            let (name, description) = content.split_once("  ").unwrap_or((content, ""));
            entries.push((heading, Entry { name: name.to_owned(), description: description.trim().to_owned() }));
        } else if let Some((_, entry)) = entries.last_mut() {
            entry.description += &format!(" {content}");
        }
    }
    entries
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_of_clap_s_layouts_are_read() {
        let text = "Does things\n\nUsage: tool [OPTIONS] <FILE>\n       tool <COMMAND>\n
Commands:\n  peers  List peers [aliases: get, ls]\n
Arguments:\n  <FILE>  A file\n
Options:\n  -w, --watch  Unlike --once [env: TOOL_WATCH]\n
Output:\n      --format <NAME>\n          How to print [default: by terminal]\n\n          [default: json]\n";
        let help = Help::parse(text).unwrap();
        let [watch, format] = &help.flags[..] else { panic!("{help:?}") };
        assert_eq!((&*watch.long, watch.short.as_deref(), watch.takes_value), ("--watch", Some("-w"), false));
        assert_eq!((&*format.long, format.short.as_deref(), format.takes_value), ("--format", None, true));
        assert_eq!(watch.entry.note("env"), Some("TOOL_WATCH"));
        assert_eq!(format.entry.note("default"), Some("json"));
        assert_eq!(help.subcommands[0].list("aliases"), ["get", "ls"]);
        assert_eq!(help.arguments[0].name, "<FILE>");
    }
}
