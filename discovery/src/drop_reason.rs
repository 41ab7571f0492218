//! What every engine's reasons for dropping a datagram have in common.

use crate::{announce, chirp, krill, mdns};

/// Why a datagram had no effect.
pub trait DropReason: std::error::Error + Copy {
    /// A fixed word for a metric label.
    fn label(self) -> &'static str;

    /// Whether it is to be expected on a healthy LAN.
    fn is_routine(self) -> bool;
}

macro_rules! drop_reasons {
    ($($protocol:ident: [$($routine:ident)?]),+) => {$(
        impl DropReason for $protocol::Dropped {
            fn label(self) -> &'static str {
                Self::label(self)
            }

            fn is_routine(self) -> bool {
                [$(Self::$routine)?].contains(&self)
            }
        }
    )+};
}

drop_reasons!(announce: [Mdns], mdns: [Announce], chirp: [Group], krill: []);
