//! A cable that delays every frame. It runs in this process, because many kernels lack netem.

use std::io::Read;
use std::os::fd::AsRawFd;
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use lanyard_e2e::{Host, Lab};
use nix::sys::socket::{self, AddressFamily, SockFlag, SockProtocol, SockType, sockopt};
use socket2::Socket;

/// Frames are large, so that copying them takes little of the processor.
const MTU: usize = 60_000;
/// The receive buffer of each packet socket. It holds a whole TCP window, so that the line loses nothing.
const BUFFER_SIZE: usize = 64 << 20;

/// Gives each host an interface `line`, joins the two with this delay each way, and returns their addresses.
pub fn join(lab: &Lab, hosts: [&Host; 2], delay: Duration) -> Result<[String; 2]> {
    let middle = lab.bare_host()?;
    let first = attach(&middle, hosts[0], 1)?;
    let second = attach(&middle, hosts[1], 2)?;
    carry(first.try_clone()?, second.try_clone()?, delay);
    carry(second, first, delay);
    Ok([address(1), address(2)])
}

fn address(number: u8) -> String {
    format!("172.21.0.{number}")
}

/// Cables `host` to `middle`, and returns a packet socket on the middle's end.
fn attach(middle: &Host, host: &Host, number: u8) -> Result<Socket> {
    let port = format!("port{number}");
    let namespace = host.namespace_path();
    middle.run(&format!("ip link add {port} up mtu {MTU} type veth peer name line mtu {MTU} netns {namespace}"))?;
    // A frame that is copied must be whole, with its checksum filled in.
    host.run("ethtool --offload line tx off")?;
    host.run(&format!("ip address add {}/24 dev line", address(number)))?;
    host.run("ip link set line up")?;
    middle.enter(|| {
        let socket =
            socket::socket(AddressFamily::Packet, SockType::Raw, SockFlag::SOCK_CLOEXEC, SockProtocol::EthAll)?;
        let mut addresses = nix::ifaddrs::getifaddrs()?.filter(|each| each.interface_name == port);
        let link_address = addresses.find_map(|each| each.address?.as_link_addr().copied());
        socket::bind(socket.as_raw_fd(), &link_address.context("the port has no address")?)?;
        socket::setsockopt(&socket, sockopt::RcvBufForce, &BUFFER_SIZE)?;
        Ok(socket.into())
    })
}

/// Passes frames on after the delay, for as long as the process runs.
fn carry(mut from: Socket, to: Socket, delay: Duration) {
    let (sender, in_flight) = mpsc::channel();
    thread::spawn(move || {
        let mut frame = vec![0; 1 << 16];
        while let Ok(len) = from.read(&mut frame) {
            let _ = sender.send((Instant::now() + delay, frame[..len].to_vec()));
        }
    });
    thread::spawn(move || {
        for (due, frame) in in_flight {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            // A frame that cannot be sent is lost, as on a real line.
            let _ = to.send(&frame);
        }
    });
}
