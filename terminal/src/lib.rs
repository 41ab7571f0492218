//! Text and tables for a terminal. Names come from the LAN or from hand-written objects, so none is trusted.

#![warn(missing_docs)]

mod table;
mod text;

pub use table::Table;
pub use text::{joined, plain, styled};
