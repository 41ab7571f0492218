//! SAP's header.

use std::borrow::Cow;

use miniz_oxide::inflate::decompress_to_vec_zlib_with_limit;

use super::dropped::Dropped;

/// The most bytes in a datagram, and in a payload once it is decompressed.
pub(super) const MAX_DATAGRAM: usize = 16 * 1024;

// The bits of the first byte.
const VERSION_MASK: u8 = 0xe0;
const VERSION_1: u8 = 0x20;
const IPV6_ORIGIN: u8 = 0x10;
const DELETION: u8 = 0x04;
const ENCRYPTED: u8 = 0x02;
const COMPRESSED: u8 = 0x01;

/// One announcement or deletion.
#[derive(Debug)]
pub(super) struct Packet {
    pub is_deletion: bool,
    /// With the sender, it names one version of one session. Some senders leave it 0.
    pub hash: u16,
    /// The SDP. It is not yet printable. In a deletion, it may be only the line `o=`.
    pub sdp: String,
}

/// Reads a datagram. Its origin is passed over, because senders put 0.0.0.0 there. So is its signature.
pub(super) fn decode(datagram: &[u8]) -> Result<Packet, Dropped> {
    let &[flags, signature_words, hash_high, hash_low, ref rest @ ..] = datagram else {
        return Err(Dropped::Malformed);
    };
    if flags & VERSION_MASK != VERSION_1 {
        return Err(Dropped::Malformed);
    }
    if flags & ENCRYPTED != 0 {
        return Err(Dropped::Unsupported);
    }
    let origin_len = if flags & IPV6_ORIGIN == 0 { 4 } else { 16 };
    let mut payload = Cow::from(rest.get(origin_len + 4 * usize::from(signature_words)..).ok_or(Dropped::Malformed)?);
    if flags & COMPRESSED != 0 {
        payload = decompress_to_vec_zlib_with_limit(&payload, MAX_DATAGRAM).map_err(|_| Dropped::Malformed)?.into();
    }

    let text = String::from_utf8_lossy(&payload);
    let sdp = match text.split_once('\0') {
        Some((kind, sdp)) if kind.eq_ignore_ascii_case("application/sdp") => sdp,
        Some((kind, _)) if !kind.contains('=') => return Err(Dropped::Unsupported),
        _ => &text,
    };
    let hash = u16::from_be_bytes([hash_high, hash_low]);
    Ok(Packet { is_deletion: flags & DELETION != 0, hash, sdp: sdp.trim_end_matches('\0').to_owned() })
}
