//! The API server's failures, sorted by what the caller should do about them.

use std::time::Duration;

/// The longest pause that the API server can ask for, in seconds.
const MAX_RETRY_AFTER: u32 = 600;

/// A failure to reach the API server, or its refusal.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(
        "no Kubernetes credentials: this is not a pod with a service account token, and no kubeconfig could be \
         read; set KUBECONFIG ({0})"
    )]
    NoCredentials(String),
    #[error(
        "the API server does not know Lanyard's CRDs; install the Helm chart, or `kubectl apply -f crds/manifests`"
    )]
    MissingCrds,
    /// RBAC, a quota, an admission policy or a webhook has refused the request, in these words.
    #[error("{}", explain_refusal(.0))]
    Forbidden(String),
    #[error("the API server does not accept these credentials; check the kubeconfig or the service account token")]
    Unauthorized,
    #[error("{0}")]
    NotFound(String),
    /// Someone else wrote first.
    #[error("{0}")]
    Conflict(String),
    /// The same request would be refused again.
    #[error("the object is invalid: {0}")]
    Invalid(String),
    #[error("the API server asks for a pause of {0:?}")]
    Throttled(Duration),
    #[error("the API server is unavailable: {0}")]
    Unavailable(String),
}

impl Error {
    /// A fixed word for a metric label.
    pub fn label(&self) -> &'static str {
        match self {
            Self::NoCredentials(_) | Self::Forbidden(_) | Self::Unauthorized => "forbidden",
            Self::MissingCrds | Self::NotFound(_) => "not_found",
            Self::Conflict(_) => "conflict",
            Self::Invalid(_) => "invalid",
            Self::Throttled(_) => "throttled",
            Self::Unavailable(_) => "unavailable",
        }
    }

    /// Whether the request merely lost a race: the object has changed or gone, and the watch will say how.
    pub fn is_race(&self) -> bool {
        matches!(self, Self::Conflict(_) | Self::NotFound(_))
    }

    /// Whether any other request would probably have failed too.
    pub fn is_general(&self) -> bool {
        matches!(self, Self::NoCredentials(_) | Self::Unauthorized | Self::Throttled(_) | Self::Unavailable(_))
    }

    /// The pause that the API server has asked for. It is zero if it has asked for none.
    pub fn retry_after(&self) -> Duration {
        if let Self::Throttled(pause) = self { *pause } else { Duration::ZERO }
    }
}

impl From<kube::Error> for Error {
    fn from(error: kube::Error) -> Self {
        let status = match error {
            kube::Error::Api(status) => *status,
            kube::Error::SerdeError(error) if error.is_data() => return Self::Invalid(error.to_string()),
            other => return Self::Unavailable(root_cause(&other)),
        };
        let details = status.details.as_ref();
        let names_an_object = details.is_some_and(|details| !details.name.is_empty());
        let retry_after = details.map_or(0, |details| details.retry_after_seconds);
        match status.code {
            400 | 413 | 422 => Self::Invalid(status.message),
            // A policy or a webhook may give any code, and still means only this object.
            _ if is_from_admission(&status.message) => Self::Forbidden(status.message),
            401 => Self::Unauthorized,
            403 => Self::Forbidden(status.message),
            404 if !names_an_object => Self::MissingCrds,
            404 => Self::NotFound(status.message),
            409 => Self::Conflict(status.message),
            429 => Self::Throttled(Duration::from_secs(retry_after.clamp(1, MAX_RETRY_AFTER).into())),
            _ => Self::Unavailable(status.message),
        }
    }
}

/// Whether the API server's message is the verdict of an admission policy or a webhook, or a failure to call one.
fn is_from_admission(message: &str) -> bool {
    ["admission webhook", "failed calling webhook", "AdmissionPolicy"].iter().any(|words| message.contains(words))
}

/// The API server's own words. Advice is added only where they show that RBAC is the cause.
fn explain_refusal(message: &str) -> String {
    let is_rbac = message.contains("forbidden: User ") && message.contains(" cannot ");
    if is_rbac {
        format!(
            "an RBAC permission is missing; bind this account to the role that the Helm chart makes for it ({message})"
        )
    } else {
        format!("the API server refuses it: {message}")
    }
}

fn root_cause(error: &dyn std::error::Error) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}

#[cfg(test)]
mod tests {
    use kube::core::Status;

    use super::*;

    fn error(code: u16, message: &str) -> Error {
        kube::Error::Api(Status::failure(message, "").with_code(code).boxed()).into()
    }

    #[test]
    fn only_rbac_is_blamed_on_rbac() {
        let rbac = error(403, r#"sites is forbidden: User "a" cannot list resource "sites" at the cluster scope"#);
        assert!(rbac.to_string().starts_with("an RBAC permission is missing"));
        let quota = error(403, r#"endpointslices "a" is forbidden: exceeded quota: q"#);
        assert_eq!(
            quota.to_string(),
            r#"the API server refuses it: endpointslices "a" is forbidden: exceeded quota: q"#
        );
    }

    #[test]
    fn an_admission_verdict_concerns_one_object_whatever_its_code() {
        for code in [400, 401, 403, 404, 409, 429, 500, 503] {
            let error = error(code, r#"admission webhook "a" denied the request: no guests"#);
            assert!(!error.is_general() && !error.is_race() && error.to_string().ends_with("no guests"), "{code}");
        }
        assert!(error(401, "Unauthorized").is_general() && error(500, "etcdserver: timed out").is_general());
    }
}
