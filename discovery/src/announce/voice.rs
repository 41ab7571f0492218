//! Turns announcements into the datagrams that an engine sends.

use std::collections::VecDeque;
use std::net::{Ipv4Addr, SocketAddrV4};

use super::signature::Stamps;
use super::wire::{self, Form};
use super::{Announcement, Key, Transmit};
use crate::Now;

#[derive(Debug)]
pub(super) struct Voice {
    pub address: Ipv4Addr,
    key: Option<Key>,
    stamps: Stamps,
    outbox: VecDeque<Transmit>,
}

impl Voice {
    pub fn new(address: Ipv4Addr, key: Option<Key>) -> Self {
        Self { address, key, stamps: Stamps::default(), outbox: VecDeque::new() }
    }

    pub fn say(&mut self, now: Now, to: SocketAddrV4, form: Form, announcement: &Announcement) {
        let unix_ms = self.stamps.next(now.unix_ms);
        self.say_at(unix_ms, to, form, announcement);
    }

    /// For a node that keeps timestamps of its own.
    pub fn say_at(&mut self, unix_ms: u64, to: SocketAddrV4, form: Form, announcement: &Announcement) {
        let bytes = match &self.key {
            Some(key) => wire::encode_signed(announcement, form, key, self.address, unix_ms),
            None => wire::encode(announcement, form),
        };
        self.outbox.push_back(Transmit { to, bytes });
    }

    /// Version 1 cannot be signed, so with a key this says nothing.
    pub fn say_in_version_1(&mut self, to: SocketAddrV4, form: Form, announcement: &Announcement) {
        if self.key.is_none() {
            let plain = Announcement { extension: None, name: announcement.name.clone(), ..*announcement };
            self.outbox.push_back(Transmit { to, bytes: wire::encode(&plain, form) });
        }
    }

    pub fn poll(&mut self) -> Option<Transmit> {
        self.outbox.pop_front()
    }
}
