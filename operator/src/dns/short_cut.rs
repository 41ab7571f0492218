//! The fast path for the commonest questions: a plain A, AAAA or SRV of a peer, with at most one address to give.
//!
//! It allocates nothing, and answers only a question that it understands in full. All others go to
//! [`super::message`], and a property test holds the two to the same answers.

use std::net::IpAddr;

use super::lookup::{NEGATIVE_TTL, SOA_TIMERS, SRV_WEIGHT};
use super::message::MAX_DATAGRAM;
use super::response::TTL;
use super::zone::Zone;

const HEADER_LEN: usize = 12;
const MAX_NAME: usize = 255;
const MAX_LABEL: u8 = 63;
/// An SRV response for a name of up to this length fits in any datagram.
const MAX_SRV_NAME: usize = 128;

// The record types, and the Internet class.
const A: u8 = 1;
const SOA: u8 = 6;
const AAAA: u8 = 28;
const SRV: u8 = 33;
const OPT: u8 = 41;
const IN: u8 = 1;
/// The first byte of a name that is given by its place in the message.
const POINTER: u8 = 0xc0;

// Bits of the flags' first byte.
const RESPONSE: u8 = 0x80;
const AUTHORITATIVE: u8 = 0x04;
const RECURSION_DESIRED: u8 = 0x01;
// A bit of the flags' second byte.
const CHECKING_DISABLED: u8 = 0x10;

/// A question that the fast path understands.
struct Question<'a> {
    id: [u8; 2],
    flags: [u8; 2],
    /// The name in lower case and with dots.
    name: &'a str,
    kind: u8,
    /// The question section as it was sent, which the response repeats. It starts with the name.
    section: &'a [u8],
    has_edns: bool,
}

/// Writes a NOERROR response in `reply`. `None` means that the question is not one for the fast path.
pub fn answer(zone: &Zone, question: &[u8], reply: &mut Vec<u8>) -> Option<()> {
    if !zone.is_open {
        return None;
    }
    let mut name_buffer = [0; MAX_NAME];
    let question = read_question(question, &mut name_buffer)?;
    let inner = zone.name.inner(question.name)?;
    let (address, port) = find_answer(zone, inner, &question)?;

    let answers = u8::from(address.is_some());
    let authorities = u8::from(address.is_none());
    let additionals = u8::from(port.is_some()) + u8::from(question.has_edns);
    reply.clear();
    reply.extend(question.id);
    reply.extend([question.flags[0] | RESPONSE | AUTHORITATIVE, question.flags[1] & CHECKING_DISABLED]);
    reply.extend([0, 1, 0, answers, 0, authorities, 0, additionals]);
    reply.extend(question.section);

    // The question's name follows the header, and ends with the zone's.
    let mut owner = pointer_to(HEADER_LEN)?;
    let apex = pointer_to(HEADER_LEN + inner.len() + 1)?;
    if let Some(port) = port {
        // The target is the question's name again, which RFC 2782 does not let be a pointer. On the wire, a name has
        // two more bytes than its text. The address record that follows is the target's glue.
        let target = &question.section[..question.name.len() + 2];
        let priority = [0; 2];
        write_record(reply, owner, SRV, TTL, &[&priority, &SRV_WEIGHT.to_be_bytes(), &port.to_be_bytes(), target]);
        let target_start = reply.len() - target.len();
        reply[target_start..].make_ascii_lowercase();
        owner = pointer_to(target_start)?;
    }
    match address {
        Some(IpAddr::V4(address)) => write_record(reply, owner, A, TTL, &[&address.octets()]),
        Some(IpAddr::V6(address)) => write_record(reply, owner, AAAA, TTL, &[&address.octets()]),
        None => {
            let [refresh, retry, expire] = SOA_TIMERS.map(i32::to_be_bytes);
            let serial = zone.serial.to_be_bytes();
            let minimum = NEGATIVE_TTL.to_be_bytes();
            let data: [&[u8]; _] = [&apex, b"\x0ahostmaster", &apex, &serial, &refresh, &retry, &expire, &minimum];
            write_record(reply, apex, SOA, NEGATIVE_TTL, &data);
        }
    }
    if question.has_edns {
        let [high, low] = MAX_DATAGRAM.to_be_bytes();
        reply.extend([0, 0, OPT, high, low, 0, 0, 0, 0, 0, 0]);
    }
    Some(())
}

/// Reads a standard query with one question, of class IN and type A, AAAA or SRV.
fn read_question<'a>(message: &'a [u8], name_buffer: &'a mut [u8; MAX_NAME]) -> Option<Question<'a>> {
    let (&id, rest) = message.split_first_chunk()?;
    let (&flags @ [0 | RECURSION_DESIRED, _], rest) = rest.split_first_chunk()? else { return None };
    // The four counts must show one question, no answers and no authorities.
    let (&[0, 1, 0, 0, 0, 0, 0, additionals], body) = rest.split_first_chunk()? else { return None };
    let (name, rest) = read_name(body, name_buffer)?;
    let (&[0, kind @ (A | AAAA | SRV), 0, IN], rest) = rest.split_first_chunk()? else { return None };
    let has_edns = match (additionals, rest) {
        (0, []) => false,
        // This is an OPT record of EDNS version 0, with no options.
        (1, [0, 0, OPT, _, _, 0, 0, _, _, 0, 0]) => true,
        _ => return None,
    };
    let section = &body[..body.len() - rest.len()];
    Some(Question { id, flags, name, kind, section, has_edns })
}

/// Reads an uncompressed name into `buffer`. It returns the name, in lower case and with dots, and what follows it.
fn read_name<'t, 'b>(mut bytes: &'b [u8], buffer: &'t mut [u8; MAX_NAME]) -> Option<(&'t str, &'b [u8])> {
    let mut filled = 0;
    loop {
        let (&len, rest) = bytes.split_first()?;
        let (label, rest) = rest.split_at_checked(len.into())?;
        bytes = rest;
        if label.is_empty() {
            break;
        }
        let dot = filled + label.len();
        // On the wire, the name also has a length byte before its first label, and a zero byte after its last.
        if len > MAX_LABEL || label.contains(&b'.') || dot + 2 > MAX_NAME {
            return None;
        }
        buffer[filled..dot].copy_from_slice(label);
        buffer[dot] = b'.';
        filled = dot + 1;
    }
    let without_last_dot = &mut buffer[..filled.checked_sub(1)?];
    without_last_dot.make_ascii_lowercase();
    Some((str::from_utf8(without_last_dot).ok()?, bytes))
}

/// The peer's address of the kind that was asked for, if it has one, and for an SRV question its port. It is `None`
/// if there is no such peer, or if the answer needs more than that.
fn find_answer(zone: &Zone, inner: &str, question: &Question<'_>) -> Option<(Option<IpAddr>, Option<u16>)> {
    let mut objects = zone.peer(inner);
    let is_asked_for = |address: &&IpAddr| question.kind == SRV || address.is_ipv4() == (question.kind == A);
    let mut addresses = objects.clone().flat_map(|object| &object.spec.addresses).filter(is_asked_for);
    let object = objects.next()?;
    let address = addresses.next().copied();
    if addresses.next().is_some() {
        return None;
    }
    if question.kind != SRV {
        return Some((address, None));
    }
    if address.is_none() || question.name.len() > MAX_SRV_NAME || objects.next().is_some() {
        return None;
    }
    let service = object.spec.reachable_services().next()?;
    Some((address, Some(service.port)))
}

/// A compressed name that refers to the one at `offset` in the message, if that is within the first 256 bytes.
fn pointer_to(offset: usize) -> Option<[u8; 2]> {
    Some([POINTER, u8::try_from(offset).ok()?])
}

/// Appends a record, whose data is the parts of `data` in order. Together they have fewer than 256 bytes.
fn write_record(reply: &mut Vec<u8>, owner: [u8; 2], kind: u8, ttl: u32, data: &[&[u8]]) {
    let data_len: u8 = data.iter().map(|part| part.len() as u8).sum();
    reply.extend([owner[0], owner[1], 0, kind, 0, IN]);
    reply.extend(ttl.to_be_bytes());
    reply.extend([0, data_len]);
    for part in data {
        reply.extend_from_slice(part);
    }
}
