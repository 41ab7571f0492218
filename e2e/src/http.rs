//! A plain HTTP/1.1 connection, which sends exactly what it is given and costs a benchmark little.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::wait::WAIT_TIMEOUT;

/// A connection that stays open between requests.
pub struct Connection {
    address: String,
    stream: BufReader<TcpStream>,
}

/// A response that has been read to its end.
#[derive(Debug)]
pub struct Response {
    pub status: u16,
    head: String,
    pub body: String,
}

impl Connection {
    /// Connects to `address`, which is `host:port`.
    pub fn open(address: &str) -> Result<Self> {
        let stream = TcpStream::connect(address).with_context(|| format!("cannot connect to {address}"))?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(WAIT_TIMEOUT))?;
        Ok(Self { address: address.to_owned(), stream: BufReader::new(stream) })
    }

    /// The bytes of a request with a JSON body, for [`Connection::exchange`]. `address` goes in the `Host` header.
    pub fn encode(address: &str, method: &str, path: &str, body: &str) -> Vec<u8> {
        let head = format!("Host: {address}\r\nContent-Type: application/json\r\nContent-Length: {}", body.len());
        format!("{method} {path} HTTP/1.1\r\n{head}\r\n\r\n{body}").into()
    }

    /// Sends a GET request, and reads the response.
    pub fn get(&mut self, path: &str) -> Result<Response> {
        self.request("GET", path, "")
    }

    /// Sends a request with a JSON body, and reads the response.
    pub fn request(&mut self, method: &str, path: &str, body: &str) -> Result<Response> {
        self.exchange(&Self::encode(&self.address, method, path, body))
    }

    /// Sends these exact bytes, and reads the response, which must state its length if it has a body.
    pub fn exchange(&mut self, request: &[u8]) -> Result<Response> {
        self.stream.get_mut().write_all(request)?;
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            ensure!(self.stream.read_line(&mut head)? > 0, "the server closed the connection");
        }
        let status = head.split(' ').nth(1).and_then(|status| status.parse().ok()).context("it is not HTTP")?;
        let mut response = Response { status, head, body: String::new() };
        let length = response.header("content-length").map_or(Ok(0), str::parse)?;
        (&mut self.stream).take(length).read_to_string(&mut response.body)?;
        Ok(response)
    }
}

impl Response {
    /// The value of the first header with this name, in any case.
    pub fn header(&self, name: &str) -> Option<&str> {
        let mut headers = self.head.lines().filter_map(|line| line.split_once(':'));
        headers.find(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| value.trim())
    }

    /// Parses the body.
    pub fn json(&self) -> Result<Value> {
        serde_json::from_str(&self.body).with_context(|| format!("{} {:?} is not JSON", self.status, self.body))
    }
}
