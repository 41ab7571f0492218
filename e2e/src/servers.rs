//! Other people's servers, which stand between Lanyard and its clients.

use std::net::{Ipv4Addr, SocketAddr};

use anyhow::Result;

use crate::Lab;
use crate::dns::Resolver;
use crate::process::{Process, command};

/// Starts HAProxy in HTTP mode, with these sections of its configuration.
pub fn haproxy(lab: &Lab, sections: &str) -> Result<Process> {
    let defaults =
        "global\n maxconn 100\ndefaults\n mode http\n timeout connect 5s\n timeout client 5m\n timeout server 5m";
    let config = lab.write(&format!("haproxy-{}.cfg", lab.next_serial()), format!("{defaults}\n{sections}\n"))?;
    let process = lab.start("haproxy", &mut command("haproxy", ["-d", "-f", &config])?)?;
    process.wait_for_log("as the polling mechanism")?;
    Ok(process)
}

/// Starts BIND as a recursive resolver with these zone statements, and returns it with its client.
pub fn bind(lab: &Lab, zones: &str) -> Result<(Process, Resolver)> {
    let port = 5300 + u16::try_from(lab.next_serial())?;
    let folder = lab.path(&format!("bind-{port}"));
    std::fs::create_dir(&folder)?;
    let options = format!(
        "options {{ directory {folder:?}; pid-file none; session-keyfile none; dnssec-validation no; \
         listen-on port {port} {{ 127.0.0.1; }}; listen-on-v6 {{ none; }}; }}; controls {{ }};"
    );
    let config = lab.write(&format!("bind-{port}.conf"), format!("{options}\n{zones}\n"))?;
    let process = lab.start("named", &mut command("named", ["-g", "-n", "1", "-c", &config])?)?;
    process.wait_for_log(" running\n")?;
    Ok((process, Resolver(SocketAddr::from((Ipv4Addr::LOCALHOST, port)))))
}
