//! Reads a small text file, however an editor saved it.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use tokio::sync::watch;

const MAX_BYTES: u64 = 1 << 20;
/// How often a followed file is read again. A mounted ConfigMap or Secret changes by a swap of symbolic links, which
/// reading again sees more surely than inotify does.
const REREAD_INTERVAL: Duration = Duration::from_secs(2);

/// Reads a file as text. It may be UTF-8, or UTF-16 with a byte-order mark.
pub fn read(path: &Path) -> anyhow::Result<String> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= MAX_BYTES, "it is larger than 1 MiB");

    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (pairs, rest) = bytes.as_chunks();
        if !rest.is_empty() {
            return None;
        }
        let units: Vec<u16> = pairs.iter().copied().map(unit).collect();
        String::from_utf16(&units).ok()
    };
    let text = match bytes[..] {
        [0xff, 0xfe, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] => utf16(u16::from_be_bytes),
        _ => str::from_utf8(&bytes).ok().map(str::to_owned),
    };
    let text = text.filter(|text| !text.contains('\0')).context("it is not UTF-8 text; save it as UTF-8")?;
    Ok(text.trim_start_matches('\u{feff}').to_owned())
}

/// Follows some files. The receiver has what `parse` makes of their texts, now and whenever they change.
pub fn follow<T: Send + Sync + 'static, const N: usize>(
    paths: [&PathBuf; N],
    parse: impl Fn([&str; N]) -> anyhow::Result<T> + Send + 'static,
) -> anyhow::Result<watch::Receiver<T>> {
    let paths = paths.map(PathBuf::clone);
    let names = paths.each_ref().map(|path| path.display().to_string()).join(" and ");
    let read_one = |path: &PathBuf| read(path).with_context(|| format!("cannot read {}", path.display()));
    let load = move || paths.iter().map(read_one).collect();
    let parse_all = move |texts: &Vec<String>| {
        parse(std::array::from_fn(|n| &*texts[n])).with_context(|| format!("cannot use {names}"))
    };
    poll_for_changes(load, parse_all)
}

/// Follows anything that `load` can read. The receiver has its result, now and whenever that changes.
pub fn follow_with<T>(load: impl Fn() -> anyhow::Result<T> + Send + 'static) -> anyhow::Result<watch::Receiver<T>>
where
    T: Clone + PartialEq + Send + Sync + 'static,
{
    poll_for_changes(load, |loaded| Ok(loaded.clone()))
}

/// Calls `load` again and again, and `parse` whenever its result changes. A failure the first time is returned, so that
/// it stops the start. A later one is logged once, and the last good value stays.
fn poll_for_changes<R: PartialEq + Send + 'static, T: Send + Sync + 'static>(
    load: impl Fn() -> anyhow::Result<R> + Send + 'static,
    parse: impl Fn(&R) -> anyhow::Result<T> + Send + 'static,
) -> anyhow::Result<watch::Receiver<T>> {
    let first = load()?;
    let (sender, receiver) = watch::channel(parse(&first)?);
    let mut known = Ok(first);
    tokio::spawn(async move {
        while tokio::time::timeout(REREAD_INTERVAL, sender.closed()).await.is_err() {
            let loaded = load().map_err(|error| format!("{error:#}"));
            if loaded == known {
                continue;
            }
            known = loaded;
            match known.as_ref().map_err(|error| anyhow!("{error}")).and_then(&parse) {
                Ok(value) => {
                    sender.send_replace(value);
                }
                Err(error) => tracing::warn!("{error:#}; going on with what it held before"),
            }
        }
    });
    Ok(receiver)
}
