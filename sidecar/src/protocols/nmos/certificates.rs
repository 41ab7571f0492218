//! TLS settings, from PEM text.

use std::sync::Arc;

use anyhow::{Context, ensure};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{RootCertStore, ServerConfig};

/// Makes a server's TLS settings from its certificate chain and its key.
pub fn server(chain: &str, key: &str) -> anyhow::Result<Arc<ServerConfig>> {
    let key = PrivateKeyDer::from_pem_slice(key.trim().as_bytes()).context("there is no PEM private key")?;
    let builder = ServerConfig::builder_with_provider(lanyard_telemetry::crypto_provider().into());
    let builder = builder.with_safe_default_protocol_versions()?.with_no_client_auth();
    let config =
        builder.with_single_cert(certificates(chain)?, key).context("the key does not suit the certificate")?;
    Ok(Arc::new(config))
}

/// Reads the certificates that a client should trust.
pub fn authorities(pem: &str) -> anyhow::Result<RootCertStore> {
    let mut store = RootCertStore::empty();
    for certificate in certificates(pem)? {
        store.add(certificate)?;
    }
    Ok(store)
}

fn certificates(pem: &str) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    let all = CertificateDer::pem_slice_iter(pem.trim().as_bytes()).collect::<Result<Vec<_>, _>>()?;
    ensure!(!all.is_empty(), "there is no PEM certificate");
    Ok(all)
}
