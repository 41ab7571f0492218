//! Credentials that come from a token file or from a plugin, and that may change while a daemon runs.

use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use http::HeaderValue;
use k8s_openapi::jiff::Timestamp;
use kube::config::{AuthInfo, ExecAuthCluster, ExecConfig, ExecInteractiveMode};
use serde::Deserialize;
use serde_json::json;
use tokio::sync::Mutex;

/// How often a token file is read again.
const FILE_LIFETIME: Duration = Duration::from_secs(60);

/// Gives the value of the header `Authorization`, and fetches a new token when the last has expired.
#[derive(Clone)]
pub struct TokenSource {
    origin: Arc<Origin>,
    current: Arc<Mutex<Token>>,
}

enum Origin {
    File(PathBuf),
    Plugin(Box<ExecConfig>),
}

struct Token {
    header: HeaderValue,
    expires: Option<Timestamp>,
}

/// What a plugin prints.
#[derive(Deserialize)]
struct ExecCredential {
    status: PluginAnswer,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct PluginAnswer {
    token: String,
    client_certificate_data: String,
    client_key_data: String,
    expiration_timestamp: Option<String>,
}

/// Takes the token file or the plugin out of `user`, and uses it for the first time. A plugin's certificate is put in
/// its place.
pub fn take_over(user: &mut AuthInfo, cluster: ExecAuthCluster) -> Result<Option<TokenSource>, String> {
    let plugin = user.exec.take();
    if let Some(path) = user.token_file.take() {
        let origin = Origin::File(path.into());
        return match origin.fetch() {
            Ok(token) => {
                user.token = None;
                Ok(Some(TokenSource::new(origin, token)))
            }
            Err(_) if user.token.is_some() => Ok(None),
            Err(problem) => Err(problem),
        };
    }
    let has_certificate = user.client_certificate.is_some() || user.client_certificate_data.is_some();
    if user.token.is_some() || user.username.is_some() || has_certificate {
        return Ok(None);
    }
    let Some(mut plugin) = plugin else { return Ok(None) };
    if plugin.provide_cluster_info {
        plugin.cluster = Some(cluster);
    }
    let answer = run(&plugin)?;
    if !answer.client_certificate_data.is_empty() {
        user.client_certificate_data = Some(BASE64_STANDARD.encode(&answer.client_certificate_data));
        user.client_key_data = Some(BASE64_STANDARD.encode(&answer.client_key_data).into());
        if answer.token.is_empty() {
            return Ok(None);
        }
    }
    Ok(Some(TokenSource::new(Origin::Plugin(plugin.into()), answer.into_token()?)))
}

impl TokenSource {
    fn new(origin: Origin, first: Token) -> Self {
        Self { origin: Arc::new(origin), current: Arc::new(Mutex::new(first)) }
    }

    /// The header for a request that is made now.
    pub async fn header(&self) -> Result<HeaderValue, String> {
        let mut current = self.current.clone().lock_owned().await;
        if current.expires.is_none_or(|expires| Timestamp::now() < expires) {
            return Ok(current.header.clone());
        }
        // The task keeps the lock, so a slow plugin runs once and its answer is kept, even if this request is given up.
        let origin = self.origin.clone();
        let renew = move || {
            match (origin.fetch(), &*origin) {
                (Ok(token), _) => *current = token,
                // A file may be missing for a moment while it is replaced.
                (Err(_), Origin::File(_)) => {}
                (Err(problem), Origin::Plugin(_)) => return Err(problem),
            }
            Ok(current.header.clone())
        };
        tokio::task::spawn_blocking(renew).await.map_err(|error| error.to_string())?
    }
}

impl Origin {
    fn fetch(&self) -> Result<Token, String> {
        match self {
            Self::File(path) => {
                let text = std::fs::read_to_string(path);
                let text = text.map_err(|error| format!("cannot read the token file {}: {error}", path.display()))?;
                Token::new(&text, Timestamp::now().checked_add(FILE_LIFETIME).ok())
            }
            Self::Plugin(plugin) => run(plugin)?.into_token(),
        }
    }
}

impl Token {
    fn new(text: &str, expires: Option<Timestamp>) -> Result<Self, String> {
        let token = text.trim_start_matches('\u{feff}').trim();
        if token.is_empty() {
            return Err("the token is empty".to_owned());
        }
        let header = HeaderValue::from_str(&format!("Bearer {token}"));
        let mut header = header.map_err(|_| "the token has more than one line, or a control character")?;
        header.set_sensitive(true);
        Ok(Self { header, expires })
    }
}

impl PluginAnswer {
    fn into_token(self) -> Result<Token, String> {
        let expires = self.expiration_timestamp.map(|text| text.parse()).transpose();
        let expires =
            expires.map_err(|error| format!("the credential plugin's expirationTimestamp is wrong: {error}"))?;
        Token::new(&self.token, expires)
    }
}

/// Runs a credential plugin. What it writes to standard error, such as a link to log in at, goes to the user.
fn run(plugin: &ExecConfig) -> Result<PluginAnswer, String> {
    let program = plugin.command.as_deref().ok_or("the kubeconfig's exec has no command")?;
    let has_terminal = std::io::IsTerminal::is_terminal(&std::io::stdin());
    let is_interactive = has_terminal && plugin.interactive_mode != Some(ExecInteractiveMode::Never);
    let mut request =
        json!({"apiVersion": plugin.api_version, "kind": "ExecCredential", "spec": {"interactive": is_interactive}});
    if let Some(cluster) = &plugin.cluster {
        request["spec"]["cluster"] = json!(cluster);
    }

    let mut command = Command::new(program);
    command.args(plugin.args.iter().flatten());
    command.envs(plugin.env.iter().flatten().filter_map(|entry| Some((entry.get("name")?, entry.get("value")?))));
    command.env("KUBERNETES_EXEC_INFO", request.to_string());
    command.stdin(if is_interactive { Stdio::inherit() } else { Stdio::null() }).stderr(Stdio::inherit());
    let output = command.output().map_err(|error| format!("cannot run the credential plugin {program}: {error}"))?;
    if !output.status.success() {
        return Err(format!("the credential plugin {program} has failed, with {}", output.status));
    }
    // The error leaves the output out, because it may hold a secret.
    let credential: ExecCredential = serde_json::from_slice(&output.stdout)
        .map_err(|_| format!("the credential plugin {program} has not printed an ExecCredential in JSON"))?;
    Ok(credential.status)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_plugin_runs_again_only_when_its_token_has_expired() {
        for (expiry, runs) in [("2999-01-01T00:00:00Z", 1), ("2001-01-01T00:00:00Z", 3)] {
            let folder = tempfile::tempdir().unwrap();
            let script = r#"printf x >> "$RUNS"; printf '{"status": {"token": "%s", "expirationTimestamp": "%s"}}' "$(cat "$RUNS")" "$0""#;
            let env = json!([{"name": "RUNS", "value": folder.path().join("runs")}]);
            let user = json!({"exec": {"command": "sh", "args": ["-c", script, expiry], "env": env}});
            let mut user = serde_json::from_value(user).unwrap();
            let tokens = take_over(&mut user, ExecAuthCluster::default()).unwrap().unwrap();
            tokens.header().await.unwrap();
            assert_eq!(tokens.header().await.unwrap(), format!("Bearer {}", "x".repeat(runs)));
        }
    }
}
