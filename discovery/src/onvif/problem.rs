//! Why a camera's streams are not known.

/// The attribute that holds a [`Problem`], as its label, a colon and its sentence.
pub const PROBLEM_ATTRIBUTE: &str = "lanyard.dev/streams-problem";
/// The attribute that says which revision of a login the camera has refused, so that no sidecar tries that again.
pub const LOGIN_ATTRIBUTE: &str = "lanyard.dev/refused-login";

/// Why a camera's streams are missing, or may be outdated. No text of the camera's is in it, because that may repeat a
/// credential.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Problem {
    /// It refuses to answer without a login.
    #[error("the camera needs a login, and there is none for its address")]
    LoginNeeded,
    /// It has refused the login that there is.
    #[error("the camera has refused its login, which is not tried again until it changes")]
    LoginRefused,
    /// It cannot be connected to, or takes too long.
    #[error("the camera's ONVIF service does not answer")]
    Unreachable,
    /// Its datagrams come from an address that it is not safe to connect to.
    #[error("the camera speaks from another subnet, and no login names its address")]
    OtherSubnet,
    /// It answers with an error, a redirect, or something that is not ONVIF.
    #[error("the camera's answers cannot be used")]
    BadAnswer,
    /// It has no media profile that has a stream.
    #[error("the camera has no profile with a stream")]
    NoProfiles,
    /// The path of one of its streams holds a credential.
    #[error("the camera puts a credential in the path of a stream, so that stream's URL is left out")]
    CredentialInUrl,
}

impl Problem {
    /// A fixed word for programs to read.
    pub fn label(self) -> &'static str {
        match self {
            Self::LoginNeeded => "login_needed",
            Self::LoginRefused => "login_refused",
            Self::Unreachable => "unreachable",
            Self::OtherSubnet => "other_subnet",
            Self::BadAnswer => "bad_answer",
            Self::NoProfiles => "no_profiles",
            Self::CredentialInUrl => "credential_in_url",
        }
    }

    /// The value of [`PROBLEM_ATTRIBUTE`].
    pub fn attribute(self) -> String {
        format!("{}: {self}", self.label())
    }
}
