//! A DNS client that goes round every name at every replica, without end.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use lanyard_e2e::dns::Resolver;
use lanyard_e2e::wait_until;

#[derive(Default)]
struct State {
    /// Those that a Service would have as its endpoints.
    replicas: Vec<SocketAddr>,
    /// Each name's right answers. A dead peer's is the empty one.
    names: BTreeMap<String, Vec<String>>,
    answers: usize,
    failure: Option<String>,
}

pub struct Client(Arc<Mutex<State>>);

impl Client {
    pub fn start() -> Self {
        let state = Arc::default();
        let shared = Arc::downgrade(&state);
        std::thread::spawn(move || {
            while let Some(client) = shared.upgrade().map(Self) {
                client.state().ask_next();
                std::thread::sleep(Duration::from_millis(1));
            }
        });
        Self(state)
    }

    pub fn add_replica(&self, replica: Resolver) {
        self.state().replicas.push(replica.0);
    }

    pub fn remove_replica(&self, replica: Resolver) {
        self.state().replicas.retain(|each| *each != replica.0);
    }

    /// Takes one more answer as right, for a name that is about to change.
    pub fn allow(&self, name: &str, answer: &str) {
        self.state().names.get_mut(name).into_iter().for_each(|answers| answers.push(answer.to_owned()));
    }

    /// Waits until every replica gives `answer`. From then on it is the only right one.
    pub fn expect(&self, name: &str, answer: &str) -> Result<()> {
        let replicas = self.state().replicas.clone();
        for replica in replicas.into_iter().map(Resolver) {
            wait_until(&format!("{name} gives {answer:?}"), || Ok(replica.addresses(name)? == answer))?;
        }
        self.state().names.insert(name.to_owned(), vec![answer.to_owned()]);
        self.checked().map(drop)
    }

    /// How many answers there have been, if all were right.
    pub fn checked(&self) -> Result<usize> {
        match &*self.state() {
            State { failure: Some(failure), .. } => bail!("{failure}"),
            State { answers, .. } => Ok(*answers),
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl State {
    fn ask_next(&mut self) {
        let Some((name, right)) =
            self.names.iter().nth(self.answers / self.replicas.len().max(1) % self.names.len().max(1))
        else {
            return;
        };
        let ask = |replica: &SocketAddr| {
            let answer = Resolver(*replica).addresses(name)?;
            ensure!(right.contains(&answer), "it gave {answer:?}, not {right:?}");
            Ok(())
        };
        if let Err(error) = self.replicas.iter().try_for_each(ask) {
            self.failure.get_or_insert(format!("{name}: {error}"));
        }
        self.answers += self.replicas.len();
    }
}
