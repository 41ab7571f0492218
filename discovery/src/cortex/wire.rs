//! Requests and responses. The bytes written are the ones that Cortex's own daemon writes.

use rmpv::{Value, ValueRef};
use serde::{Deserialize, Serialize};

use crate::msgpack::{self, get};
use crate::printable;

const TOPIC_KEYS: [&str; 5] = ["name", "address", "message_type", "fingerprint", "publisher_node"];
const COMMANDS: [Command; 6] =
    [Command::Register, Command::Unregister, Command::Lookup, Command::List, Command::Ping, Command::Shutdown];

/// What a publisher registers.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Topic {
    /// The topic's name, such as `/camera/image`.
    pub name: String,
    /// The ZeroMQ address of the publisher's socket.
    pub address: String,
    /// The name of its messages' class.
    pub message_type: String,
    /// A hash of that class.
    pub fingerprint: u64,
    /// The name of the node that publishes it.
    pub publisher_node: String,
}

/// What a request asks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Command {
    Register = 1,
    Unregister = 2,
    Lookup = 3,
    List = 4,
    Ping = 5,
    Shutdown = 99,
}

/// How a request went.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Status {
    Ok = 0,
    NotFound = 1,
    AlreadyExists = 2,
    Error = 3,
}

/// A client's message.
#[derive(Clone, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Request {
    pub command: Command,
    pub topic_name: Option<String>,
    pub topic: Option<Topic>,
}

/// The service's message.
#[derive(Clone, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Response {
    pub status: Status,
    pub message: String,
    pub topic: Option<Topic>,
    pub topics: Vec<Topic>,
}

impl Topic {
    /// Reads a topic. Within a message, it is a binary value that holds a separately encoded map.
    fn decode(value: &ValueRef<'_>) -> Result<Self, String> {
        let ValueRef::Binary(bytes) = value else {
            return Err(format!("a bytes-like object is required, not '{}'", python_type(value)));
        };
        let map = msgpack::whole(bytes).unwrap_or(ValueRef::Nil);
        let ValueRef::Map(entries) = &map else { return Err("topic_info does not hold a map".to_owned()) };
        let mut keys = entries.iter().map(|(key, _)| msgpack::text(key).unwrap_or_default());
        if let Some(extra) = keys.find(|key| !TOPIC_KEYS.contains(key)) {
            return Err(format!(
                "TopicInfo.__init__() got an unexpected keyword argument '{:.60}'",
                printable(extra.as_bytes())
            ));
        }
        let text =
            |key| get(&map, key).and_then(msgpack::text).map(str::to_owned).ok_or(format!("{key} must be a string"));
        Ok(Self {
            name: text("name")?,
            address: text("address")?,
            message_type: text("message_type")?,
            fingerprint: get(&map, "fingerprint")
                .and_then(ValueRef::as_u64)
                .ok_or("fingerprint must be an unsigned integer")?,
            publisher_node: text("publisher_node")?,
        })
    }

    fn encode(&self) -> Value {
        let Self { name, address, message_type, fingerprint, publisher_node } = self.clone();
        let values = [name.into(), address.into(), message_type.into(), fingerprint.into(), publisher_node.into()];
        Value::Binary(packed(TOPIC_KEYS.into_iter().zip(values.map(Some))))
    }
}

impl Request {
    /// Reads a request. The error is the reason for refusing it, worded as Cortex's own daemon words it where that has
    /// the same reason.
    pub fn decode(bytes: &[u8]) -> Result<Self, String> {
        let map = msgpack::whole(bytes).filter(|value| matches!(value, ValueRef::Map(_))).ok_or_else(String::new)?;
        let topic = match get(&map, "topic_info") {
            None | Some(ValueRef::Binary([])) => None,
            Some(value) => Some(Topic::decode(value)?),
        };
        let number = get(&map, "command").ok_or("'command'")?;
        let Some(command) = COMMANDS.into_iter().find(|&command| number.as_u64() == Some(command as u64)) else {
            return Err(format!("{:.60} is not a valid DiscoveryCommand", printable(number.to_string().as_bytes())));
        };
        let topic_name = match get(&map, "topic_name") {
            Some(name) => Some(msgpack::text(name).ok_or("topic_name must be a string")?.to_owned()),
            None => None,
        };
        Ok(Self { command, topic_name, topic })
    }

    /// Encodes the request.
    pub fn encode(&self) -> Vec<u8> {
        packed([
            ("command", Some((self.command as u8).into())),
            ("topic_name", Some(self.topic_name.as_deref().map_or(Value::Nil, Value::from))),
            ("topic_info", self.topic.as_ref().map(Topic::encode)),
        ])
    }
}

impl Response {
    /// Makes a response that carries no topics.
    pub fn new(status: Status, message: impl Into<String>) -> Self {
        Self { status, message: message.into(), topic: None, topics: Vec::new() }
    }

    /// The answer to what [`Request::decode`] refused.
    pub fn unreadable(reason: &str) -> Self {
        Self::new(Status::Error, format!("Failed to parse request: {reason}"))
    }

    /// Reads the answer to a list request, and returns those of its topics that can be read.
    pub fn listed(bytes: &[u8]) -> Option<Vec<Topic>> {
        let map = msgpack::whole(bytes).filter(|map| get(map, "status").and_then(ValueRef::as_u64) == Some(0))?;
        let topics = get(&map, "topics").and_then(ValueRef::as_array).into_iter().flatten();
        Some(topics.filter_map(|topic| Topic::decode(topic).ok()).collect())
    }

    /// Encodes the response.
    pub fn encode(&self) -> Vec<u8> {
        packed([
            ("status", Some((self.status as u8).into())),
            ("message", Some(self.message.as_str().into())),
            ("topic_info", self.topic.as_ref().map(Topic::encode)),
            ("topics", (!self.topics.is_empty()).then(|| self.topics.iter().map(Topic::encode).collect())),
        ])
    }
}

/// Encodes a map of the entries that have a value.
fn packed(entries: impl IntoIterator<Item = (&'static str, Option<Value>)>) -> Vec<u8> {
    let map = entries.into_iter().filter_map(|(key, value)| Some((key.into(), value?))).collect();
    let mut bytes = Vec::new();
    // Writing to a vector cannot fail.
    let _ = rmpv::encode::write_value(&mut bytes, &Value::Map(map));
    bytes
}

/// The name that Python has for a value's type, which the daemon's error messages quote.
fn python_type(value: &ValueRef<'_>) -> &'static str {
    match value {
        ValueRef::Map(_) => "dict",
        ValueRef::Array(_) => "list",
        ValueRef::String(_) => "str",
        ValueRef::Integer(_) => "int",
        _ => "object",
    }
}
