//! ONVIF. A camera is found by WS-Discovery, which needs no password. Its streams are then asked for by SOAP.
//!
//! [`Call`] and [`Answer`] are the two halves of each SOAP exchange. Sending them is the driver's work.

mod answer;
mod call;
mod discovery;
mod problem;

pub use answer::{Answer, MediaService, Profile};
pub use call::{Call, Media, UsernameToken};
pub use discovery::Onvif;
pub use problem::{LOGIN_ATTRIBUTE, PROBLEM_ATTRIBUTE, Problem};

/// The value of `spec.protocol`.
pub const PROTOCOL: &str = "onvif";

/// Finds the cameras on one network.
pub type Engine = crate::search::Engine<Onvif>;
