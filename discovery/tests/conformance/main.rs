//! What every engine must do, whatever its protocol. Each module describes one protocol's devices to the same suite.

mod lan;
mod real_devices;
#[macro_use]
mod suite;

mod announce;
mod chirp;
mod gige;
mod krill;
mod mdns;
