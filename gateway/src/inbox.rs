//! The data of one connection that has crossed the link, and waits for the LAN to take it.

use std::collections::VecDeque;

use crate::window::{Account, MAX_LOAN, POOL_SIZE, Pool};

/// The most that all inboxes may hold beyond their base windows. It is more than the sender's pool, because the sender
/// lends a broken connection's share again while this end is still delivering the last of it.
const MAX_LENT: usize = 2 * POOL_SIZE;
/// Chunks that are smaller than this together are joined, so that tiny ones cannot cost many times their size.
const JOIN_BELOW: usize = 4096;

/// How the other end's data ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Clean,
    Reset,
}

/// The other end has sent more than the shared window allows.
#[derive(Debug, PartialEq, Eq)]
pub struct Overrun;

/// A queue of chunks, whose size counts against the link's pool.
#[derive(Debug)]
pub struct Inbox {
    chunks: VecDeque<Vec<u8>>,
    /// The queued bytes, and those of the chunk that is being delivered.
    undelivered: Account,
    /// What comes after the last chunk, once that is known.
    pub ending: Option<Ending>,
}

impl Inbox {
    pub fn new(pool: Pool) -> Self {
        Self { chunks: VecDeque::new(), undelivered: Account::new(pool), ending: None }
    }

    pub fn is_empty(&self) -> bool {
        self.undelivered.bytes() == 0
    }

    /// Whether it is empty, and more may come.
    pub fn is_waiting(&self) -> bool {
        self.is_empty() && self.ending.is_none()
    }

    /// Checks that this inbox, and all of them together, are within the shared window.
    pub fn check_window(&self) -> Result<(), Overrun> {
        let loan = self.undelivered.loan();
        let is_over = loan > MAX_LOAN || (loan > 0 && loan + self.undelivered.lent_to_others() > MAX_LENT);
        if is_over { Err(Overrun) } else { Ok(()) }
    }

    pub fn push(&mut self, chunk: Vec<u8>) {
        self.undelivered.add(chunk.len());
        match self.chunks.back_mut() {
            Some(last) if last.len() + chunk.len() < JOIN_BELOW => last.extend(chunk),
            _ => self.chunks.push_back(chunk),
        }
    }

    /// Takes the oldest chunk. It still counts until [`Inbox::record_delivered`].
    pub fn pop(&mut self) -> Option<Vec<u8>> {
        self.chunks.pop_front()
    }

    pub fn record_delivered(&mut self, len: usize) {
        self.undelivered.subtract(len);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::window::BASE_WINDOW;

    #[test]
    fn tiny_chunks_are_joined_in_order() {
        let mut inbox = Inbox::new(Pool::default());
        let bytes: Vec<u8> = (0..=255).cycle().take(10_000).collect();
        for &byte in &bytes {
            inbox.push(vec![byte]);
        }
        let chunks: Vec<Vec<u8>> = std::iter::from_fn(|| inbox.pop()).collect();
        assert_eq!(chunks.len(), 3);
        assert_eq!(chunks.concat(), bytes);
    }

    #[test]
    fn a_sender_that_ignores_the_window_is_caught_and_the_base_window_still_works() {
        let pool = Pool::default();
        let holding = |len| {
            let mut inbox = Inbox::new(pool.clone());
            inbox.push(vec![0; len]);
            inbox
        };
        assert_eq!(holding(BASE_WINDOW + MAX_LOAN + 1).check_window(), Err(Overrun));
        let full: Vec<Inbox> = (0..MAX_LENT / MAX_LOAN).map(|_| holding(BASE_WINDOW + MAX_LOAN)).collect();
        assert!(full.iter().all(|inbox| inbox.check_window().is_ok()));
        assert_eq!(holding(BASE_WINDOW + 1).check_window(), Err(Overrun));
        assert_eq!(holding(BASE_WINDOW).check_window(), Ok(()));
    }
}
