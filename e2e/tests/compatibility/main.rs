//! What the release offered still works. `make compatibility` runs these scenarios, and `make test` does not.
//!
//! Most of them ask the released programs and today's the same questions, so the release itself supplies the expected
//! answers. Today's answers may add to those, but may not lack or change anything.

mod build;
mod chart;
mod clients;
mod compare;
mod devices;
mod dns;
mod files;
mod flags;
mod installation;
mod metrics;
mod mixed;
mod objects;
mod peers;
mod routes;

use std::process::ExitCode;

use anyhow::Result;
use lanyard_e2e::{lab, programs, scenario};
use libtest_mimic::{Arguments, Trial};

fn main() -> Result<ExitCode> {
    let mut arguments = Arguments::from_args();
    // Scenarios mostly wait, so a few run well at once on two cores.
    arguments.test_threads.get_or_insert(3);
    if !arguments.list {
        build::prepare_release()?;
        programs::prepare(programs::CONTROL_PLANE)?;
        programs::prepare_peers()?;
        lab::become_root_in_a_user_namespace()?;
    }

    let all =
        [chart::ALL, dns::ALL, files::ALL, flags::ALL, metrics::ALL, mixed::ALL, objects::ALL, peers::ALL, routes::ALL];
    let trials = all.concat().into_iter().map(|(name, scenario)| {
        Trial::test(name, move || Ok(scenario::run(scenario).map_err(|error| format!("{error:#}"))?))
    });
    Ok(libtest_mimic::run(&arguments, trials.collect()).exit_code())
}
