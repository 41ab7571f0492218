//! The webhook's certificates: what to issue, trust and serve, as a function of the time.
//!
//! There are at most two, each self-signed and so its own authority. Halfway through the newer one's life the older
//! is replaced. The API server trusts both, and a replica serves the older until its last quarter. A certificate is
//! thus trusted long before it is served, and nothing depends on which watch is quicker.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::Context;
use k8s_openapi::ByteString;
use k8s_openapi::jiff::Timestamp;
use rcgen::{CertificateParams, DnType, ExtendedKeyUsagePurpose, KeyPair};
use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

/// How the Secret's keys begin for each of the two certificates.
const SLOTS: [&str; 2] = ["newer", "older"];
/// A certificate is valid from this long before it was made, in case the API server's clock is behind.
const BACKDATE: Duration = Duration::from_secs(3600);
/// The share of the newer certificate's life after which the next one is issued.
const ROTATE_AT_AGE: f64 = 0.5;
/// The share of a certificate's life after which a newer one is served in its place.
const RETIRE_AT_AGE: f64 = 0.75;

type SecretData = BTreeMap<String, ByteString>;

/// One self-signed certificate, with its private key.
#[derive(Clone, Debug)]
pub struct Certificate {
    pem: String,
    key: String,
    pub issued: Timestamp,
    pub expires: Timestamp,
    /// The configuration of a server that presents it.
    pub tls: Arc<ServerConfig>,
}

impl Certificate {
    fn new(pem: String, key: String, issued: Timestamp, expires: Timestamp) -> anyhow::Result<Self> {
        let certificate = CertificateDer::from_pem_slice(pem.as_bytes())?;
        let private_key = PrivateKeyDer::from_pem_slice(key.as_bytes())?;
        let config = ServerConfig::builder_with_provider(lanyard_telemetry::crypto_provider().into())
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_single_cert(vec![certificate], private_key)?;
        Ok(Self { pem, key, issued, expires, tls: Arc::new(config) })
    }

    /// Reads one slot of the Secret, unless it is absent or damaged.
    fn load(data: &SecretData, slot: &str) -> Option<Self> {
        let text = |part: &str| String::from_utf8(data.get(&format!("{slot}.{part}"))?.0.clone()).ok();
        let issued: Timestamp = text("issued")?.parse().ok()?;
        let expires: Timestamp = text("expires")?.parse().ok()?;
        if issued >= expires {
            return None;
        }
        Self::new(text("crt")?, text("key")?, issued, expires).ok()
    }

    fn issue(host: &str, lifetime: Duration, now: Timestamp) -> anyhow::Result<Self> {
        let mut params = CertificateParams::new([host.to_owned()])?;
        params.distinguished_name.push(DnType::CommonName, format!("Lanyard webhook {}", now.as_second()));
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
        params.not_before = (SystemTime::from(now) - BACKDATE).into();
        params.not_after = (SystemTime::from(now) + lifetime).into();
        let key = KeyPair::generate()?;
        Self::new(params.self_signed(&key)?.pem(), key.serialize_pem(), now, now + lifetime)
    }

    /// The share of its life that is gone. That is over 1 once it has expired.
    fn age(&self, now: Timestamp) -> f64 {
        now.duration_since(self.issued).div_duration_f64(self.expires.duration_since(self.issued))
    }
}

/// The certificates in the Secret, the newer first.
#[derive(Clone, Debug, Default)]
pub struct Certificates(Vec<Certificate>);

impl Certificates {
    /// Reads the Secret. Whatever is damaged counts as absent, and is issued again.
    pub fn load(data: &SecretData) -> Self {
        Self(SLOTS.into_iter().filter_map(|slot| Certificate::load(data, slot)).collect())
    }

    /// What to store in the Secret.
    pub fn to_secret_data(&self) -> SecretData {
        let mut data = SecretData::new();
        for (slot, certificate) in SLOTS.iter().zip(&self.0) {
            let parts = [
                ("crt", certificate.pem.clone()),
                ("key", certificate.key.clone()),
                ("issued", certificate.issued.to_string()),
                ("expires", certificate.expires.to_string()),
            ];
            for (part, text) in parts {
                data.insert(format!("{slot}.{part}"), ByteString(text.into_bytes()));
            }
        }
        data
    }

    /// The next pair, if it is time for one.
    pub fn rotated(&self, host: &str, lifetime: Duration, now: Timestamp) -> anyhow::Result<Option<Self>> {
        let newer = self.0.first();
        if newer.is_some_and(|newer| newer.age(now) < ROTATE_AT_AGE) {
            return Ok(None);
        }
        let issued = Certificate::issue(host, lifetime, now).context("cannot issue a certificate")?;
        let mut next = vec![issued];
        if let Some(newer) = newer {
            next.push(newer.clone());
        }
        Ok(Some(Self(next)))
    }

    /// The certificates, in PEM, that the API server should trust.
    pub fn bundle(&self) -> String {
        self.0.iter().map(|certificate| certificate.pem.as_str()).collect()
    }

    /// The one to serve, of those that are in the API server's bundle and have not expired. That is the oldest that is
    /// not yet due to retire, or else the newest.
    pub fn choose(&self, trusted: &str, now: Timestamp) -> Option<&Certificate> {
        let usable =
            || self.0.iter().filter(|certificate| trusted.contains(&certificate.pem) && now < certificate.expires);
        usable().rfind(|certificate| certificate.age(now) < RETIRE_AT_AGE).or_else(|| usable().next())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_served_was_trusted_long_before_and_is_far_from_its_end() {
        let lifetime = Duration::from_secs(100);
        let start = Timestamp::now();
        let mut stored = SecretData::new();
        let mut bundles = Vec::new();
        let mut served = Vec::new();
        for second in 0..300 {
            let now = start + Duration::from_secs(second);
            if let Some(next) = Certificates::load(&stored).rotated("a.b.svc", lifetime, now).unwrap() {
                stored = next.to_secret_data();
            }
            let certificates = Certificates::load(&stored);
            bundles.push(certificates.bundle());
            let chosen = certificates.choose(&certificates.bundle(), now).unwrap();
            assert!(chosen.age(now) < 0.75 && bundles[second.saturating_sub(20) as usize].contains(&chosen.pem));
            served.push(chosen.pem.clone());
        }
        served.dedup();
        assert_eq!(served.len(), 6);

        stored.insert("newer.key".into(), ByteString(b"damaged".into()));
        assert!(Certificates::load(&stored).rotated("a.b.svc", lifetime, start + lifetime * 3).unwrap().is_some());
    }
}
