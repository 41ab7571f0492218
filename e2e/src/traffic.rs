//! Load for a site link: a device that echoes, sends or receives as each client asks, and those clients.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread;
use std::time::Duration;

use anyhow::{Result, ensure};
use nix::sys::socket::MsgFlags;
use socket2::SockRef;

use crate::Host;

// A client's first byte says what it wants.
const ECHO: u8 = b'e';
const DOWNLOAD: u8 = b'd';
const UPLOAD: u8 = b'u';
/// A client sends this to end a download, and it is the download's last byte. All the others are zero.
const STOP: u8 = b'!';

const BLOCK_SIZE: usize = 64 * 1024;

/// The device's side of a connection, for [`Host::serve`].
pub fn serve(mut stream: TcpStream) -> io::Result<()> {
    let mut request = [0];
    stream.read_exact(&mut request)?;
    match request[0] {
        ECHO => io::copy(&mut &stream, &mut &stream)?,
        DOWNLOAD => {
            send_until_stopped(&mut stream)?;
            io::copy(&mut stream, &mut io::sink())?
        }
        _ => io::copy(&mut stream, &mut io::sink())?,
    };
    Ok(())
}

fn send_until_stopped(stream: &mut TcpStream) -> io::Result<()> {
    let block = vec![0; BLOCK_SIZE];
    let mut byte = [std::mem::MaybeUninit::uninit()];
    loop {
        match SockRef::from(&*stream).recv_with_flags(&mut byte, MsgFlags::MSG_DONTWAIT.bits()) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => stream.write_all(&block)?,
            _ => return stream.write_all(&[STOP]),
        }
    }
}

/// Opens a connection for [`ping`], and checks that it works.
pub fn open_echo(host: &Host, address: SocketAddr) -> Result<TcpStream> {
    let mut stream = host.connect(address)?;
    stream.write_all(&[ECHO])?;
    ping(&mut stream)?;
    Ok(stream)
}

/// Sends 64 bytes, and waits until they have come back.
pub fn ping(stream: &mut TcpStream) -> Result<()> {
    let message = [7; 64];
    let mut reply = [0; 64];
    stream.write_all(&message)?;
    stream.read_exact(&mut reply)?;
    ensure!(reply == message, "the echo differs");
    Ok(())
}

/// Asks the device to send without end.
pub fn start_download(stream: &mut TcpStream) -> io::Result<()> {
    stream.write_all(&[DOWNLOAD])
}

/// Asks the device to stop, and reads what is still on its way. The connection stays open.
pub fn finish_download(stream: &mut TcpStream) -> Result<()> {
    stream.write_all(&[STOP])?;
    let mut buffer = vec![0; BLOCK_SIZE];
    loop {
        let len = stream.read(&mut buffer)?;
        ensure!(len > 0, "the download was cut off");
        if buffer[len - 1] == STOP {
            return Ok(());
        }
    }
}

/// Writes until the connection has taken nothing for a while, which shows that every buffer on its way is full.
pub fn fill(stream: &mut TcpStream) -> Result<()> {
    stream.set_write_timeout(Some(Duration::from_millis(500)))?;
    let block = vec![0; BLOCK_SIZE];
    loop {
        match stream.write_all(&block) {
            Ok(()) => {}
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(()),
            Err(error) => return Err(error.into()),
        }
    }
}

/// Closes a connection with a reset.
pub fn reset(stream: TcpStream) -> io::Result<()> {
    SockRef::from(&stream).set_linger(Some(Duration::ZERO))
}

/// Connections that move data as fast as they can. Dropping them resets them.
pub struct Bulk {
    streams: Vec<(TcpStream, Arc<AtomicU64>)>,
}

impl Bulk {
    /// Starts `count` connections on which the device sends.
    pub fn download(host: &Host, address: SocketAddr, count: usize) -> Result<Self> {
        Self::start(host, address, count, DOWNLOAD)
    }

    /// Starts `count` connections on which the client sends.
    pub fn upload(host: &Host, address: SocketAddr, count: usize) -> Result<Self> {
        Self::start(host, address, count, UPLOAD)
    }

    fn start(host: &Host, address: SocketAddr, count: usize, request: u8) -> Result<Self> {
        let mut streams = Vec::new();
        for _ in 0..count {
            let mut stream = host.connect(address)?;
            stream.write_all(&[request])?;
            let counter = Arc::new(AtomicU64::new(0));
            streams.push((stream.try_clone()?, counter.clone()));
            thread::spawn(move || {
                let mut block = vec![0; BLOCK_SIZE];
                let mut step = || if request == DOWNLOAD { stream.read(&mut block) } else { stream.write(&block) };
                while let Ok(len @ 1..) = step() {
                    counter.fetch_add(len as u64, Ordering::Relaxed);
                }
            });
        }
        Ok(Self { streams })
    }

    /// The bytes that each client has read, or written, so far.
    pub fn counts(&self) -> Vec<u64> {
        self.streams.iter().map(|(_, counter)| counter.load(Ordering::Relaxed)).collect()
    }

    /// The sum of [`Bulk::counts`].
    pub fn total(&self) -> u64 {
        self.counts().iter().sum()
    }
}

impl Drop for Bulk {
    fn drop(&mut self) {
        for (stream, _) in self.streams.drain(..) {
            // The shutdown ends the stream's thread, which holds the other handle to the socket.
            let _ = stream.shutdown(Shutdown::Both);
            let _ = reset(stream);
        }
    }
}
