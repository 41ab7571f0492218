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
    /// The operator replicas that a Service would have as its endpoints.
    replicas: Vec<SocketAddr>,
    /// Each name's right answers. The right answer for a dead peer is the empty string.
    names: BTreeMap<String, Vec<String>>,
    /// How many answers have been checked.
    answers: usize,
    /// The first wrong or missing answer.
    failure: Option<String>,
}

/// A handle on the thread that asks. The thread ends when the handle is dropped.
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

    /// Accepts one more answer as right, for a name that is about to change.
    pub fn allow(&self, name: &str, answer: &str) {
        if let Some(answers) = self.state().names.get_mut(name) {
            answers.push(answer.to_owned());
        }
    }

    /// Waits until every replica gives `answer`. From then on it is the only right one.
    pub fn expect(&self, name: &str, answer: &str) -> Result<()> {
        let replicas = self.state().replicas.clone();
        for replica in replicas.into_iter().map(Resolver) {
            wait_until(&format!("{name} gives {answer:?}"), || Ok(replica.addresses(name)? == answer))?;
        }
        self.state().names.insert(name.to_owned(), vec![answer.to_owned()]);
        self.checked()?;
        Ok(())
    }

    /// How many answers there have been, if all were right.
    pub fn checked(&self) -> Result<usize> {
        let state = self.state();
        if let Some(failure) = &state.failure {
            bail!("{failure}");
        }
        Ok(state.answers)
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl State {
    /// Asks every replica for the next name.
    fn ask_next(&mut self) {
        let names_asked = self.answers / self.replicas.len().max(1);
        let next = names_asked % self.names.len().max(1);
        let Some((name, right)) = self.names.iter().nth(next) else { return };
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
