//! Whether the pod's program is listening.
//!
//! It reads the kernel's socket table instead of connecting, because a media program may take any connection for
//! its one client.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

const POLL_INTERVAL: Duration = Duration::from_millis(500);
/// The state of a listening socket, as the kernel's table writes it.
const TCP_LISTEN: &str = "0A";

/// The addresses that a port is listening on.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Listeners(Vec<IpAddr>);

impl Listeners {
    /// Whether a peer that connects to `address` would reach one of them.
    pub fn accept_at(&self, address: Ipv4Addr) -> bool {
        self.0.iter().any(|listener| listener.is_unspecified() || *listener == address)
    }

    fn read(port: u16) -> Self {
        let tables = ["/proc/net/tcp", "/proc/net/tcp6"].into_iter().filter_map(|path| File::open(path).ok());
        // The kernel lists listening sockets first, so a busy host's connections are never read.
        let rows = |table| BufReader::new(table).lines().skip(1).map_while(|row| listener(&row.ok()?));
        let on_port = tables.flat_map(rows).filter(|&(_, listening_port)| listening_port == port);
        Self(on_port.map(|(address, _)| address).collect())
    }
}

/// Reads the address and the port from a row such as `0: 0100007F:1F40 00000000:0000 0A ...`, if it is a listening
/// socket's. Addresses are 32-bit words in the host's byte order.
pub fn listener(row: &str) -> Option<(IpAddr, u16)> {
    let mut fields = row.split_whitespace();
    let (address, port) = fields.nth(1)?.split_once(':')?;
    let state = fields.nth(1)?;
    if state != TCP_LISTEN {
        return None;
    }
    let word = |start| u32::from_str_radix(address.get(start..start + 8)?, 16).ok().map(u32::to_ne_bytes);
    let words: Vec<[u8; 4]> = (0..address.len()).step_by(8).map(word).collect::<Option<_>>()?;
    let bytes = words.concat();
    let address = match <[u8; 4]>::try_from(&bytes[..]) {
        Ok(v4) => IpAddr::from(v4),
        Err(_) => IpAddr::from(<[u8; 16]>::try_from(bytes).ok()?).to_canonical(),
    };
    Some((address, u16::from_str_radix(port, 16).ok()?))
}

/// Listeners that accept at every address and never change, for a node that has no port to wait for.
pub fn everywhere() -> watch::Receiver<Listeners> {
    let (_, receiver) = watch::channel(Listeners(vec![Ipv4Addr::UNSPECIFIED.into()]));
    receiver
}

/// Follows the listeners of `port`. Once `leave` is cancelled, it reports none for good.
pub fn follow(port: u16, leave: CancellationToken) -> watch::Receiver<Listeners> {
    let (sender, receiver) = watch::channel(Listeners::read(port));
    report(port, &receiver.borrow());
    tokio::spawn(async move {
        while tokio::time::timeout(POLL_INTERVAL, leave.cancelled()).await.is_err() {
            let listeners = Listeners::read(port);
            if *sender.borrow() != listeners {
                report(port, &listeners);
                sender.send_replace(listeners);
            }
        }
        tracing::info!(port, "asked to leave, so the program is no longer announced");
        sender.send_replace(Listeners::default());
        sender.closed().await;
    });
    receiver
}

fn report(port: u16, Listeners(addresses): &Listeners) {
    if addresses.is_empty() {
        tracing::info!(port, "the program is not listening, so it is not announced");
    } else if addresses.iter().all(IpAddr::is_loopback) {
        tracing::warn!(port, "the program listens on loopback only, so it is not announced to other hosts");
    } else {
        tracing::info!(port, "the program is listening");
    }
}

#[cfg(test)]
mod tests {
    use std::net::TcpListener;

    use super::*;

    #[test]
    fn a_port_is_reachable_where_it_is_bound_and_until_it_closes() {
        for (bind, from_lan) in [("0.0.0.0:0", true), ("127.0.0.1:0", false), ("[::ffff:127.0.0.1]:0", false)] {
            let socket = TcpListener::bind(bind).unwrap();
            let port = socket.local_addr().unwrap().port();
            let listeners = Listeners::read(port);
            assert!(listeners.accept_at(Ipv4Addr::LOCALHOST), "{bind}");
            assert_eq!(listeners.accept_at(Ipv4Addr::new(192, 0, 2, 1)), from_lan, "{bind}");
            drop(socket);
            assert_eq!(Listeners::read(port), Listeners::default());
        }
    }
}
