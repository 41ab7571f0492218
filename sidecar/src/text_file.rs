//! Reads a small text file, however an editor saved it.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, ensure};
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

/// What `parse` makes of some files, now and whenever they change. A change that it refuses is logged and passed over.
pub fn follow<T: Send + Sync + 'static, const N: usize>(
    paths: [&PathBuf; N],
    parse: impl Fn([&str; N]) -> anyhow::Result<T> + Send + 'static,
) -> anyhow::Result<watch::Receiver<T>> {
    let paths = paths.map(PathBuf::clone);
    let names = paths.each_ref().map(|path| path.display().to_string()).join(" and ");
    let read_all = move || {
        paths.each_ref().map(|path| read(path).map_err(|error| format!("cannot read {}: {error:#}", path.display())))
    };
    let parse_all = move |texts: &[Result<String, String>; N]| {
        texts.iter().try_for_each(|text| text.as_ref().map(drop).map_err(|error| anyhow::anyhow!("{error}")))?;
        parse(texts.each_ref().map(|text| text.as_deref().unwrap_or_default()))
            .with_context(|| format!("cannot use {names}"))
    };
    let mut known = read_all();
    let (sender, receiver) = watch::channel(parse_all(&known)?);
    tokio::spawn(async move {
        while tokio::time::timeout(REREAD, sender.closed()).await.is_err() {
            if std::mem::replace(&mut known, read_all()) != known {
                match parse_all(&known) {
                    Ok(value) => drop(sender.send_replace(value)),
                    Err(error) => tracing::warn!("{error:#}; going on with what it held before"),
                }
            }
        }
    });
    Ok(receiver)
}
