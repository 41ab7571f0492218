//! Simulated devices. Their packets are built here from the protocol's description, not by Lanyard's encoder, so that
//! a mistake cannot cancel itself out.

use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::Result;
use hickory_proto::op::{Message, OpCode};
use hickory_proto::rr::rdata::{PTR, SRV, TXT};
use hickory_proto::rr::{Name, RData, Record};
use lanyard_crds::{PeerNode, PeerNodeSpec, labels};
use socket2::{Domain, InterfaceIndexOrAddress, Socket, Type};

use crate::{Host, wait_for, wait_until};

const GROUP: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(224, 0, 0, 251), 5353);

// The bit of each role in `Device::flags`.
pub const SOURCE: u16 = 1;
pub const RELAY: u16 = 2;
pub const SINK: u16 = 4;
pub const CONTROLLER: u16 = 8;

/// What a device announces.
#[derive(Clone, Debug)]
pub struct Device {
    pub name: Vec<u8>,
    pub port: u16,
    /// The device's roles, such as [`SOURCE`].
    pub flags: u16,
    pub site: u16,
    /// The length of the header in bytes, which is 8 or 6.
    pub header_len: usize,
    pub is_big_endian: bool,
    /// The boot nonce. A device that has one speaks version 2.
    pub nonce: Option<u32>,
    /// Version 2's optional fields, each as its type and its value.
    pub fields: Vec<(u8, Vec<u8>)>,
}

impl Device {
    /// A version 1 source on port 8000, in the specification's form.
    pub fn new(name: impl Into<Vec<u8>>) -> Self {
        let name = name.into();
        Self {
            name,
            port: 8000,
            flags: SOURCE,
            site: 0,
            header_len: 8,
            is_big_endian: false,
            nonce: None,
            fields: vec![],
        }
    }

    /// Version 1 devices named `<namespace>:0`, `<namespace>:1` and so on.
    pub fn crowd(namespace: &str, count: usize) -> Vec<Self> {
        (0..count).map(|n| Self::new(format!("{namespace}:{n}"))).collect()
    }

    /// Like [`Device::new`], for version 2. A new `nonce` stands for a restart.
    pub fn version_2(name: &str, nonce: u32) -> Self {
        Self { nonce: Some(nonce), ..Self::new(name) }
    }

    /// Adds the field with which a version 2 device says that it is leaving.
    pub fn goodbye(mut self) -> Self {
        self.fields.push((3, Vec::new()));
        self
    }

    /// The device's announcement, as a datagram.
    pub fn packet(&self) -> Vec<u8> {
        let integer = |value: usize, width: usize| {
            let little = value.to_le_bytes().into_iter().take(width);
            if self.is_big_endian { little.rev().collect::<Vec<u8>>() } else { little.collect() }
        };
        let version = if self.nonce.is_some() { 2 } else { 1 };
        let mut payload = vec![version];
        for value in [self.site, self.port, self.flags] {
            payload.extend(integer(value.into(), 2));
        }
        payload.extend(integer(self.name.len(), 1));
        payload.extend(&self.name);
        if let Some(nonce) = self.nonce {
            payload.extend(integer(nonce as usize, 4));
        }
        for (kind, value) in &self.fields {
            payload.push(*kind);
            payload.extend(integer(value.len(), 2));
            payload.extend(value);
        }
        let message_type = integer(0x0010, 2);
        let padding = vec![0; self.header_len - 6];
        [message_type, padding, integer(payload.len(), 4), payload].concat()
    }

    /// A little-endian version 2 packet, signed as sent from `source` at `unix_ms`.
    pub fn signed_packet(&self, key: &str, source: Ipv4Addr, unix_ms: u64) -> Vec<u8> {
        // The last field is the time and the signature. Zeros stand in for the signature until the rest is encoded.
        let mut signed = self.clone();
        signed.fields.push((6, [&unix_ms.to_le_bytes()[..], &[0; 32]].concat()));
        let mut packet = signed.packet();
        packet.truncate(packet.len() - 32);
        let key = ring::hmac::Key::new(ring::hmac::HMAC_SHA256, key.as_bytes());
        let signature = ring::hmac::sign(&key, &[&source.octets()[..], &packet].concat());
        packet.extend(signature.as_ref());
        packet
    }
}

/// An mDNS announcement of one instance of a type such as `_rtsp._tcp`.
pub fn mdns_packet(instance: &str, kind: &str, address: Ipv4Addr, port: u16) -> Result<Vec<u8>> {
    let kind = Name::from_ascii(format!("{kind}.local."))?;
    let host = Name::from_ascii(format!("host-{}.local.", address.to_bits()))?;
    let instance = kind.prepend_label(instance.as_bytes())?;
    let records = [
        (kind, RData::PTR(PTR(instance.clone()))),
        (instance.clone(), RData::SRV(SRV::new(0, 0, port, host.clone()))),
        (instance, RData::TXT(TXT::try_new([b"path=/live".to_vec()].into_iter())?)),
        (host, RData::A(address.into())),
    ];
    let mut message = Message::response(0, OpCode::Query);
    message.metadata.authoritative = true;
    message.add_answers(records.map(|(name, data)| Record::from_rdata(name, 120, data)));
    Ok(message.to_vec()?)
}

/// A socket on port 5353 of a host's `media` interface, joined to the group, as a device's is.
#[derive(Debug)]
pub struct DeviceSocket(UdpSocket);

impl DeviceSocket {
    /// Opens the socket inside `host`.
    pub fn open(host: &Host) -> Result<Self> {
        // The interface's address may change under a test, so a route, and not an address, selects the interface.
        host.run("ip route replace 224.0.0.0/4 dev media")?;
        host.enter(|| {
            let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
            socket.set_reuse_address(true)?;
            socket.bind(&SocketAddrV4::new(Ipv4Addr::UNSPECIFIED, GROUP.port()).into())?;
            let index = nix::net::if_::if_nametoindex("media")?;
            socket.join_multicast_v4_n(GROUP.ip(), &InterfaceIndexOrAddress::Index(index))?;
            socket.set_multicast_loop_v4(false)?;
            socket.set_read_timeout(Some(Duration::from_millis(100)))?;
            Ok(Self(socket.into()))
        })
    }

    /// Sends a datagram to the multicast group.
    pub fn send(&self, packet: &[u8]) -> Result<()> {
        self.0.send_to(packet, GROUP)?;
        Ok(())
    }

    /// Sends a datagram to one host.
    pub fn send_to(&self, packet: &[u8], to: SocketAddr) -> Result<()> {
        self.0.send_to(packet, to)?;
        Ok(())
    }

    /// Reads and discards `count` datagrams. A read that times out, after 100 ms, counts as one.
    pub fn skip(&self, count: usize) {
        for _ in 0..count {
            let _ = self.0.recv(&mut [0; 256]);
        }
    }

    /// Reads until a datagram passes `is_wanted`, and returns it with its source.
    pub fn wait_for(&self, what: &str, mut is_wanted: impl FnMut(&[u8]) -> bool) -> Result<(Vec<u8>, SocketAddr)> {
        let mut buffer = [0; 2048];
        wait_for(what, || {
            // The loop is bounded, so that a steady stream of other datagrams cannot keep the wait from giving up.
            for _ in 0..100 {
                let (len, from) = self.0.recv_from(&mut buffer)?;
                if is_wanted(&buffer[..len]) {
                    return Ok(Some((buffer[..len].to_vec(), from)));
                }
            }
            Ok(None)
        })
    }
}

/// Devices that announce from one host, at once and then at each interval. Dropping them silences them.
#[derive(Debug)]
pub struct Announcing {
    /// The sending thread, and the channel whose closing stops it.
    running: Option<(mpsc::Sender<()>, JoinHandle<()>)>,
    rounds: Arc<AtomicU64>,
}

impl Announcing {
    /// Announces every second, which suits `--peer-timeout 4s`.
    pub fn start(host: &Host, devices: &[Device]) -> Result<Self> {
        Self::every(Duration::from_secs(1), host, devices)
    }

    /// Announces all the devices together, once in each interval.
    pub fn every(interval: Duration, host: &Host, devices: &[Device]) -> Result<Self> {
        Self::packets(interval, host, devices.iter().map(Device::packet).collect())
    }

    /// Sends all the packets together, once in each interval.
    pub fn packets(interval: Duration, host: &Host, packets: Vec<Vec<u8>>) -> Result<Self> {
        Self::in_turns(interval, host, vec![packets])
    }

    /// Spreads the devices evenly over the interval.
    pub fn spread(interval: Duration, host: &Host, devices: &[Device]) -> Result<Self> {
        Self::in_turns(interval, host, devices.iter().map(|device| vec![device.packet()]).collect())
    }

    /// Sends each turn's packets together, and spreads the turns over the interval.
    pub fn in_turns(interval: Duration, host: &Host, turns: Vec<Vec<Vec<u8>>>) -> Result<Self> {
        let socket = DeviceSocket::open(host)?;
        let gap = interval / u32::try_from(turns.len())?;
        let (stop, stopped) = mpsc::channel();
        let rounds = Arc::new(AtomicU64::new(0));
        let thread_rounds = rounds.clone();
        let thread = thread::spawn(move || {
            for (n, packets) in turns.iter().enumerate().cycle() {
                for packet in packets {
                    // A send fails while a test has the interface down, as a real device's would.
                    let _ = socket.send(packet);
                }
                if n + 1 == turns.len() {
                    thread_rounds.fetch_add(1, Ordering::Relaxed);
                }
                if stopped.recv_timeout(gap) != Err(RecvTimeoutError::Timeout) {
                    return;
                }
            }
        });
        Ok(Self { running: Some((stop, thread)), rounds })
    }

    /// How many times they have announced.
    pub fn rounds(&self) -> u64 {
        self.rounds.load(Ordering::Relaxed)
    }

    /// Waits for the end of the current round, and then for `count` whole rounds.
    pub fn wait_for_rounds(&self, count: u64) -> Result<()> {
        let end = self.rounds() + count;
        wait_until("the devices have announced again", || Ok(self.rounds() > end))
    }
}

impl Drop for Announcing {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.running.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}

/// The hand-written PeerNode of `cam:<n>`. Higher numbers have higher addresses.
pub fn static_camera(n: usize) -> PeerNode {
    let mut spec = PeerNodeSpec::new(format!("cam:{n}"));
    spec.addresses = vec![Ipv4Addr::from_bits(0xac10_0001 + n as u32).into()];
    let mut object = PeerNode::new(&format!("cam-{n}"), spec);
    object.metadata.labels = Some(labels::for_peer(&object.spec, "local"));
    object
}
