//! One object that cannot be written never holds up the others.

pub const ALL: &[(&str, lanyard_e2e::scenario::Scenario)] = &[];
