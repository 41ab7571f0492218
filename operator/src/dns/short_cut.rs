//! A short cut for most of all questions: a plain A, AAAA or SRV of a peer, with at most one address to give.
//!
//! It allocates nothing, and takes on only what it knows in full. The rest is for [`super::message`], and a property
//! test holds the two to the same answers.

use std::net::IpAddr;

use super::lookup::{NEGATIVE_TTL, SOA_TIMERS};
use super::message::MAX_DATAGRAM;
use super::response::TTL;
use super::zone::Zone;

const HEADER: usize = 12;
const MAX_NAME: usize = 255;
/// An SRV response for a name of this length fits in any datagram.
const SHORT_NAME: usize = 128;
const A: u8 = 1;
const SOA: u8 = 6;
const AAAA: u8 = 28;
const SRV: u8 = 33;
const OPT: u8 = 41;
const IN: u8 = 1;
/// The first byte of a name that is given by its place in the message.
const POINTER: u8 = 0xc0;

// The flags' first byte, and then their second.
const RESPONSE: u8 = 0x80;
const AUTHORITATIVE: u8 = 0x04;
const RECURSION_DESIRED: u8 = 0x01;
const CHECKING_DISABLED: u8 = 0x10;

/// Writes a NOERROR response in `reply`, or gives up.
pub fn answer(zone: &Zone, question: &[u8], reply: &mut Vec<u8>) -> Option<()> {
    let (&[_, _, first @ (0 | RECURSION_DESIRED), second, 0, 1, 0, 0, 0, 0, 0, extra], body) =
        question.split_first_chunk()?
    else {
        return None;
    };
    let mut text = [0; MAX_NAME];
    let (name, rest) = read_name(body, &mut text)?;
    let (&[0, kind @ (A | AAAA | SRV), 0, IN], rest) = rest.split_first_chunk()? else { return None };
    // EDNS version 0, with no options.
    if !matches!((extra, rest), (0, []) | (1, [0, 0, OPT, _, _, 0, 0, _, _, 0, 0])) || !zone.is_open {
        return None;
    }
    let inner = zone.name.inner(name)?;
    let mut objects = zone.peer(inner);
    let all = objects.clone().flat_map(|object| &object.spec.addresses);
    let mut all = all.filter(|each| kind == SRV || each.is_ipv4() == (kind == A));
    let (object, address, None) = (objects.next()?, all.next(), all.next()) else { return None };
    let is_simple = address.is_some() && name.len() <= SHORT_NAME && objects.next().is_none();
    let port = match kind {
        SRV => Some(object.spec.reachable_services().next().filter(|_| is_simple)?.port),
        _ => None,
    };

    let (first, second) = (first | RESPONSE | AUTHORITATIVE, second & CHECKING_DISABLED);
    let (answers, authorities, additionals) =
        (address.is_some().into(), address.is_none().into(), u8::from(port.is_some()) + extra);
    reply.clear();
    reply.extend([question[0], question[1], first, second, 0, 1, 0, answers, 0, authorities, 0, additionals]);
    reply.extend(&body[..body.len() - rest.len()]);
    let (mut owner, apex) = ([POINTER, HEADER as u8], [POINTER, u8::try_from(HEADER + inner.len() + 1).ok()?]);
    if let Some(port) = port {
        // The target is the name again, which RFC 2782 does not let be a pointer. The address then follows as its glue.
        let target = &body[..name.len() + 2];
        record(reply, owner, SRV, TTL, &[&[0; 4], &port.to_be_bytes(), target]);
        let start = reply.len() - target.len();
        reply[start..].make_ascii_lowercase();
        owner[1] = u8::try_from(start).ok()?;
    }
    match address {
        Some(IpAddr::V4(address)) => record(reply, owner, A, TTL, &[&address.octets()]),
        Some(IpAddr::V6(address)) => record(reply, owner, AAAA, TTL, &[&address.octets()]),
        None => {
            let [refresh, retry, expire] = SOA_TIMERS.map(i32::to_be_bytes);
            let [serial, minimum] = [zone.serial, NEGATIVE_TTL].map(u32::to_be_bytes);
            let data: [&[u8]; _] = [&apex, b"\x0ahostmaster", &apex, &serial, &refresh, &retry, &expire, &minimum];
            record(reply, apex, SOA, NEGATIVE_TTL, &data);
        }
    }
    if extra == 1 {
        let [high, low] = MAX_DATAGRAM.to_be_bytes();
        reply.extend([0, 0, OPT, high, low, 0, 0, 0, 0, 0, 0]);
    }
    Some(())
}

/// An uncompressed name, in lower case and with dots, and what follows it.
fn read_name<'t, 'b>(mut bytes: &'b [u8], text: &'t mut [u8; MAX_NAME]) -> Option<(&'t str, &'b [u8])> {
    let mut end = 0;
    while let (&len @ 1.., rest) = bytes.split_first()? {
        let (label, rest) =
            rest.split_at_checked(len.into()).filter(|(label, _)| len < 64 && !label.contains(&b'.'))?;
        let (place, dot) = text[..MAX_NAME - 1].get_mut(end..=end + label.len())?.split_at_mut(label.len());
        place.copy_from_slice(label);
        (dot[0], end, bytes) = (b'.', end + label.len() + 1, rest);
    }
    let name = &mut text[..end.checked_sub(1)?];
    name.make_ascii_lowercase();
    Some((str::from_utf8(name).ok()?, &bytes[1..]))
}

fn record(reply: &mut Vec<u8>, owner: [u8; 2], kind: u8, ttl: u32, data: &[&[u8]]) {
    reply.extend([owner[0], owner[1], 0, kind, 0, IN]);
    reply.extend(ttl.to_be_bytes());
    reply.extend([0, data.iter().map(|part| part.len() as u8).sum()]);
    data.iter().for_each(|part| reply.extend_from_slice(part));
}
