//! The registered topics, and the answer to each request.

use super::{Command, Request, Response, Status, Topic};

const MAX_TOPICS: usize = 2048;
/// As many as a PeerNode has services.
pub(super) const MAX_NODE_TOPICS: usize = 256;
const MAX_NAME: usize = 255;
const MAX_ADDRESS: usize = 512;

/// What a request has done to the topics.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change {
    /// This one is new, or has been registered again.
    Registered(Topic),
    /// The one with this name is gone.
    Removed(String),
}

/// The topics of one host, in the order that they came in.
#[derive(Debug, Default)]
pub struct Topics {
    topics: Vec<Topic>,
    allows_shutdown: bool,
}

impl Topics {
    /// None yet. If it is allowed, a shutdown removes them all, and the service goes on.
    pub fn new(allows_shutdown: bool) -> Self {
        Self { topics: Vec::new(), allows_shutdown }
    }

    /// Every topic.
    pub fn all(&self) -> &[Topic] {
        &self.topics
    }

    /// Answers a request. `elsewhere` gives the topics of other hosts, the best first, which this host's own override.
    pub fn handle(&mut self, request: Request, elsewhere: impl FnOnce() -> Vec<Topic>) -> (Response, Vec<Change>) {
        let Request { command, topic_name, topic } = request;
        let (name, done) = (topic_name.filter(|name| !name.is_empty()), Response::new(Status::Ok, ""));
        let refusal = |message: &str| Response::new(Status::Error, message);
        let not_found = |name| Response::new(Status::NotFound, format!("Topic {name} not found"));
        let response = match (command, name, topic) {
            (Command::Register, _, Some(topic)) => match self.register(topic.clone()) {
                Ok(()) => {
                    return (
                        Response::new(Status::Ok, format!("Registered topic: {}", topic.name)),
                        vec![Change::Registered(topic)],
                    );
                }
                Err((status, message)) => Response::new(status, message),
            },
            (Command::Register, ..) => refusal("Missing topic_info in register request"),
            (Command::Unregister, name, topic) => {
                match name.or(topic.map(|topic| topic.name)).filter(|name| !name.is_empty()) {
                    Some(name) if self.remove(&name) => {
                        return (
                            Response::new(Status::Ok, format!("Unregistered topic: {name}")),
                            vec![Change::Removed(name)],
                        );
                    }
                    Some(name) => not_found(name),
                    None => refusal("Missing topic name in unregister request"),
                }
            }
            (Command::Lookup, Some(name), _) => {
                let found =
                    self.find(&name).cloned().or_else(|| elsewhere().into_iter().find(|topic| topic.name == name));
                found.map_or_else(|| not_found(name), |topic| Response { topic: Some(topic), ..done })
            }
            (Command::Lookup, ..) => refusal("Missing topic_name in lookup request"),
            (Command::List, ..) => {
                let mut names = std::collections::HashSet::new();
                let all = self.topics.iter().cloned().chain(elsewhere());
                Response { topics: all.filter(|topic| names.insert(topic.name.clone())).collect(), ..done }
            }
            (Command::Ping, ..) => Response::new(Status::Ok, "pong"),
            (Command::Shutdown, ..) if self.allows_shutdown => {
                let removed = self.topics.drain(..).map(|topic| Change::Removed(topic.name));
                return (Response::new(Status::Ok, "Shutting down"), removed.collect());
            }
            (Command::Shutdown, ..) => {
                refusal("Shutdown is not allowed; start the sidecar with --cortex-allow-shutdown")
            }
        };
        (response, Vec::new())
    }

    /// Adds a topic, or replaces its own node's. The error is the answer to give.
    pub fn register(&mut self, new: Topic) -> Result<(), (Status, String)> {
        let refusal = |message: String| Err((Status::Error, message));
        let names = [&new.name, &new.message_type, &new.publisher_node];
        if new.name.is_empty() || names.iter().any(|name| name.len() > MAX_NAME) || new.address.len() > MAX_ADDRESS {
            return refusal(format!(
                "A topic's name must have 1 to {MAX_NAME} bytes, its node and type at most as many, and its address at most {MAX_ADDRESS}"
            ));
        }
        let of_node = self.topics.iter().filter(|topic| topic.publisher_node == new.publisher_node).count();
        let is_full = self.topics.len() >= MAX_TOPICS || of_node >= MAX_NODE_TOPICS;
        match self.topics.iter_mut().find(|topic| topic.name == new.name) {
            Some(old) if old.publisher_node == new.publisher_node => *old = new,
            Some(old) => {
                let message = format!("Topic {} already registered by {}", old.name, old.publisher_node);
                return Err((Status::AlreadyExists, message));
            }
            None if is_full => {
                return refusal(format!(
                    "Too many topics: the limit is {MAX_TOPICS}, and {MAX_NODE_TOPICS} for one node"
                ));
            }
            None => self.topics.push(new),
        }
        Ok(())
    }

    /// Removes a topic, and says whether it was there.
    pub fn remove(&mut self, name: &str) -> bool {
        self.topics.iter().position(|topic| topic.name == name).map(|n| self.topics.remove(n)).is_some()
    }

    fn find(&self, name: &str) -> Option<&Topic> {
        self.topics.iter().find(|topic| topic.name == name)
    }
}
