//! Lists scenarios, and runs each in a lab of its own.

use anyhow::{Context, Result, anyhow};

use crate::Lab;

/// A test that needs a lab.
pub type Scenario = fn(&Lab) -> Result<()>;

/// Lists a module's scenarios, as the constant `ALL`. One that is left out is dead code, which the linter refuses.
#[macro_export]
macro_rules! scenarios {
    ($($name:ident),+ $(,)?) => {
        pub const ALL: &[(&str, $crate::scenario::Scenario)] =
            &[$((concat!(module_path!(), "::", stringify!($name)), $name)),+];
    };
}

/// Runs a scenario on a new thread, in a new lab. If it fails, the lab's folder is kept, and the error says where.
pub fn run(scenario: Scenario) -> Result<()> {
    let folder = tempfile::Builder::new().prefix("lanyard-").tempdir()?;
    let outcome = std::thread::scope(|scope| scope.spawn(|| scenario(&Lab::new(folder.path())?)).join());
    let result = outcome.unwrap_or_else(|panic| {
        let message = panic.downcast_ref::<String>().map_or("it panicked", String::as_str);
        Err(anyhow!("{message}"))
    });
    result.with_context(|| format!("the logs are in {}", folder.keep().display()))
}
