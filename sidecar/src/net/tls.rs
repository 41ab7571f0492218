//! A device's certificate is self-signed, so it is known by its hash alone.

use std::fmt;
use std::str::FromStr;
use std::sync::{Arc, Mutex, PoisonError};

use ring::digest::{SHA256, digest};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, Error, SignatureScheme};
use serde::{Deserialize, Serialize};

/// A certificate's SHA-256, in lower-case hex.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fingerprint(String);

impl Fingerprint {
    /// The fingerprint of a certificate in PEM, or else in DER.
    pub fn of(certificate: &[u8]) -> Self {
        let der = CertificateDer::from_pem_slice(certificate.trim_ascii()).unwrap_or(certificate.into());
        Self::of_der(&der)
    }

    fn of_der(certificate: &CertificateDer<'_>) -> Self {
        Self(digest(&SHA256, certificate).as_ref().iter().map(|byte| format!("{byte:02x}")).collect())
    }
}

impl FromStr for Fingerprint {
    type Err = &'static str;

    /// Reads a PEM certificate, or a hash as Lanyard or OpenSSL prints it.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if let Ok(certificate) = CertificateDer::from_pem_slice(text.trim().as_bytes()) {
            return Ok(Self::of_der(&certificate));
        }
        let hex = text.rsplit('=').next().unwrap_or(text).trim().replace(':', "").to_ascii_lowercase();
        let is_hash = hex.len() == 64 && hex.bytes().all(|byte| byte.is_ascii_hexdigit());
        if is_hash { Ok(Self(hex)) } else { Err("it is neither a SHA-256 fingerprint nor a PEM certificate") }
    }
}

impl fmt::Display for Fingerprint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// Accepts one certificate, or any if there is none to expect, and remembers the last that it was shown.
#[derive(Debug)]
pub struct Verifier {
    expected: Option<Fingerprint>,
    shown: Mutex<Option<Fingerprint>>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Verifier {
    /// Makes a verifier, and the TLS settings that use it.
    pub fn with_config(expected: Option<Fingerprint>) -> Result<(Arc<Self>, ClientConfig), Error> {
        let provider = lanyard_telemetry::crypto_provider();
        let verifier = Arc::new(Self {
            expected,
            shown: Mutex::default(),
            algorithms: provider.signature_verification_algorithms,
        });
        let builder = ClientConfig::builder_with_provider(provider.into()).with_safe_default_protocol_versions()?;
        let config = builder.dangerous().with_custom_certificate_verifier(verifier.clone()).with_no_client_auth();
        Ok((verifier, config))
    }

    /// The last certificate that it was shown, unless that was the expected one.
    pub fn unexpected(&self) -> Option<Fingerprint> {
        let shown = self.shown.lock().unwrap_or_else(PoisonError::into_inner).clone();
        if shown == self.expected { None } else { shown }
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        *self.shown.lock().unwrap_or_else(PoisonError::into_inner) = Some(Fingerprint::of_der(certificate));
        if self.expected.is_some() && self.unexpected().is_some() {
            return Err(CertificateError::ApplicationVerificationFailure.into());
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
