//! The announce protocol's driver: it joins one network's engine to sockets and to the clock.

mod sockets;

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use ipnet::Ipv4Net;
use lanyard_discovery::Now;
use lanyard_discovery::announce::{Announcement, Config, Dropped, Engine, PROTOCOL, Via};
use lanyard_gateway::Bridge;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::attachment::{self, Attachment, MAX_BATCH};
use crate::interfaces::Link;
use crate::listening::Listeners;
use crate::networks::Outputs;
use sockets::Sockets;

/// Holds the largest mDNS message, so that one can be told from an oversized announcement.
const BUFFER: usize = 9000;
/// Time for the last goodbye to loop back into this sidecar's own table.
const LINGER: Duration = Duration::from_millis(100);

#[derive(Clone, Debug)]
pub struct Settings {
    pub engine: Config,
    pub program: Option<Program>,
    /// A gateway's: it is told of every peer, and says which remote ones to announce.
    pub bridge: Option<Arc<Bridge>>,
}

/// What to announce, and where it is listening.
#[derive(Clone, Debug)]
pub struct Program {
    pub announcement: Announcement,
    pub listeners: watch::Receiver<Listeners>,
}

pub struct Driver {
    engine: Engine,
    subnet: Ipv4Net,
    program: Option<Program>,
    bridge: Option<Arc<Bridge>>,
    is_announced: bool,
    attachment: Option<Attachment<Sockets>>,
    outputs: Outputs,
    buffer: Vec<u8>,
}

fn now() -> Now {
    Now::new(Instant::now(), SystemTime::now())
}

impl Driver {
    pub fn new(settings: Settings, address: Ipv4Net, outputs: Outputs) -> Self {
        Self {
            engine: Engine::new(settings.engine, address, fastrand::u64(..)),
            subnet: address.trunc(),
            program: settings.program,
            bridge: settings.bridge,
            is_announced: false,
            attachment: None,
            outputs,
            buffer: vec![0; BUFFER],
        }
    }

    pub async fn run(mut self, mut links: watch::Receiver<Option<Link>>, stop: CancellationToken) {
        links.mark_changed();
        let imports = self.bridge.as_ref().map(|bridge| bridge.follow_imports());
        let mut reviews = attachment::reviews();
        loop {
            let mut listeners = self.program.as_ref().map(|program| program.listeners.clone());
            let listeners_changed = async {
                match &mut listeners {
                    Some(listeners) => listeners.changed().await.is_ok(),
                    None => false,
                }
            };
            tokio::select! {
                biased;
                () = stop.cancelled() => break,
                Ok(()) = links.changed() => self.move_to(links.borrow_and_update().clone()),
                true = listeners_changed => self.follow_program(),
                Some(changes) = async { Some(imports.as_ref()?.take().await) } => {
                    for (id, news) in changes {
                        match news {
                            Some(announcement) => self.engine.relay(now(), Arc::unwrap_or_clone(announcement)),
                            None => self.engine.stop_relaying(now(), &id),
                        }
                    }
                }
                _ = reviews.tick() => self.review(),
                () = self.has_work() => {}
            }
            self.work().await;
        }

        if self.engine.is_speaking() {
            self.engine.withdraw(now());
            self.engine.stop_relaying_all(now());
            let end = Instant::now() + LINGER;
            while Instant::now() < end || self.engine.is_speaking() {
                self.work().await;
                let _ = tokio::time::timeout(LINGER / 4, self.has_work()).await;
            }
        }
    }

    fn move_to(&mut self, link: Option<Link>) {
        self.attachment = None;
        if let Some(bridge) = &self.bridge {
            bridge.set_address(self.subnet, link.as_ref().map(|link| link.address.addr()));
        }
        self.attachment = link.map(|link| Attachment::new(&self.outputs, PROTOCOL, link));
        self.review();
    }

    fn review(&mut self) {
        let Some(attachment) = &mut self.attachment else { return };
        if !attachment.review(Sockets::open) {
            return;
        }
        let was_announced = self.is_announced;
        self.engine.set_address(attachment.link.address.addr());
        self.follow_program();
        // A new boot draws replies by itself.
        if was_announced || !self.is_announced {
            self.engine.solicit(now());
        }
    }

    /// Announces the program while it can be reached at this link's address.
    fn follow_program(&mut self) {
        let Some(program) = &mut self.program else { return };
        let listeners = program.listeners.borrow_and_update();
        let Some(Attachment { link, sockets: Some(_), .. }) = &self.attachment else { return };
        let is_reachable = listeners.accept_at(link.address.addr());
        match (std::mem::replace(&mut self.is_announced, is_reachable), is_reachable) {
            (false, true) => self.engine.announce(now(), program.announcement.clone()),
            (true, false) => self.engine.withdraw(now()),
            _ => {}
        }
    }

    async fn has_work(&self) {
        let sockets = self.attachment.as_ref().and_then(|attachment| attachment.sockets.as_ref());
        attachment::work_arrives(sockets.map(Sockets::readable), self.engine.deadline()).await;
    }

    async fn work(&mut self) {
        for _ in 0..MAX_BATCH {
            if !self.receive() {
                break;
            }
            self.flush();
            tokio::task::coop::consume_budget().await;
        }
        self.engine.handle_timeout(now());
        self.flush();
    }

    /// Handles one datagram, and says whether there was one.
    fn receive(&mut self) -> bool {
        let Some(Attachment { link, reception, sockets: Some(sockets), .. }) = &mut self.attachment else {
            return false;
        };
        let Some((bytes, from, via)) = sockets.receive(&mut self.buffer) else { return false };
        if via == Via::Multicast && !link.owns(*from.ip()) {
            return true;
        }
        let now = now();
        reception.received(now.instant, from.into(), via == Via::Multicast);
        match self.engine.handle_datagram(now, from, via, bytes) {
            Ok(()) => {}
            Err(reason @ Dropped::Mdns) => reception.dropped(reason.label()),
            Err(reason) => reception.refused(now.instant, from.into(), reason.label(), reason),
        }
        true
    }

    fn flush(&mut self) {
        while let Some(transmit) = self.engine.poll_transmit() {
            if let Some(Attachment { reception, sockets: Some(sockets), .. }) = &mut self.attachment {
                reception.sent(Instant::now(), sockets.send(&transmit));
            }
        }
        while let Some(event) = self.engine.poll_event() {
            if let Some(bridge) = &self.bridge {
                bridge.heard(self.subnet, event.id(), self.engine.source(event.id()));
            }
            self.outputs.table.publish(self.subnet, PROTOCOL, event);
        }
    }
}
