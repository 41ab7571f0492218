//! The API server's failures, sorted by what the caller should do about them.

use std::time::Duration;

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
    #[error("an RBAC permission is missing; bind this account to the role that the Helm chart makes for it ({0})")]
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
            401 => Self::Unauthorized,
            403 => Self::Forbidden(status.message),
            404 if !names_an_object => Self::MissingCrds,
            404 => Self::NotFound(status.message),
            409 => Self::Conflict(status.message),
            400 | 413 | 422 => Self::Invalid(status.message),
            429 => Self::Throttled(Duration::from_secs(retry_after.clamp(1, 60).into())),
            _ => Self::Unavailable(status.message),
        }
    }
}

fn root_cause(error: &dyn std::error::Error) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}
