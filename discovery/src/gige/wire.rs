//! The discovery command, and a camera's answer to it. Integers are big-endian.

use std::ops::Range;

use super::Dropped;
use super::camera::Camera;
use crate::printable;

/// A command's key byte, the flag that asks for an answer, command 2, an empty payload, and a request id.
pub(super) const DISCOVERY_COMMAND: [u8; 8] = [0x42, 0x01, 0x00, 0x02, 0x00, 0x00, 0xff, 0xff];
/// No GVCP message is longer.
pub(super) const MAX_DATAGRAM: usize = 576;

/// An answer starts with its status, which is 0 for success, and then its type. Its length and the request id follow.
const SUCCESSFUL_ANSWER: [u8; 4] = [0x00, 0x00, 0x00, 0x03];
const HEADER_LEN: usize = 8;

// Where each field lies in an answer's payload.
const MAC: Range<usize> = 10..16;
const VENDOR: Range<usize> = 72..104;
const MODEL: Range<usize> = 104..136;
const VERSION: Range<usize> = 136..168;
const SERIAL: Range<usize> = 216..232;
const USER_NAME: Range<usize> = 232..248;

/// Reads an answer to the discovery command.
pub(super) fn decode(datagram: &[u8]) -> Result<Camera, Dropped> {
    if !datagram.starts_with(&SUCCESSFUL_ANSWER) {
        return Err(Dropped::Malformed);
    }
    let payload = datagram.get(HEADER_LEN..).unwrap_or_default();
    let field = |range: Range<usize>| payload.get(range).ok_or(Dropped::Truncated);
    Ok(Camera {
        mac: mac(field(MAC)?),
        vendor: text(field(VENDOR)?),
        model: text(field(MODEL)?),
        version: text(field(VERSION)?),
        serial: text(field(SERIAL)?),
        // It comes last, and a camera can be listed without it.
        user_name: field(USER_NAME).map(text).unwrap_or_default(),
    })
}

/// A text field ends at its first NUL, or else fills its place. Stale bytes may follow the NUL.
fn text(field: &[u8]) -> String {
    let end = field.iter().position(|&byte| byte == 0).unwrap_or(field.len());
    printable(field[..end].trim_ascii())
}

/// The MAC address as people write it. It is empty if it is all zeros, as a simulated camera's is.
fn mac(field: &[u8]) -> String {
    if field.iter().all(|&byte| byte == 0) {
        return String::new();
    }
    let octets: Vec<String> = field.iter().map(|byte| format!("{byte:02x}")).collect();
    octets.join(":")
}
