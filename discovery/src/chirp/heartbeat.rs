//! The heartbeat protocol, CHP: MessagePack values, one after another, in a message's first frame.

use std::time::Duration;

use rmpv::ValueRef;

use crate::msgpack;

const MAX_NAME: usize = 255;
/// Longer intervals are cut to this, so that a dead host is not kept for longer still. It is twice the longest that a
/// satellite uses by default.
const LONGEST_INTERVAL: Duration = Duration::from_secs(60);

/// One heartbeat.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Heartbeat {
    /// The host's name, as `Class.name`.
    pub name: String,
    /// The state's name, or else its number.
    pub state: String,
    /// The next heartbeat comes within this time.
    pub interval: Duration,
}

impl Heartbeat {
    /// Reads a first frame. Version 1.0 has flags before the interval, and 0.4 has not.
    pub fn decode(mut frame: &[u8]) -> Option<Self> {
        let values: Vec<ValueRef<'_>> = std::iter::from_fn(|| msgpack::next(&mut frame)).take(7).collect();
        let ([protocol, name, _time, state, interval] | [protocol, name, _time, state, _, interval]) = &values[..]
        else {
            return None;
        };
        if msgpack::text(protocol) != Some("CHP\x01") || !frame.is_empty() {
            return None;
        }
        let name = msgpack::text(name).filter(|name| (1..=MAX_NAME).contains(&name.len()))?;
        Some(Self {
            name: name.to_owned(),
            state: state_name(state.as_u64()?.try_into().ok()?),
            interval: Duration::from_millis(interval.as_u64()?).min(LONGEST_INTERVAL),
        })
    }
}

fn state_name(state: u8) -> String {
    let name = match state {
        0x10 => "NEW",
        0x20 => "INIT",
        0x30 => "ORBIT",
        0x40 => "RUN",
        0xe0 => "SAFE",
        0xf0 => "ERROR",
        0x12 => "initializing",
        0x23 => "launching",
        0x32 => "landing",
        0x33 => "reconfiguring",
        0x34 => "starting",
        0x43 => "stopping",
        0x0e => "interrupting",
        _ => return format!("{state:#04x}"),
    };
    name.to_owned()
}
