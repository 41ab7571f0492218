//! The driver of the protocols that find a device by a search, and then ask it for more by HTTP: ONVIF and SSDP.

mod driver;
pub mod http;
mod inquirer;
mod inquiries;

pub use driver::driver;
pub use inquirer::{Finding, Inquirer, Target};
