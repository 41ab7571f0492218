//! The site link beside `ssh -L`, between the same two hosts: on a fast path, a narrow one and a long one.

mod delay_line;
mod fast;
mod ssh;
mod wide_area;

use anyhow::Result;
use lanyard_e2e::Lab;

pub fn run(lab: &Lab) -> Result<()> {
    fast::run(lab)?;
    wide_area::narrow(lab)?;
    wide_area::long(lab)
}
