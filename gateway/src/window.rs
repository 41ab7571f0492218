//! The shared window: how much each connection may send that the other end has not yet delivered.
//!
//! yamux never takes back a window that it has widened, so an idle stream would keep what the busy ones need. Here the
//! receiver reports what it has delivered, and the sender counts only the bytes that are still on their way. Each
//! connection has a base window, and borrows the rest from one pool. An idle connection has borrowed nothing.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use crate::meter::RateMeter;

/// The bytes that a connection may always have on their way.
pub const BASE_WINDOW: usize = 128 * 1024;
/// The bytes that all connections together may borrow.
pub const POOL_SIZE: usize = 32 << 20;
/// The most that one connection may borrow.
pub const MAX_LOAN: usize = 8 << 20;
/// What a connection may borrow before it has shown that its reader reads.
const STARTING_LOAN: usize = 1 << 20;
/// Starting loans are given only while less than this is lent, so that a hung device cannot empty the pool.
const STARTING_POOL_SIZE: usize = 8 << 20;
/// Delivering this much shows that the reader reads. Socket buffers take less than this for a program that has hung.
const PROOF_OF_READING: usize = 1 << 20;
/// A connection may borrow as much as it has delivered in this time. It is longer than a satellite's round trip.
const RATE_PERIOD: Duration = Duration::from_secs(1);

/// How many bytes a link's connections hold beyond their base windows, in one direction.
#[derive(Clone, Debug, Default)]
pub struct Pool(Arc<AtomicUsize>);

impl Pool {
    pub fn lent(&self) -> usize {
        self.0.load(Ordering::Relaxed)
    }
}

/// The undelivered bytes of one connection. Those beyond the base window are counted in the pool.
#[derive(Debug)]
pub struct Account {
    pool: Pool,
    bytes: usize,
}

impl Account {
    pub fn new(pool: Pool) -> Self {
        Self { pool, bytes: 0 }
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn loan(&self) -> usize {
        self.bytes.saturating_sub(BASE_WINDOW)
    }

    pub fn lent_to_others(&self) -> usize {
        self.pool.lent().saturating_sub(self.loan())
    }

    pub fn add(&mut self, len: usize) {
        let before = self.loan();
        self.bytes += len;
        self.pool.0.fetch_add(self.loan() - before, Ordering::Relaxed);
    }

    pub fn subtract(&mut self, len: usize) {
        let before = self.loan();
        self.bytes = self.bytes.saturating_sub(len);
        self.pool.0.fetch_sub(before - self.loan(), Ordering::Relaxed);
    }
}

impl Drop for Account {
    fn drop(&mut self) {
        self.subtract(self.bytes);
    }
}

/// The sender's view of one connection's window.
#[derive(Debug)]
pub struct SendWindow {
    undelivered: Account,
    total_delivered: usize,
    delivery_rate: RateMeter,
}

impl SendWindow {
    pub fn new(pool: Pool, now: Instant) -> Self {
        Self { undelivered: Account::new(pool), total_delivered: 0, delivery_rate: RateMeter::new(RATE_PERIOD, now) }
    }

    /// How many more bytes may be sent now.
    pub fn available(&mut self, now: Instant) -> usize {
        let lent_to_others = self.undelivered.lent_to_others();
        let starting = STARTING_LOAN.min(STARTING_POOL_SIZE.saturating_sub(lent_to_others));
        let is_read = self.total_delivered >= PROOF_OF_READING;
        let earned = if is_read { self.delivery_rate.bytes_per_period(now) } else { 0 };
        // With a third each of what the others leave, busy connections converge on equal shares, and readers that stop
        // always leave something for the next.
        let fair_share = POOL_SIZE.saturating_sub(lent_to_others) / 3;
        let loan = starting.max(earned).min(fair_share).min(MAX_LOAN);
        (BASE_WINDOW + loan).saturating_sub(self.undelivered.bytes())
    }

    pub fn has_loan(&self) -> bool {
        self.undelivered.loan() > 0
    }

    pub fn record_sent(&mut self, len: usize) {
        self.undelivered.add(len);
    }

    /// Records the other end's report. Whatever it claims beyond what was sent is ignored.
    pub fn record_delivered(&mut self, now: Instant, len: usize) {
        let len = len.min(self.undelivered.bytes());
        self.undelivered.subtract(len);
        self.total_delivered = self.total_delivered.saturating_add(len);
        self.delivery_rate.record(now, len);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    /// Sends all that the window allows, and returns how much that was.
    fn fill(window: &mut SendWindow, now: Instant) -> usize {
        let len = window.available(now);
        window.record_sent(len);
        len
    }

    /// A connection whose reader has kept up for ten round trips.
    fn busy(pool: &Pool, now: Instant) -> SendWindow {
        let mut window = SendWindow::new(pool.clone(), now);
        for _ in 0..10 {
            let len = fill(&mut window, now);
            window.record_delivered(now, len);
        }
        window
    }

    #[test]
    fn idle_connections_keep_nothing_and_stalled_ones_leave_room() {
        let now = Instant::now();
        let pool = Pool::default();
        let mut idle: Vec<SendWindow> = (0..100).map(|_| busy(&pool, now)).collect();
        assert_eq!(busy(&pool, now).available(now), BASE_WINDOW + MAX_LOAN);
        for stalled in &mut idle[..4] {
            fill(stalled, now);
        }
        assert!(busy(&pool, now).available(now) > 2 << 20);
    }

    #[test]
    fn the_connections_of_a_hung_device_leave_the_largest_loan() {
        let now = Instant::now();
        let pool = Pool::default();
        let mut hung: Vec<SendWindow> = (0..450).map(|_| SendWindow::new(pool.clone(), now)).collect();
        for window in &mut hung {
            fill(window, now);
            window.record_delivered(now, PROOF_OF_READING - 1);
            fill(window, now);
        }
        let mut healthy = busy(&pool, now);
        for _ in 0..10 {
            let len = fill(&mut healthy, now);
            healthy.record_delivered(now, len);
        }
        assert_eq!(healthy.available(now), BASE_WINDOW + MAX_LOAN);
    }

    #[test]
    fn busy_connections_converge_on_equal_shares() {
        let now = Instant::now();
        let pool = Pool::default();
        let mut windows: Vec<SendWindow> = (0..8).map(|_| busy(&pool, now)).collect();
        let mut shares = [0; 8];
        for _ in 0..20 {
            for (window, share) in windows.iter_mut().zip(&mut shares) {
                window.record_delivered(now, *share);
                *share = fill(window, now);
            }
        }
        assert!(shares.iter().min().unwrap() * 11 > shares.iter().max().unwrap() * 10, "{shares:?}");
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(12), ..ProptestConfig::default() })]

        #[test]
        fn the_pool_is_never_overdrawn_and_is_repaid_in_full(
            steps in prop::collection::vec((0..12usize, 0..20_000_000usize, 0..300u64), 0..300),
        ) {
            let mut now = Instant::now();
            let pool = Pool::default();
            let mut windows: Vec<SendWindow> = (0..12).map(|_| SendWindow::new(pool.clone(), now)).collect();
            for (index, delivered, milliseconds) in steps {
                now += Duration::from_millis(milliseconds);
                windows[index].record_delivered(now, delivered);
                fill(&mut windows[index], now);
                prop_assert!((BASE_WINDOW..=BASE_WINDOW + MAX_LOAN).contains(&windows[index].undelivered.bytes()));
                prop_assert!(pool.lent() <= POOL_SIZE);
            }
            drop(windows);
            prop_assert_eq!(pool.lent(), 0);
        }
    }
}
