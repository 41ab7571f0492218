//! The far end of a link, written from the protocol's description, so that it can send what a gateway never would.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::Arc;

use anyhow::Result;
use lanyard_e2e::Host;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};

// The types of the link's messages.
pub const HELLO: u8 = 1;
pub const ALIVE: u8 = 2;
pub const ANNOUNCE: u8 = 3;
pub const OPEN: u8 = 5;

pub struct Impostor {
    tls: StreamOwned<ClientConnection, TcpStream>,
    next_stream: u32,
}

/// Encodes one message of the link: its type, its length and its body.
pub fn message(kind: u8, body: &[u8]) -> Vec<u8> {
    [&[kind][..], &(body.len() as u32).to_be_bytes(), body].concat()
}

impl Impostor {
    /// Connects as site 2 to site 1. It trusts the certificate authority in the folder `trusted`, and presents the
    /// certificate in the folder `own`, if any. It fails unless the gateway says hello.
    pub fn connect(host: &Host, address: &str, trusted: &str, own: Option<&str>) -> Result<Self> {
        let mut roots = RootCertStore::empty();
        roots.add(CertificateDer::from_pem_file(format!("{trusted}/ca.crt"))?)?;
        let builder = ClientConfig::builder_with_provider(lanyard_telemetry::crypto_provider().into());
        let builder = builder.with_safe_default_protocol_versions()?.with_root_certificates(roots);
        let config = match own {
            None => builder.with_no_client_auth(),
            Some(own) => builder.with_client_auth_cert(
                vec![CertificateDer::from_pem_file(format!("{own}/tls.crt"))?],
                PrivateKeyDer::from_pem_file(format!("{own}/tls.key"))?,
            )?,
        };
        let connection = ClientConnection::new(Arc::new(config), "gateway.lanyard.invalid".try_into()?)?;
        let mut tls = StreamOwned::new(connection, host.connect(format!("{address}:7400").parse()?)?);
        tls.write_all(&message(HELLO, br#"{"name": "impostor", "siteId": 2, "remoteSiteId": 1, "later": true}"#))?;
        tls.read_exact(&mut [0; 5])?;
        Ok(Self { tls, next_stream: 1 })
    }

    /// Opens a yamux stream that starts with `bytes`.
    pub fn open(&mut self, bytes: &[u8]) -> Result<()> {
        const DATA_WITH_SYN: [u8; 4] = [0, 0, 0, 1];
        let stream_id = self.next_stream.to_be_bytes();
        let length = (bytes.len() as u32).to_be_bytes();
        self.tls.write_all(&[&DATA_WITH_SYN, &stream_id, &length, bytes].concat())?;
        self.next_stream += 2;
        Ok(self.tls.flush()?)
    }
}
