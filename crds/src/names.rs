//! Object names and DNS labels, from whatever a peer calls itself.
//!
//! These names are stored in clusters and in people's configuration, so no rule here may change.

use ring::digest;
use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::is_combining_mark;

use crate::PeerAddress;

const MAX_LABEL: usize = 63;
const HASH_LEN: usize = 10;

/// The name of the PeerNode for one peer on one network. Every sidecar arrives at the same one.
pub fn object_name(protocol: &str, network: &str, id: &str) -> String {
    with_hash(&slug(id), "-", &[protocol, network, id])
}

/// Text as one lower-case DNS label. Accents are dropped, and each run of other characters becomes one hyphen.
/// Text that is too long, or that leaves nothing, ends in a hash of the whole.
pub fn dns_label(text: &str) -> String {
    let label = slug(text);
    if (1..=MAX_LABEL).contains(&label.len()) { label } else { with_hash(&label, "-", &[text]) }
}

/// `<instance>.<namespace>.<site>`: the name, inside the zone, that a peer wants.
pub fn peer_name(name: &str, site: &str) -> String {
    let address = PeerAddress::new(None, name);
    format!("{}.{}.{site}", dns_label(&address.instance), dns_label(&address.namespace))
}

/// The name that a peer gets when another holds the one it wants. No peer can ask for it: [`dns_label`] never makes
/// two hyphens in a row.
pub fn fallback_name(wanted: &str, protocol: &str, id: &str) -> String {
    let (instance, rest) = wanted.split_once('.').unwrap_or((wanted, ""));
    format!("{}.{rest}", with_hash(instance, "--", &[protocol, id]))
}

/// A peer's DNS-SD instance name, from its two labels: `<namespace>:<instance>`, cut short if it must be.
pub fn instance_label(namespace: &str, instance: &str) -> String {
    let label = format!("{namespace}:{instance}");
    if label.len() <= MAX_LABEL { label } else { with_hash(&slug(&label), "-", &[&label]) }
}

/// The ASCII letters and digits of `text`, in lower case and without accents, with one hyphen between words.
fn slug(text: &str) -> String {
    let plain: String = text.nfkd().filter(|&c| !is_combining_mark(c)).collect();
    let words: Vec<&str> = plain.split(|c: char| !c.is_ascii_alphanumeric()).filter(|w| !w.is_empty()).collect();
    words.join("-").to_ascii_lowercase()
}

/// One label: as much of `slug` as fits, then the hash of `parts`.
fn with_hash(slug: &str, separator: &str, parts: &[&str]) -> String {
    let room = MAX_LABEL - HASH_LEN - separator.len();
    let readable = slug[..slug.len().min(room)].trim_end_matches('-');
    let readable = if readable.is_empty() { "peer" } else { readable };
    format!("{readable}{separator}{}", short_hash(parts))
}

/// 50 bits of the SHA-256 of `parts`, as ten letters and digits.
pub fn short_hash(parts: &[&str]) -> String {
    const ALPHABET: &[u8; 32] = b"0123456789abcdefghjkmnpqrstvwxyz";
    let mut hash = digest::Context::new(&digest::SHA256);
    for part in parts {
        hash.update(&(part.len() as u64).to_be_bytes());
        hash.update(part.as_bytes());
    }
    let bits = hash.finish().as_ref().iter().take(8).fold(0, |bits, &byte| bits << 8 | u64::from(byte));
    // Each character stands for the next five bits, starting from the highest.
    (0..HASH_LEN).map(|n| char::from(ALPHABET[(bits >> (59 - 5 * n)) as usize & 31])).collect()
}

/// Text that [`tcp_service`] cannot read.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} is not the DNS-SD type of a TCP service; write one such as _rtsp._tcp")]
pub struct InvalidService(String);

/// The service in a DNS-SD type, such as `rtsp` in `_rtsp._tcp`. Letter case and a final `.local` make no difference.
pub fn tcp_service(text: &str) -> Result<String, InvalidService> {
    const MAX_SERVICE: usize = 62;
    let plain = text.trim().to_ascii_lowercase();
    let kind = plain.trim_end_matches('.').trim_end_matches(".local");
    let service = kind.strip_prefix('_').and_then(|kind| kind.strip_suffix("._tcp")).unwrap_or_default();
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
    if service.is_empty() || service.len() > MAX_SERVICE || !service.bytes().all(is_allowed) {
        return Err(InvalidService(text.to_owned()));
    }
    Ok(service.to_owned())
}
