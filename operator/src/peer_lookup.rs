//! How the webhook asks the controller about peers. Only the controller's task may read the index.

use std::time::Duration;

use kube::core::Selector;
use lanyard_cluster::internals::Needs;
use tokio::sync::{mpsc, oneshot};

const QUEUE_CAPACITY: usize = 256;
/// The API server waits for the webhook for five seconds.
const TIMEOUT: Duration = Duration::from_secs(2);

/// Asks what a Node needs to be near the Ready peers that `selector` matches.
pub struct Question {
    pub selector: Selector,
    pub answer: oneshot::Sender<Option<Needs>>,
}

/// The webhook's end of the queue of questions.
#[derive(Clone)]
pub struct PeerLookup(mpsc::Sender<Question>);

impl PeerLookup {
    /// The webhook's end, and the controller's.
    pub fn new() -> (Self, mpsc::Receiver<Question>) {
        let (sender, receiver) = mpsc::channel(QUEUE_CAPACITY);
        (Self(sender), receiver)
    }

    /// It is `None` if no Ready peer matches, or if the controller cannot say so soon.
    pub async fn needs(&self, selector: Selector) -> Option<Needs> {
        let (answer, answered) = oneshot::channel();
        self.0.try_send(Question { selector, answer }).ok()?;
        tokio::time::timeout(TIMEOUT, answered).await.ok()?.ok()?
    }
}
