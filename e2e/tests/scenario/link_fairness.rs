//! One device or connection on a site link never holds up the others.

pub const ALL: &[(&str, lanyard_e2e::scenario::Scenario)] = &[];
