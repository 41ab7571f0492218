//! The end-to-end scenarios. Each has a thread, a lab and, if it needs one, a control plane of its own.
//!
//! They have their own `main`, because a process can enter a user namespace only before it has threads.

mod faults;
mod lan;
mod operator;
mod reflection;
mod startup;
mod traces;

use std::process::ExitCode;

use anyhow::{Context, Result, anyhow};
use lanyard_e2e::{Lab, lab, programs};
use libtest_mimic::{Arguments, Trial};

type Scenario = fn(&Lab) -> Result<()>;

/// Short periods, for scenarios whose point is not the default ones.
const QUICK: &str = "--peer-timeout 4s --lease-duration 8s";

/// Lists a module's scenarios. One that is left out is dead code, which the linter refuses.
#[macro_export]
macro_rules! scenarios {
    ($($name:ident),+ $(,)?) => {
        pub const ALL: &[(&str, $crate::Scenario)] = &[$((concat!(module_path!(), "::", stringify!($name)), $name)),+];
    };
}

fn main() -> Result<ExitCode> {
    let mut arguments = Arguments::from_args();
    // They mostly wait, so a few run well at once on two cores.
    arguments.test_threads.get_or_insert(3);
    if !arguments.list {
        programs::prepare(programs::CONTROL_PLANE)?;
        lab::become_root_in_a_user_namespace()?;
    }
    let all = [faults::ALL, lan::ALL, operator::ALL, reflection::ALL, startup::ALL, traces::ALL].concat();
    let trial =
        |(name, scenario)| Trial::test(name, move || run(scenario).map_err(|error| format!("{error:#}").into()));
    Ok(libtest_mimic::run(&arguments, all.into_iter().map(trial).collect()).exit_code())
}

fn run(scenario: Scenario) -> Result<()> {
    let folder = tempfile::Builder::new().prefix("lanyard-").tempdir()?;
    let outcome = std::thread::scope(|scope| scope.spawn(|| scenario(&Lab::new(folder.path())?)).join());
    let result = outcome
        .unwrap_or_else(|panic| Err(anyhow!("{}", panic.downcast_ref::<String>().map_or("it panicked", |text| text))));
    result.with_context(|| format!("the logs are in {}", folder.keep().display()))
}
