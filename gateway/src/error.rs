//! The ways in which a link fails.

use std::io;

/// Why a link did not come up, or ended.
#[derive(Debug, thiserror::Error)]
pub enum LinkError {
    #[error("cannot connect to {0}: {1}")]
    Unreachable(String, io::Error),
    #[error("the credentials do not match; the two ends need the two folders of one `gateway keygen`")]
    Credentials,
    /// The two ends disagree about the site ids.
    #[error("{0}")]
    Sites(String),
    #[error("the other gateway already has a link; each link needs its own pair of gateways")]
    Busy,
    #[error("the other end has gone silent")]
    Silent,
    #[error("the other end closed the link")]
    Closed,
    #[error("the other end broke the protocol: {0}")]
    Protocol(&'static str),
    #[error("the link failed: {0}")]
    Io(io::Error),
}

impl LinkError {
    /// A fixed word for a metric label.
    pub fn label(&self) -> &'static str {
        match self {
            Self::Unreachable(..) => "unreachable",
            Self::Credentials => "credentials",
            Self::Sites(_) => "sites",
            Self::Busy => "busy",
            Self::Silent => "silent",
            Self::Closed | Self::Io(_) => "closed",
            Self::Protocol(_) => "protocol",
        }
    }
}

impl From<io::Error> for LinkError {
    fn from(error: io::Error) -> Self {
        use rustls::Error::{AlertReceived, InvalidCertificate, NoCertificatesPresented};
        match error.get_ref().and_then(|inner| inner.downcast_ref()) {
            Some(InvalidCertificate(_) | AlertReceived(_) | NoCertificatesPresented) => Self::Credentials,
            Some(_) => Self::Protocol("it does not speak a gateway's TLS"),
            None if error.kind() == io::ErrorKind::UnexpectedEof => Self::Closed,
            None => Self::Io(error),
        }
    }
}

impl From<yamux::ConnectionError> for LinkError {
    fn from(error: yamux::ConnectionError) -> Self {
        match error {
            yamux::ConnectionError::Io(error) | yamux::ConnectionError::Decode(yamux::FrameDecodeError::Io(error)) => {
                error.into()
            }
            yamux::ConnectionError::Closed => Self::Closed,
            _ => Self::Protocol("it misused the multiplexer"),
        }
    }
}
