//! The labels that tie an EndpointSlice to its Service and to Lanyard.

use k8s_openapi::api::core::v1::Service;
use kube::ResourceExt;
use kube::api::ObjectMeta;

/// The key and the value of the label that marks a slice as Lanyard's.
pub const MANAGED_BY: (&str, &str) = ("endpointslice.kubernetes.io/managed-by", "operator.lanyard.dev");
/// The key of the label that names a slice's Service.
const SERVICE_NAME: &str = "kubernetes.io/service-name";
/// The key of the label that has proxies pass a slice over.
const HEADLESS: &str = "service.kubernetes.io/headless";
/// An annotation on a slice: the keys of the labels that are copies of its Service's, with commas between.
const COPIED_LABELS: &str = "lanyard.dev/service-labels";

pub fn is_headless(service: &Service) -> bool {
    service.spec.as_ref().is_some_and(|spec| spec.cluster_ip.as_deref() == Some("None"))
}

/// A slice's metadata, with the labels that Kubernetes gives its own slices: the Service's, and those that tie it to
/// the Service. Other people's labels stay.
pub fn labelled(mut slice: ObjectMeta, service: &Service) -> ObjectMeta {
    let mut labels = slice.labels.take().unwrap_or_default();
    let mut annotations = slice.annotations.take().unwrap_or_default();
    for key in annotations.remove(COPIED_LABELS).iter().flat_map(|keys| keys.split(',')) {
        labels.remove(key);
    }
    if !service.labels().is_empty() {
        let keys: Vec<&str> = service.labels().keys().map(String::as_str).collect();
        annotations.insert(COPIED_LABELS.to_owned(), keys.join(","));
    }
    labels.extend(service.labels().clone());

    labels.insert(SERVICE_NAME.to_owned(), service.name_any());
    labels.insert(MANAGED_BY.0.to_owned(), MANAGED_BY.1.to_owned());
    labels.remove(HEADLESS);
    if is_headless(service) {
        labels.insert(HEADLESS.to_owned(), String::new());
    }
    let annotations = if annotations.is_empty() { None } else { Some(annotations) };
    ObjectMeta { labels: Some(labels), annotations, ..slice }
}

/// The `<namespace>/<name>` of the Service that a slice belongs to.
pub fn service_key(slice: &ObjectMeta) -> String {
    let namespace = slice.namespace.as_deref().unwrap_or_default();
    let service = slice.labels.as_ref().and_then(|labels| labels.get(SERVICE_NAME));
    format!("{namespace}/{}", service.map_or("", String::as_str))
}
