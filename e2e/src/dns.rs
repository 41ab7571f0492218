//! DNS clients: `dig`, and a quicker one that asks without pause.

use std::net::{SocketAddr, UdpSocket};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use hickory_proto::op::{Message, Query};
use hickory_proto::rr::{Name, RecordType};

use crate::process::run;
use crate::wait_until;

/// A client of the DNS server at this address.
#[derive(Clone, Copy, Debug)]
pub struct Resolver(pub SocketAddr);

impl Resolver {
    /// What `dig` prints for `question`, which may include flags.
    pub fn dig(&self, question: &str) -> Result<String> {
        run(&format!("dig -r @{} -p {} {question}", self.0.ip(), self.0.port()))
    }

    /// The answers' data, sorted and joined by commas.
    pub fn short(&self, question: &str) -> Result<String> {
        let text = self.dig(&format!("+short {question}"))?;
        let mut lines: Vec<&str> = text.lines().collect();
        lines.sort();
        Ok(lines.join(", "))
    }

    /// Waits until [`Resolver::short`] gives `expected`.
    pub fn wait_for(&self, question: &str, expected: &str) -> Result<()> {
        wait_until(&format!("{question} gives {expected:?}"), || {
            let answer = self.short(question)?;
            ensure!(answer == expected, "it gives {answer:?}");
            Ok(true)
        })
    }

    /// Waits until the server answers NXDOMAIN for `name`.
    pub fn wait_for_absence(&self, name: &str) -> Result<()> {
        wait_until(&format!("{name} is out of DNS"), || Ok(self.dig(name)?.contains("status: NXDOMAIN")))
    }

    /// Asks for `name` fifty times a second, until [`DnsCheck::end`]. Each answer must be `address`.
    pub fn start_check(self, name: &str, address: &str) -> Result<DnsCheck> {
        let name = Name::from_ascii(format!("{name}."))?;
        let address = address.to_owned();
        let (stop, stopped) = mpsc::channel();
        let thread = thread::spawn(move || {
            loop {
                let is_last = stopped.recv_timeout(Duration::from_millis(20)) != Err(RecvTimeoutError::Timeout);
                let response = self.ask(&name).or_else(|_| self.ask(&name)).context("no response, twice")?;
                let answers: Vec<String> = response.answers.iter().map(|record| record.data.to_string()).collect();
                ensure!(answers == [address.as_str()], "{name} gave {} {answers:?}", response.metadata.response_code);
                if is_last {
                    return Ok(());
                }
            }
        });
        Ok(DnsCheck { stop, thread })
    }

    /// A name's IPv4 addresses, joined by commas.
    pub fn addresses(&self, name: &str) -> Result<String> {
        let response = self.ask(&Name::from_ascii(format!("{name}."))?)?;
        Ok(response.answers.iter().map(|record| record.data.to_string()).collect::<Vec<_>>().join(", "))
    }

    fn ask(&self, name: &Name) -> Result<Message> {
        let socket = UdpSocket::bind("0.0.0.0:0")?;
        socket.set_read_timeout(Some(Duration::from_secs(5)))?;
        let mut query = Message::query();
        query.add_query(Query::query(name.clone(), RecordType::A));
        socket.send_to(&query.to_vec()?, self.0)?;
        let mut buffer = [0; 512];
        let len = socket.recv(&mut buffer)?;
        Ok(Message::from_vec(&buffer[..len])?)
    }
}

/// A background thread that keeps checking the answer for one name. [`Resolver::start_check`] starts it.
#[must_use = "only `end` reports a wrong answer"]
pub struct DnsCheck {
    stop: mpsc::Sender<()>,
    thread: JoinHandle<Result<()>>,
}

impl DnsCheck {
    /// Asks once more, and fails if any answer was wrong.
    pub fn end(self) -> Result<()> {
        drop(self.stop);
        self.thread.join().map_err(|_| anyhow!("the DNS client panicked"))?
    }
}
