//! What every engine's reasons for dropping a datagram have in common.

/// Why a datagram had no effect.
pub trait DropReason: std::error::Error + Copy {
    /// A fixed word for a metric label.
    fn label(self) -> &'static str;

    /// Whether it is to be expected on a healthy LAN.
    fn is_routine(self) -> bool;

    /// What a person can do about it, if anything.
    fn remedy(self) -> Option<&'static str> {
        None
    }
}
