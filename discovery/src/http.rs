//! Reads the HTTP responses of devices.
//!
//! A strict client refuses some that real cameras send: junk before the status line, and a body that is shorter than
//! its `Content-Length`.

use std::borrow::Cow;

use httparse::{ParserConfig, Status};

/// The most bytes in a response.
pub const MAX_RESPONSE: usize = 1 << 20;
const MAX_HEADERS: usize = 64;
/// The status line must start within this many bytes.
const MAX_JUNK: usize = 1024;

/// A response, as far as it has arrived.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Response {
    status: u16,
    headers: Vec<(String, String)>,
    body: Vec<u8>,
    is_complete: bool,
}

impl Response {
    /// Reads the bytes that have arrived. It is `None` until they hold a whole head.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let start = bytes.windows(7).take(MAX_JUNK).position(|window| window == b"HTTP/1.")?;
        let bytes = &bytes[start..];
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut head = httparse::Response::new(&mut headers);
        let mut config = ParserConfig::default();
        config.allow_spaces_after_header_name_in_responses(true).ignore_invalid_headers_in_responses(true);
        config.allow_multiple_spaces_in_response_status_delimiters(true);
        let Ok(Status::Complete(head_len)) = config.parse_response(&mut head, bytes) else { return None };

        let text = |value| Cow::into_owned(String::from_utf8_lossy(value));
        let headers = head.headers.iter().map(|header| (header.name.to_owned(), text(header.value))).collect();
        let mut response = Self { status: head.code?, headers, body: Vec::new(), is_complete: false };
        response.take_body(&bytes[head_len..]);
        Some(response)
    }

    /// Its status code.
    pub fn status(&self) -> u16 {
        self.status
    }

    /// The value of each header that has this name.
    pub fn headers<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a str> {
        self.headers.iter().filter(move |(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| value.trim())
    }

    /// As much of the body as has arrived.
    pub fn body(&self) -> &[u8] {
        &self.body
    }

    /// Whether all has arrived that the head promises. Without a length, only the connection's end says so.
    pub fn is_complete(&self) -> bool {
        self.is_complete
    }

    fn take_body(&mut self, bytes: &[u8]) {
        if self.headers("transfer-encoding").any(|value| value.eq_ignore_ascii_case("chunked")) {
            return self.take_chunks(bytes);
        }
        let length: Option<usize> = self.headers("content-length").next().and_then(|value| value.parse().ok());
        self.is_complete = length.is_some_and(|length| bytes.len() >= length);
        self.body = bytes.to_vec();
    }

    fn take_chunks(&mut self, mut bytes: &[u8]) {
        while let Ok(Status::Complete((start, size))) = httparse::parse_chunk_size(bytes) {
            if size == 0 {
                self.is_complete = true;
                return;
            }
            let rest = &bytes[start..];
            let (chunk, rest) = rest.split_at(rest.len().min(size.try_into().unwrap_or(usize::MAX)));
            self.body.extend(chunk);
            bytes = rest.trim_ascii_start();
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn junk_before_the_status_and_a_short_body_are_tolerated() {
        let response = Response::parse(b"\r\n\0ok HTTP/1.1 200 OK\nContent-Length : 99\nbroken\n\n<a/>").unwrap();
        assert_eq!((response.status(), response.body(), response.is_complete()), (200, &b"<a/>"[..], false));
        assert_eq!(Response::parse(b"HTTP/1.1 200 OK\r\nContent-Le"), None);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(18), ..ProptestConfig::default() })]

        #[test]
        fn a_chunked_body_reads_back_and_is_complete_only_at_its_end(
            chunks in prop::collection::vec(prop::collection::vec(any::<u8>(), 1..40), 0..5),
        ) {
            let mut bytes = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n".to_vec();
            for chunk in &chunks {
                bytes.extend([format!("{:x}\r\n", chunk.len()).as_bytes(), chunk, b"\r\n"].concat());
            }
            prop_assert!(!Response::parse(&bytes).unwrap().is_complete());
            bytes.extend(b"0\r\n\r\n");
            let response = Response::parse(&bytes).unwrap();
            prop_assert_eq!((response.body(), response.is_complete()), (&chunks.concat()[..], true));
        }
    }
}
