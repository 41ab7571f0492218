//! The registered topics, and the answer to each request.

use std::collections::HashSet;

use super::{Command, Request, Response, Status, Topic};

const MAX_TOPICS: usize = 2048;
/// A node may have as many topics as a PeerNode may have services.
pub(super) const MAX_NODE_TOPICS: usize = 256;
const MAX_NAME: usize = 255;
const MAX_ADDRESS: usize = 512;

/// What a request has done to the topics.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change {
    /// This topic is new, or has been registered again.
    Registered(Topic),
    /// The topic with this name is gone.
    Removed(String),
}

/// The topics of one host, in the order that they came in.
#[derive(Debug, Default)]
pub struct Topics {
    topics: Vec<Topic>,
    allows_shutdown: bool,
}

impl Topics {
    /// Makes an empty list. With `allows_shutdown`, a shutdown request removes every topic, and the service goes on.
    pub fn new(allows_shutdown: bool) -> Self {
        Self { topics: Vec::new(), allows_shutdown }
    }

    /// Every topic.
    pub fn all(&self) -> &[Topic] {
        &self.topics
    }

    /// Answers a request, and says what it changed. `elsewhere` gives the topics of other hosts, the best first. A
    /// topic of this host hides any of theirs that has the same name.
    pub fn handle(&mut self, request: Request, elsewhere: impl FnOnce() -> Vec<Topic>) -> (Response, Vec<Change>) {
        let Request { command, topic_name, topic } = request;
        let name = topic_name.filter(|name| !name.is_empty());
        match command {
            Command::Register => self.handle_register(topic),
            Command::Unregister => self.handle_unregister(name.or(topic.map(|topic| topic.name))),
            Command::Lookup => (self.handle_lookup(name, elsewhere), Vec::new()),
            Command::List => (self.handle_list(elsewhere()), Vec::new()),
            Command::Ping => (Response::new(Status::Ok, "pong"), Vec::new()),
            Command::Shutdown => self.handle_shutdown(),
        }
    }

    fn handle_register(&mut self, topic: Option<Topic>) -> (Response, Vec<Change>) {
        let Some(topic) = topic else { return (refusal("Missing topic_info in register request"), Vec::new()) };
        if let Err((status, message)) = self.register(topic.clone()) {
            return (Response::new(status, message), Vec::new());
        }
        let response = Response::new(Status::Ok, format!("Registered topic: {}", topic.name));
        (response, vec![Change::Registered(topic)])
    }

    fn handle_unregister(&mut self, name: Option<String>) -> (Response, Vec<Change>) {
        let Some(name) = name.filter(|name| !name.is_empty()) else {
            return (refusal("Missing topic name in unregister request"), Vec::new());
        };
        if !self.remove(&name) {
            return (not_found(&name), Vec::new());
        }
        let response = Response::new(Status::Ok, format!("Unregistered topic: {name}"));
        (response, vec![Change::Removed(name)])
    }

    fn handle_lookup(&self, name: Option<String>, elsewhere: impl FnOnce() -> Vec<Topic>) -> Response {
        let Some(name) = name else { return refusal("Missing topic_name in lookup request") };
        let local = self.find(&name).cloned();
        match local.or_else(|| elsewhere().into_iter().find(|topic| topic.name == name)) {
            Some(topic) => Response { topic: Some(topic), ..Response::new(Status::Ok, "") },
            None => not_found(&name),
        }
    }

    fn handle_list(&self, elsewhere: Vec<Topic>) -> Response {
        let mut response = Response::new(Status::Ok, "");
        let mut names = HashSet::new();
        for topic in self.topics.iter().cloned().chain(elsewhere) {
            let is_first_of_its_name = names.insert(topic.name.clone());
            if is_first_of_its_name {
                response.topics.push(topic);
            }
        }
        response
    }

    fn handle_shutdown(&mut self) -> (Response, Vec<Change>) {
        if !self.allows_shutdown {
            return (refusal("Shutdown is not allowed; start the sidecar with --cortex-allow-shutdown"), Vec::new());
        }
        let removed = self.topics.drain(..).map(|topic| Change::Removed(topic.name));
        (Response::new(Status::Ok, "Shutting down"), removed.collect())
    }

    /// Adds a topic, or replaces the one of that name if the same node registered it. The error is the status and the
    /// message to answer with.
    pub fn register(&mut self, new: Topic) -> Result<(), (Status, String)> {
        let error = |message: String| Err((Status::Error, message));
        let names = [&new.name, &new.message_type, &new.publisher_node];
        if new.name.is_empty() || names.iter().any(|name| name.len() > MAX_NAME) || new.address.len() > MAX_ADDRESS {
            return error(format!(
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
                return error(format!(
                    "Too many topics: the limit is {MAX_TOPICS}, and {MAX_NODE_TOPICS} for one node"
                ));
            }
            None => self.topics.push(new),
        }
        Ok(())
    }

    /// Removes a topic, and says whether it was there.
    pub fn remove(&mut self, name: &str) -> bool {
        let Some(index) = self.topics.iter().position(|topic| topic.name == name) else { return false };
        self.topics.remove(index);
        true
    }

    fn find(&self, name: &str) -> Option<&Topic> {
        self.topics.iter().find(|topic| topic.name == name)
    }
}

fn refusal(message: &str) -> Response {
    Response::new(Status::Error, message)
}

fn not_found(name: &str) -> Response {
    Response::new(Status::NotFound, format!("Topic {name} not found"))
}
