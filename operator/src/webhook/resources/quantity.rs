//! Kubernetes' quantities of processor and memory, as numbers.

use std::fmt;

/// The most characters in a quantity. With no more, none can overflow.
const MAX_LEN: usize = 24;
const MEBIBYTE: u128 = 1 << 20;

/// The resources that decide a pod's QoS class, and that a quota requires of every container.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Resource {
    Cpu,
    Memory,
}

impl Resource {
    pub const ALL: [Self; 2] = [Self::Cpu, Self::Memory];

    /// Its key in `requests` and `limits`.
    pub fn key(self) -> &'static str {
        match self {
            Self::Cpu => "cpu",
            Self::Memory => "memory",
        }
    }

    /// A quantity in this resource's unit, which is a thousandth of a core or a byte.
    pub fn parse(self, text: &str) -> Option<u128> {
        let amount = thousandths(text)?;
        Some(if self == Self::Cpu { amount } else { amount.div_ceil(1000) })
    }

    /// The opposite of [`parse`](Self::parse).
    pub fn format(self, amount: u128) -> String {
        match self {
            Self::Cpu => format!("{amount}m"),
            Self::Memory if amount.is_multiple_of(MEBIBYTE) => format!("{}Mi", amount / MEBIBYTE),
            Self::Memory => amount.to_string(),
        }
    }
}

impl fmt::Display for Resource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.key())
    }
}

/// A quantity such as `1.5`, `250m`, `64Mi` or `12e6`, in thousandths, rounded up as Kubernetes does.
pub fn thousandths(text: &str) -> Option<u128> {
    let text = text.trim().trim_start_matches('+');
    if text.len() > MAX_LEN {
        return None;
    }
    let (number, suffix) = text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let digits: u128 = format!("{whole}{fraction}").parse().ok()?;
    let (power_of_two, power_of_ten) = scale(suffix)?;
    let amount = digits.checked_mul(1 << power_of_two)?;
    let exponent = power_of_ten + 3 - fraction.len() as i32;
    let factor = 10u128.checked_pow(exponent.unsigned_abs())?;
    let amount = if exponent < 0 { amount.div_ceil(factor) } else { amount.checked_mul(factor)? };
    // Kubernetes caps every quantity there.
    Some(amount.min(i64::MAX as u128 * 1000))
}

/// The powers of two and of ten that a suffix stands for.
fn scale(suffix: &str) -> Option<(u32, i32)> {
    if let Some(place) = ["Ki", "Mi", "Gi", "Ti", "Pi", "Ei"].iter().position(|&each| each == suffix) {
        return Some((10 * (place as u32 + 1), 0));
    }
    if let Some(place) = ["n", "u", "m", "", "k", "M", "G", "T", "P", "E"].iter().position(|&each| each == suffix) {
        return Some((0, 3 * (place as i32 - 3)));
    }
    let exponent: i8 = suffix.strip_prefix(['e', 'E'])?.parse().ok()?;
    Some((0, exponent.into()))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn each_form_is_read() {
        for (text, expected) in [
            (" 1.5\n", Some(1500)),
            (".1", Some(100)),
            ("250m", Some(250)),
            ("1500u", Some(2)),
            ("1.5Ki", Some(1_536_000)),
            ("2k", Some(2_000_000)),
            ("12e2", Some(1_200_000)),
            ("1E", Some(10u128.pow(21))),
            ("", None),
            ("-1", None),
            ("1.2.3", None),
            ("64MB", None),
        ] {
            assert_eq!(thousandths(text), expected, "{text:?}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(20), cases: 2000, ..ProptestConfig::default() })]

        #[test]
        fn what_is_read_is_written_back_the_same(text in "[0-9.]{0,22}([numkMGTPE]i?|e-?[0-9]{1,3})?") {
            for resource in Resource::ALL {
                let Some(amount) = resource.parse(&text) else { continue };
                prop_assert_eq!(resource.parse(&resource.format(amount)), Some(amount));
            }
        }
    }
}
