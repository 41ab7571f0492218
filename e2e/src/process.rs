//! Child processes that never outlive the thread that started them.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::{programs, wait_for, wait_until};

/// A command that sees none of the user's Kubernetes, proxy or Lanyard settings.
pub fn command<S: AsRef<OsStr>>(program: &str, arguments: impl IntoIterator<Item = S>) -> Result<Command> {
    let mut command = Command::new(programs::path("setpriv")?);
    command.args(["--pdeathsig", "KILL"]).arg(programs::path(program)?).args(arguments);
    command.env_clear().env("PATH", programs::search_path()).stdin(Stdio::null()).process_group(0);
    Ok(command)
}

/// Runs a command to its end, and returns what it printed. If it fails, the error holds both of its outputs.
pub fn output(command: &mut Command, input: &str) -> Result<String> {
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
    child.stdin.take().context("no standard input")?.write_all(input.as_bytes())?;
    let output = child.wait_with_output()?;
    let [stdout, stderr] = [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    // The first two arguments are those that `command` gives to setpriv.
    let line: Vec<_> = command.get_args().skip(2).map(OsStr::to_string_lossy).collect();
    ensure!(output.status.success(), "`{}` failed: {stderr}{stdout}", line.join(" "));
    Ok(stdout)
}

/// Runs a command line that is split at whitespace, such as `ip link set lo up`, and returns what it printed.
pub fn run(line: &str) -> Result<String> {
    let mut words = line.split_whitespace();
    output(&mut command(words.next().context("an empty command")?, words)?, "")
}

/// The processor time of the thread that has this folder in `/proc`.
pub fn thread_time(thread: &Path) -> Result<Duration> {
    let text = fs::read_to_string(thread.join("schedstat"))?;
    Ok(Duration::from_nanos(text.split(' ').next().unwrap_or_default().parse()?))
}

/// A process's memory, in MB.
#[derive(Clone, Copy, Debug)]
pub struct Memory {
    /// What is in RAM, shared pages included.
    pub resident: f64,
    /// What no other process can share.
    pub private: f64,
    /// The most that was ever resident.
    pub peak: f64,
}

/// A running program. Dropping it is `kill -9`.
#[derive(Debug)]
pub struct Process {
    child: Child,
    log: PathBuf,
}

impl Process {
    /// Starts it with both its outputs going to the file `log`.
    pub fn start(command: &mut Command, log: &Path) -> Result<Self> {
        let file = File::create(log)?;
        Ok(Self { child: command.stdout(file.try_clone()?).stderr(file).spawn()?, log: log.to_owned() })
    }

    /// The process id.
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Reads its memory use from `/proc`.
    pub fn memory(&self) -> Result<Memory> {
        let read_proc = |file: &str| fs::read_to_string(format!("/proc/{}/{file}", self.id()));
        let text = read_proc("smaps_rollup")? + &read_proc("status")?;
        let read = |key: &str| {
            let kibibytes = text.lines().find_map(|line| line.strip_prefix(key)?.split_whitespace().next());
            anyhow::Ok(kibibytes.context("the process has ended")?.parse::<f64>()? * 1024.0 / 1e6)
        };
        Ok(Memory { resident: read("Rss:")?, private: read("Anonymous:")?, peak: read("VmHWM:")? })
    }

    /// The processor time of its threads, without those that have ended.
    pub fn processor_time(&self) -> Result<Duration> {
        fs::read_dir(format!("/proc/{}/task", self.id()))?.map(|thread| thread_time(&thread?.path())).sum()
    }

    /// Limits its memory, stacks included. An allocation past the limit ends the process.
    pub fn cap_memory(&self, megabytes: u64) -> Result<()> {
        run(&format!("prlimit --pid {} --data={megabytes}000000", self.id()))?;
        Ok(())
    }

    /// All that it has printed so far.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into_owned()
    }

    /// Waits until it has printed `text`.
    pub fn wait_for_log(&self, text: &str) -> Result<()> {
        wait_until(&format!("{} has {text:?}", self.log.display()), || Ok(self.log().contains(text)))
    }

    /// Sends it a signal.
    pub fn signal(&self, signal: Signal) -> Result<()> {
        Ok(kill(Pid::from_raw(self.id().try_into()?), signal)?)
    }

    /// Waits until it exits.
    pub fn wait(&mut self) -> Result<ExitStatus> {
        wait_for("a process ends", || Ok(self.child.try_wait()?))
    }

    /// Sends SIGTERM, and fails unless the process exits with success.
    pub fn terminate(mut self) -> Result<()> {
        self.signal(Signal::SIGTERM)?;
        let status = self.wait()?;
        ensure!(status.success(), "{} ended with {status}", self.log.display());
        Ok(())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
