//! Reads a small text file, however an editor saved it.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use tokio::sync::watch;

const MAX_BYTES: u64 = 1 << 20;
/// A mounted ConfigMap or Secret changes by a swap of links, which reading again sees more surely than inotify.
const REREAD: Duration = Duration::from_secs(2);

/// The file's text: UTF-8, or UTF-16 with a byte-order mark.
pub fn read(path: &Path) -> anyhow::Result<String> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= MAX_BYTES, "it is larger than 1 MiB");

    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (pairs, rest) = bytes.as_chunks();
        String::from_utf16(&pairs.iter().copied().map(unit).collect::<Vec<_>>()).ok().filter(|_| rest.is_empty())
    };
    let text = match bytes[..] {
        [0xff, 0xfe, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] => utf16(u16::from_be_bytes),
        _ => str::from_utf8(&bytes).ok().map(str::to_owned),
    };
    let text = text.filter(|text| !text.contains('\0')).context("it is not UTF-8 text; save it as UTF-8")?;
    Ok(text.trim_start_matches('\u{feff}').to_owned())
}

/// What `parse` makes of some files, now and whenever they change.
pub fn follow<T: Send + Sync + 'static, const N: usize>(
    paths: [&PathBuf; N],
    parse: impl Fn([&str; N]) -> anyhow::Result<T> + Send + 'static,
) -> anyhow::Result<watch::Receiver<T>> {
    let paths = paths.map(PathBuf::clone);
    let names = paths.each_ref().map(|path| path.display().to_string()).join(" and ");
    let read_one = |path: &PathBuf| read(path).with_context(|| format!("cannot read {}", path.display()));
    keep(
        move || paths.iter().map(read_one).collect(),
        move |texts: &Vec<String>| {
            parse(std::array::from_fn(|n| &*texts[n])).with_context(|| format!("cannot use {names}"))
        },
    )
}

/// What `load` gives, now and whenever that changes.
pub fn follow_with<T>(load: impl Fn() -> anyhow::Result<T> + Send + 'static) -> anyhow::Result<watch::Receiver<T>>
where
    T: Clone + PartialEq + Send + Sync + 'static,
{
    keep(load, |loaded| Ok(loaded.clone()))
}

/// A failure stops the start. Later, it is logged once and passed over.
fn keep<R: PartialEq + Send + 'static, T: Send + Sync + 'static>(
    load: impl Fn() -> anyhow::Result<R> + Send + 'static,
    parse: impl Fn(&R) -> anyhow::Result<T> + Send + 'static,
) -> anyhow::Result<watch::Receiver<T>> {
    let first = load()?;
    let ((sender, receiver), mut known) = (watch::channel(parse(&first)?), Ok(first));
    tokio::spawn(async move {
        while tokio::time::timeout(REREAD, sender.closed()).await.is_err() {
            if std::mem::replace(&mut known, load().map_err(|error| format!("{error:#}"))) != known {
                match known.as_ref().map_err(|error| anyhow!("{error}")).and_then(&parse) {
                    Ok(value) => drop(sender.send_replace(value)),
                    Err(error) => tracing::warn!("{error:#}; going on with what it held before"),
                }
            }
        }
    });
    Ok(receiver)
}
