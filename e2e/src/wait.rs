//! Waits on conditions, by polling.

use std::time::{Duration, Instant};

use anyhow::{Result, bail};

/// How long a wait lasts before it fails. A working system needs far less, so this is no check of speed.
pub const WAIT_TIMEOUT: Duration = Duration::from_secs(90);

/// Polls until `probe` gives a value. Its errors count as "not yet", and the last one is reported.
pub fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Result<Option<T>>) -> Result<T> {
    let start = Instant::now();
    loop {
        match probe() {
            Ok(Some(value)) => return Ok(value),
            Ok(None) if start.elapsed() > WAIT_TIMEOUT => bail!("gave up waiting until {what}"),
            Err(error) if start.elapsed() > WAIT_TIMEOUT => bail!("gave up waiting until {what}: {error:#}"),
            Ok(None) | Err(_) => {}
        }
        // The longer the wait has lasted, the less often it polls.
        let pause = (start.elapsed() / 10).clamp(Duration::from_millis(20), Duration::from_millis(300));
        std::thread::sleep(pause);
    }
}

/// Polls until `probe` is true.
pub fn wait_until(what: &str, mut probe: impl FnMut() -> Result<bool>) -> Result<()> {
    wait_for(what, || if probe()? { Ok(Some(())) } else { Ok(None) })
}
