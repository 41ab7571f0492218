//! A link's credentials. Each end has a self-signed certificate, and trusts the other's and nothing else, so there is
//! no authority whose key could make a third.

use std::sync::Arc;

use rcgen::{CertificateParams, DnType, KeyPair};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::version::TLS13;
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio_rustls::{TlsAcceptor, TlsConnector};

/// Gateways are reached through tunnels and port-forwards, so a certificate names no real host.
pub(crate) const SERVER_NAME: &str = "gateway.lanyard.invalid";
const ALPN: &[u8] = b"lanyard-link/1";

/// The files of one end: its certificate, its key, and the other end's certificate.
pub const FILES: [&str; 3] = ["tls.crt", "tls.key", "ca.crt"];

/// The contents of [`FILES`], in order.
pub type Pem = [String; 3];

/// Why credentials cannot be made or used.
#[derive(Debug, thiserror::Error)]
pub enum CredentialsError {
    #[error("{0} is not what `gateway keygen` wrote there")]
    Unreadable(&'static str),
    #[error("tls.key does not belong to tls.crt ({0})")]
    Mismatched(#[from] rustls::Error),
    #[error("cannot make a key: {0}")]
    Generation(#[from] rcgen::Error),
}

/// Makes credentials for the two ends of one link. They never expire, so that an expiry cannot cut a live broadcast.
pub fn generate() -> Result<[Pem; 2], CredentialsError> {
    let (a_certificate, a_key) = self_signed("Lanyard link, end A")?;
    let (b_certificate, b_key) = self_signed("Lanyard link, end B")?;
    Ok([[a_certificate.clone(), a_key, b_certificate.clone()], [b_certificate, b_key, a_certificate]])
}

/// A new certificate and its key, both as PEM.
fn self_signed(common_name: &str) -> Result<(String, String), rcgen::Error> {
    let mut params = CertificateParams::new([SERVER_NAME.to_owned()])?;
    params.distinguished_name.push(DnType::CommonName, common_name);
    let key = KeyPair::generate()?;
    Ok((params.self_signed(&key)?.pem(), key.serialize_pem()))
}

/// One end's credentials, ready for listening and for dialling.
#[derive(Clone)]
pub struct Credentials {
    pub(crate) acceptor: TlsAcceptor,
    pub(crate) connector: TlsConnector,
}

impl Credentials {
    /// Sets up TLS 1.3 from the contents of [`FILES`].
    pub fn new([own, key, other]: &Pem, mut provider: CryptoProvider) -> Result<Self, CredentialsError> {
        use CredentialsError::Unreadable;
        // Text that was pasted through YAML or a mail may be indented.
        let unindent = |pem: &str| pem.lines().map(str::trim).collect::<Vec<_>>().join("\n").into_bytes();
        let own = vec![CertificateDer::from_pem_slice(&unindent(own)).map_err(|_| Unreadable(FILES[0]))?];
        let key = PrivateKeyDer::from_pem_slice(&unindent(key)).map_err(|_| Unreadable(FILES[1]))?;
        let mut roots = RootCertStore::empty();
        let other = CertificateDer::from_pem_slice(&unindent(other)).map_err(|_| Unreadable(FILES[2]))?;
        roots.add(other).map_err(|_| Unreadable(FILES[2]))?;

        // AES-128 goes first, because it is the quickest cipher that is strong enough.
        provider.cipher_suites.sort_by_key(|suite| suite.suite() != rustls::CipherSuite::TLS13_AES_128_GCM_SHA256);
        let provider = Arc::new(provider);
        let roots = Arc::new(roots);
        let verifier = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone()).build();
        let mut server = ServerConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&TLS13])?
            .with_client_cert_verifier(verifier.map_err(|_| Unreadable(FILES[2]))?)
            .with_single_cert(own.clone(), key.clone_key())?;
        let mut client = ClientConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&TLS13])?
            .with_root_certificates(roots)
            .with_client_auth_cert(own, key)?;
        client.alpn_protocols = vec![ALPN.to_vec()];
        server.alpn_protocols = vec![ALPN.to_vec()];
        server.send_tls13_tickets = 0;
        Ok(Self { acceptor: Arc::new(server).into(), connector: Arc::new(client).into() })
    }
}
