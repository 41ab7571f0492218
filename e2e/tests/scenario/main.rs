//! The end-to-end scenarios. Each has a thread, a lab and, if it needs one, a control plane of its own.
//!
//! They have their own `main`, because a process can enter a user namespace only before it has threads.

mod chart;
mod chirp;
mod consumers;
mod cortex;
mod doctor;
mod faults;
mod floods;
mod impostor;
mod krill;
mod lan;
mod mdns;
mod nmos;
mod nmos_api;
mod operator;
mod page;
mod plugin;
mod pods;
mod reflection;
mod scale;
mod services;
mod sites;
mod startup;
mod traces;

use std::process::ExitCode;
use std::sync::RwLock;

use anyhow::{Context, Result, anyhow};
use lanyard_e2e::nodes::{self, NoNode};
use lanyard_e2e::{Lab, lab, programs};
use libtest_mimic::{Arguments, Completion, Trial};

type Scenario = fn(&Lab) -> Result<()>;

/// Short periods, for scenarios whose point is not the default ones.
const QUICK: &str = "--peer-timeout 4s --lease-duration 8s";

/// A cluster with pods, or with thousands of peers, takes both cores, so each runs alone.
static MACHINE: RwLock<()> = RwLock::new(());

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
    let obstacle = nodes::obstacle();
    if !arguments.list {
        programs::prepare(programs::CONTROL_PLANE)?;
        programs::prepare_peers()?;
        programs::prepare_go_example()?;
        if obstacle.is_none() {
            programs::prepare(programs::NODE)?;
        }
        lab::become_root_in_a_user_namespace()?;
    }

    let light = [
        chart::ALL,
        chirp::ALL,
        consumers::ALL,
        cortex::ALL,
        doctor::ALL,
        faults::ALL,
        krill::ALL,
        lan::ALL,
        mdns::ALL,
        nmos::ALL,
        nmos_api::ALL,
        operator::ALL,
        page::ALL,
        plugin::ALL,
        reflection::ALL,
        services::ALL,
        sites::ALL,
        startup::ALL,
        traces::ALL,
    ];
    let light = light.concat().into_iter().map(|(name, scenario)| {
        Trial::test(name, move || {
            let _shared = MACHINE.read();
            Ok(run(scenario).map_err(|error| format!("{error:#}"))?)
        })
    });
    let heavy = floods::ALL.iter().chain(scale::ALL).map(|&(name, scenario)| {
        Trial::test(name, move || {
            let _alone = MACHINE.write();
            Ok(run(scenario).map_err(|error| format!("{error:#}"))?)
        })
    });
    let with_pods = pods::ALL.iter().map(|&(name, scenario)| {
        let obstacle = obstacle.clone();
        Trial::ignorable_test(name, move || {
            let _alone = MACHINE.write();
            match obstacle.map_or_else(|| run(scenario), |obstacle| Err(obstacle.into())) {
                Ok(()) => Ok(Completion::Completed),
                Err(error) if error.is::<NoNode>() && std::env::var_os("LANYARD_REQUIRE_PODS").is_none() => {
                    Ok(Completion::ignored_with(format!("{error:#}")))
                }
                Err(error) => Err(format!("{error:#}").into()),
            }
        })
    });
    Ok(libtest_mimic::run(&arguments, light.chain(heavy).chain(with_pods).collect()).exit_code())
}

fn run(scenario: Scenario) -> Result<()> {
    let folder = tempfile::Builder::new().prefix("lanyard-").tempdir()?;
    let outcome = std::thread::scope(|scope| scope.spawn(|| scenario(&Lab::new(folder.path())?)).join());
    let result = outcome
        .unwrap_or_else(|panic| Err(anyhow!("{}", panic.downcast_ref::<String>().map_or("it panicked", |text| text))));
    result.with_context(|| format!("the logs are in {}", folder.keep().display()))
}
