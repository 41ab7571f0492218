//! GigE Vision's device discovery, which is part of its control protocol, GVCP.
//!
//! A camera never speaks unasked, and answers only the asker. So it is found by broadcast, kept by asking, and lost
//! when it stops answering.

mod camera;
mod dropped;
mod engine;
mod wire;

pub use dropped::Dropped;
pub use engine::{Config, Engine};

/// The value of `spec.protocol`.
pub const PROTOCOL: &str = "gige";
/// The port at which every camera takes commands.
pub const PORT: u16 = 3956;
