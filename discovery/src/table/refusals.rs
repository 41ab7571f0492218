//! What was heard and is not listed, so that a person can be told why a device is missing.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::{DropReason, shortened};

/// Each reason has room of its own, so that a flood of one kind cannot hide the senders of another. It is enough for
/// 400 hosts with 10 service types each.
const MAX_PER_REASON: usize = 4096;
/// One sender has only this much of that room, so that it cannot hide the others.
const MAX_PER_SENDER: usize = 128;
const MAX_SUBJECT_BYTES: usize = 128;
/// When room is made, a refusal that has come twice counts as this much newer. A real device repeats itself, and a
/// flood from made-up addresses does not.
const REPEAT_BONUS: Duration = Duration::from_secs(300);

/// Something of one sender's that was heard and is not listed, for one reason.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Refusal {
    /// The source of its datagrams.
    pub sender: IpAddr,
    /// The reason's [`label`](DropReason::label).
    pub reason: &'static str,
    /// The reason, in words.
    pub explanation: Arc<str>,
    /// The reason's [`remedy`](DropReason::remedy).
    pub remedy: Option<&'static str>,
    /// Whether the reason [is routine](DropReason::is_routine).
    pub is_routine: bool,
    /// What was refused, such as an instance or a service type, where its name could be read.
    pub subject: Option<Arc<str>>,
    /// When it last came.
    pub heard: Instant,
    /// When other refusals were forgotten to make room for this one, if any were. The list was cut then.
    pub displaced_others: Option<Instant>,
    has_repeated: bool,
}

impl Refusal {
    /// Those with the lowest rank are forgotten first.
    fn rank(&self) -> Instant {
        if self.has_repeated { self.heard + REPEAT_BONUS } else { self.heard }
    }
}

/// A bounded list of refusals, in the order in which they first came.
#[derive(Clone, Debug, Default)]
pub struct Refusals {
    list: Vec<Refusal>,
    /// Where in the list each sender's refusals for each reason are.
    positions: HashMap<(&'static str, IpAddr), Vec<usize>>,
    /// How many refusals each reason has.
    counts: HashMap<&'static str, usize>,
}

impl Refusals {
    /// Notes a datagram's `result`, if it was dropped for a reason that is not routine.
    pub fn record(&mut self, now: Instant, sender: IpAddr, result: Result<(), impl DropReason>) {
        if let Err(dropped) = result
            && !dropped.is_routine()
        {
            self.note(now, sender, dropped, None);
        }
    }

    /// Notes that something was heard and is not listed. `subject` is its name. A repeat costs one look-up.
    pub fn note(&mut self, now: Instant, sender: IpAddr, why: impl DropReason, subject: Option<&str>) {
        let reason = why.label();
        let subject = subject.map(|subject| shortened(subject, MAX_SUBJECT_BYTES));
        let own = self.positions.get(&(reason, sender)).map_or(&[][..], Vec::as_slice);
        if let Some(&known) = own.iter().find(|&&known| self.list[known].subject.as_deref() == subject.as_deref()) {
            self.list[known].heard = now;
            self.list[known].has_repeated = true;
            return;
        }

        let mut refusal = Refusal {
            sender,
            reason,
            explanation: why.to_string().into(),
            remedy: why.remedy(),
            is_routine: why.is_routine(),
            subject: subject.map(Arc::from),
            heard: now,
            displaced_others: None,
            has_repeated: false,
        };
        if own.len() >= MAX_PER_SENDER
            && let Some(&lowest) = own.iter().min_by_key(|&&known| self.list[known].rank())
        {
            refusal.displaced_others = Some(now);
            self.list[lowest] = refusal;
            return;
        }
        if self.counts.get(reason).is_some_and(|&count| count >= MAX_PER_REASON) {
            self.forget_a_quarter(reason);
            refusal.displaced_others = Some(now);
        }
        self.push(refusal);
    }

    /// Every refusal that is remembered.
    pub fn all(&self) -> &[Refusal] {
        &self.list
    }

    fn push(&mut self, refusal: Refusal) {
        self.positions.entry((refusal.reason, refusal.sender)).or_default().push(self.list.len());
        *self.counts.entry(refusal.reason).or_default() += 1;
        self.list.push(refusal);
    }

    /// Makes room for many at once, so that a flood does not go through the list with each datagram.
    fn forget_a_quarter(&mut self, reason: &str) {
        let old = std::mem::take(self).list;
        let mut doomed: Vec<usize> = (0..old.len()).filter(|&position| old[position].reason == reason).collect();
        doomed.sort_by_key(|&position| old[position].rank());
        doomed.truncate(MAX_PER_REASON / 4);
        doomed.sort_unstable();
        for (position, refusal) in old.into_iter().enumerate() {
            if doomed.binary_search(&position).is_err() {
                self.push(refusal);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::announce::Dropped;

    fn host(number: u32) -> IpAddr {
        Ipv4Addr::from_bits(number).into()
    }

    fn is_cut(refusals: &Refusals) -> bool {
        refusals.all().iter().any(|refusal| refusal.displaced_others.is_some())
    }

    #[test]
    fn an_office_fits() {
        let now = Instant::now();
        let mut refusals = Refusals::default();
        for number in 0..8000 {
            refusals.note(now, host(number % 400), Dropped::Foreign, Some(&format!("_{}._tcp", number / 400 % 10)));
        }
        assert_eq!(refusals.all().len(), 4000);
        assert!(!is_cut(&refusals));
    }

    #[test]
    fn a_flood_from_many_addresses_hides_no_other_reason_and_no_device_that_repeats() {
        let start = Instant::now();
        let mut refusals = Refusals::default();
        refusals.record(start, host(1), Err(Dropped::Forged));
        refusals.record(start, host(2), Err(Dropped::Malformed));
        refusals.record(start, host(2), Err(Dropped::Malformed));
        for number in 10..20_000 {
            refusals.record(start + Duration::from_millis(number.into()), host(number), Err(Dropped::Malformed));
        }
        let senders: Vec<IpAddr> = refusals.all().iter().map(|refusal| refusal.sender).collect();
        assert!(senders.len() <= MAX_PER_REASON + 1);
        assert_eq!(senders[..2], [host(1), host(2)]);
        assert_eq!(senders.last(), Some(&host(19_999)));
        assert!(is_cut(&refusals));
    }

    #[test]
    fn a_flood_from_one_address_hides_no_other_sender() {
        let now = Instant::now();
        let mut refusals = Refusals::default();
        refusals.note(now, host(1), Dropped::Foreign, Some("a\x1b[2J"));
        for number in 0..5000 {
            refusals.note(now, host(2), Dropped::Foreign, Some(&number.to_string()));
        }
        assert_eq!(refusals.all().len(), MAX_PER_SENDER + 1);
        assert_eq!(refusals.all()[0].subject.as_deref(), Some("a\u{fffd}[2J"));
        assert!(is_cut(&refusals));
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 32, rng_seed: RngSeed::Fixed(4), ..ProptestConfig::default() })]

        #[test]
        fn nothing_is_listed_twice_or_forgotten_in_silence(
            senders in 1..100u32,
            notes in prop::collection::vec((any::<u32>(), 0..300u32), 0..9000),
        ) {
            let now = Instant::now();
            let mut refusals = Refusals::default();
            let mut noted = std::collections::HashSet::new();
            for (sender, subject) in notes {
                refusals.note(now, host(sender % senders), Dropped::Foreign, Some(&subject.to_string()));
                noted.insert((host(sender % senders), subject.to_string()));
            }
            for refusal in refusals.all() {
                prop_assert!(noted.remove(&(refusal.sender, refusal.subject.as_deref().unwrap().to_owned())));
            }
            prop_assert_eq!(is_cut(&refusals), !noted.is_empty());
        }
    }
}
