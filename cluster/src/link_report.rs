//! What a gateway tells the operator. It rides on the gateway's Lease, so news and signs of life are one write.

use k8s_openapi::api::coordination::v1::Lease;
use kube::ResourceExt;
use serde::{Deserialize, Serialize};

/// The state of a SiteLink's gateway.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct LinkReport {
    /// The gateway's pod, which tells its report from its predecessor's.
    pub pod: String,
    /// The other gateway's name, while the link is up.
    pub remote: Option<String>,
    pub imported: usize,
    pub exported: usize,
    pub last_error: Option<String>,
}

impl LinkReport {
    /// The annotation that holds it, as JSON.
    pub const ANNOTATION: &str = "lanyard.dev/link-report";

    /// The name of a SiteLink's Lease, and of its Deployment.
    pub fn object_name(link: &str) -> String {
        format!("lanyard-gateway-{link}")
    }

    pub fn of(lease: &Lease) -> Option<Self> {
        serde_json::from_str(lease.annotations().get(Self::ANNOTATION)?).ok()
    }
}
