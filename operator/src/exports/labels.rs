//! The labels that tie an EndpointSlice to its Service and to Lanyard.

use kube::api::ObjectMeta;

/// The key and the value of the label that marks a slice as Lanyard's.
pub const MANAGED_BY: (&str, &str) = ("endpointslice.kubernetes.io/managed-by", "operator.lanyard.dev");
/// The key of the label that names a slice's Service.
pub const SERVICE_NAME: &str = "kubernetes.io/service-name";

/// The `<namespace>/<name>` of the Service that a slice belongs to.
pub fn service_key(slice: &ObjectMeta) -> String {
    let namespace = slice.namespace.as_deref().unwrap_or_default();
    let service = slice.labels.as_ref().and_then(|labels| labels.get(SERVICE_NAME));
    format!("{namespace}/{}", service.map_or("", String::as_str))
}
