//! The baseline: OpenSSH's port-forwards, between the hosts of the two gateways.

use anyhow::Result;
use lanyard_e2e::process::{Process, command, output};
use lanyard_e2e::sites::End;
use lanyard_e2e::{Lab, programs};

/// OpenSSH's default cipher, and its quickest one on a processor with AES instructions.
pub const CIPHERS: [&str; 2] = ["chacha20-poly1305@openssh.com", "aes128-gcm@openssh.com"];

/// Starts sshd beside the far gateway, and one forward for each cipher beside the near one, from port 2000 up.
pub fn forwards(lab: &Lab, near: &End, far: &End) -> Result<Vec<Process>> {
    let key = lab.path(&format!("ssh-key{}", lab.next_serial())).display().to_string();
    output(&mut command("ssh-keygen", ["-q", "-t", "ed25519", "-N", "", "-f", &key])?, "")?;
    let sshd = format!(
        "mount -t tmpfs tmpfs /run && mkdir -m 755 /run/sshd && exec {} -De -f /dev/null -h {key} \
         -o AuthorizedKeysFile={key}.pub -o StrictModes=no -o PidFile=none -o UsePAM=yes",
        programs::path("sshd")?.display()
    );
    let server = far.host.enter(|| lab.start("sshd", &mut command("unshare", ["--mount", "sh", "-c", &sshd])?))?;
    server.wait_for_log("Server listening")?;
    let mut processes = vec![server];
    for (cipher, port) in CIPHERS.iter().zip(2000..) {
        let flags = format!(
            "-v -N -F /dev/null -i {key} -c {cipher} -o StrictHostKeyChecking=no -o UserKnownHostsFile=/dev/null \
             -L 0.0.0.0:{port}:192.168.1.40:8000 {}",
            far.wan_address
        );
        let ssh = near.host.enter(|| lab.start("ssh", &mut command("ssh", flags.split_whitespace())?))?;
        ssh.wait_for_log("Entering interactive session")?;
        processes.push(ssh);
    }
    Ok(processes)
}
