//! Asks the kernel whether the other side of a TCP connection still answers. See sock_diag(7).
//!
//! The kernel sends no keepalive while it has data to send, and goes on trying for a quarter of an hour. Its
//! `TCP_USER_TIMEOUT` would shorten that, but would also cut off a reader that has only paused.

use std::io::{self, Read};
use std::net::{SocketAddr, SocketAddrV4};

use nix::libc::{AF_INET, AF_NETLINK, IPPROTO_TCP, NETLINK_SOCK_DIAG, NLM_F_REQUEST};
use socket2::{Socket, Type};
use tokio::net::TcpStream;

/// The type of the request and of its answer.
const SOCK_DIAG_BY_FAMILY: u16 = 20;
/// The length of a `nlmsghdr` and an `inet_diag_req_v2` together.
const REQUEST_LEN: u32 = 72;
/// Where the answer has `nlmsg_type`.
const TYPE_OFFSET: usize = 4;
/// Where the answer has `idiag_retrans`.
const RETRANS_OFFSET: usize = 19;

/// How many retransmissions or probes in a row have had no answer.
pub fn unanswered_tries(tcp: &TcpStream) -> io::Result<u8> {
    let (SocketAddr::V4(local), SocketAddr::V4(remote)) = (tcp.local_addr()?, tcp.peer_addr()?) else {
        return Err(io::ErrorKind::Unsupported.into());
    };
    let mut kernel = Socket::new(AF_NETLINK.into(), Type::DGRAM.nonblocking(), Some(NETLINK_SOCK_DIAG.into()))?;
    kernel.send(&request(local, remote))?;
    // The answer is there when `send` returns. Only its start is read.
    let mut answer = [0; RETRANS_OFFSET + 1];
    kernel.read_exact(&mut answer)?;
    if !answer[TYPE_OFFSET..].starts_with(&SOCK_DIAG_BY_FAMILY.to_ne_bytes()) {
        return Err(io::ErrorKind::NotFound.into());
    }
    Ok(answer[RETRANS_OFFSET])
}

fn request(local: SocketAddrV4, remote: SocketAddrV4) -> Vec<u8> {
    let mut request = Vec::new();
    request.extend(REQUEST_LEN.to_ne_bytes());
    request.extend(SOCK_DIAG_BY_FAMILY.to_ne_bytes());
    request.extend((NLM_F_REQUEST as u16).to_ne_bytes());
    // No sequence number, and no port id.
    request.extend([0; 8]);
    // No extensions, and any state.
    request.extend([AF_INET as u8, IPPROTO_TCP as u8, 0, 0]);
    request.extend([0xff; 4]);
    request.extend(local.port().to_be_bytes());
    request.extend(remote.port().to_be_bytes());
    for address in [local.ip(), remote.ip()] {
        request.extend(address.octets());
        request.extend([0; 12]);
    }
    // Any interface, and any cookie.
    request.extend([0; 4]);
    request.extend([0xff; 8]);
    request
}

#[cfg(test)]
mod tests {
    use tokio::net::TcpListener;

    use super::*;

    #[tokio::test]
    async fn the_kernel_finds_a_healthy_connection() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let tcp = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        assert_eq!(unanswered_tries(&tcp).unwrap(), 0);
    }
}
