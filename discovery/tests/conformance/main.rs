//! What every engine must do, whatever its protocol. Each module describes one protocol's devices to the same suite.

mod lan;
mod real_devices;
#[path = "../support/mod.rs"]
mod support;
#[macro_use]
mod suite;

mod announce;
mod chirp;
mod gige;
mod krill;
mod mdns;
mod onvif;
mod sap;
mod ssdp;
