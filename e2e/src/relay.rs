//! A TCP relay that delays what the server sends, and shows how much of it is on its way at once.
//!
//! It takes data as fast as it comes. Only the windows of the programs at its ends limit what it holds.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;

use crate::Host;

/// A relay for one connection.
#[derive(Debug, Default)]
pub struct DelayingRelay {
    in_flight: AtomicUsize,
    peak: AtomicUsize,
}

impl DelayingRelay {
    /// Listens on `port` of `host`, and joins its first client to `server`.
    pub fn start(host: &Host, port: u16, server: SocketAddr, delay: Duration) -> Result<Arc<Self>> {
        let relay = Arc::new(Self::default());
        let listener = host.listen(port)?;
        let shared = relay.clone();
        // A thread starts in the network namespace of the thread that starts it.
        host.enter(|| {
            Ok(thread::spawn(move || shared.join(listener.accept()?.0, TcpStream::connect(server)?, delay)))
        })?;
        Ok(relay)
    }

    /// The most bytes that were on their way at once, since the last call.
    pub fn take_peak(&self) -> usize {
        self.peak.swap(0, Ordering::Relaxed)
    }

    fn join(&self, client: TcpStream, server: TcpStream, delay: Duration) -> io::Result<()> {
        client.set_nodelay(true)?;
        server.set_nodelay(true)?;
        let (sender, chunks) = mpsc::channel();
        thread::scope(|scope| {
            scope.spawn(|| io::copy(&mut &client, &mut &server));
            scope.spawn(|| self.take(&server, sender, delay));
            for (due, chunk) in chunks {
                thread::sleep(due.saturating_duration_since(Instant::now()));
                self.in_flight.fetch_sub(chunk.len(), Ordering::Relaxed);
                (&client).write_all(&chunk)?;
            }
            Ok(())
        })
    }

    fn take(&self, mut server: &TcpStream, chunks: mpsc::Sender<(Instant, Vec<u8>)>, delay: Duration) {
        let mut buffer = vec![0; 1 << 16];
        while let Ok(len @ 1..) = server.read(&mut buffer) {
            let in_flight = self.in_flight.fetch_add(len, Ordering::Relaxed) + len;
            self.peak.fetch_max(in_flight, Ordering::Relaxed);
            if chunks.send((Instant::now() + delay, buffer[..len].to_vec())).is_err() {
                return;
            }
        }
    }
}
