//! Finds registries by unicast DNS-SD.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use futures::future::join_all;
use hickory_resolver::config::{LookupIpStrategy, ResolverConfig};
use hickory_resolver::net::NetError;
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::rr::{Name, RData, RecordType};
use hickory_resolver::{TokioResolver, system_conf};

use super::Advert;
use crate::model::ApiVersion;

const TIMEOUT: Duration = Duration::from_secs(2);
const MAX_INSTANCES: usize = 32;

/// The registries of `domains`, or else of the host's search domains. `None` if DNS has none at all, suitable or not.
///
/// The host's settings are read each time, because DHCP may have changed them.
pub async fn browse(wanted: (ApiVersion, bool), domains: &[Name]) -> Result<Option<Vec<Advert>>, NetError> {
    let Ok((config, _)) = system_conf::read_system_conf() else { return Ok(None) };
    let domains = if domains.is_empty() {
        config.domain().into_iter().chain(config.search()).cloned().collect()
    } else {
        domains.to_vec()
    };
    let services = super::services(wanted.0);
    let kind =
        |service, domain: &Name| Name::from_labels([&*format!("_{service}"), "_tcp"]).ok()?.append_domain(domain).ok();
    let mut kinds: Vec<Name> =
        domains.iter().flat_map(|domain| services.iter().filter_map(|s| kind(s, domain))).collect();
    kinds.sort();
    kinds.dedup();

    let resolver = resolver(config)?;
    let answers = join_all(kinds.into_iter().map(|kind| records(&resolver, kind, RecordType::PTR))).await;
    let pointers = answers.iter().flatten().flatten();
    let instances: Vec<&Name> =
        pointers.filter_map(|data| if let RData::PTR(name) = data { Some(&name.0) } else { None }).collect();
    if instances.is_empty() {
        return answers.into_iter().find_map(Result::err).map_or(Ok(None), Err);
    }
    let adverts =
        join_all(instances.into_iter().take(MAX_INSTANCES).map(|name| resolve(&resolver, wanted, name))).await;
    Ok(Some(adverts.into_iter().flatten().flatten().collect()))
}

fn resolver(config: ResolverConfig) -> Result<TokioResolver, NetError> {
    let mut builder = TokioResolver::builder_with_config(config, TokioRuntimeProvider::default());
    let options = builder.options_mut();
    (options.timeout, options.attempts, options.ip_strategy) = (TIMEOUT, 1, LookupIpStrategy::Ipv4thenIpv6);
    builder.build()
}

async fn records(resolver: &TokioResolver, name: Name, kind: RecordType) -> Result<Vec<RData>, NetError> {
    match resolver.lookup(name, kind).await {
        Ok(found) => Ok(found.answers().iter().map(|record| record.data.clone()).collect()),
        Err(error) if error.is_no_records_found() => Ok(Vec::new()),
        Err(error) => Err(error),
    }
}

async fn resolve(resolver: &TokioResolver, wanted: (ApiVersion, bool), instance: &Name) -> Option<Vec<Advert>> {
    let [locations, texts] = [RecordType::SRV, RecordType::TXT].map(|kind| records(resolver, instance.clone(), kind));
    let (locations, texts) = tokio::try_join!(locations, texts).ok()?;
    let location =
        locations.into_iter().find_map(|data| if let RData::SRV(location) = data { Some(location) } else { None })?;
    let entries =
        texts.iter().filter_map(|data| if let RData::TXT(text) = data { Some(text.txt_data.iter()) } else { None });
    let mut text: BTreeMap<String, String> = entries
        .flatten()
        .filter_map(|entry| str::from_utf8(entry).ok()?.split_once('='))
        .map(|(key, value)| (key.to_ascii_lowercase(), value.to_owned()))
        .collect();
    text.entry("pri".to_owned()).or_insert_with(|| location.priority.to_string());

    let (host, addresses) = (location.target.to_ascii(), resolver.lookup_ip(location.target.clone()).await.ok()?);
    let advert = |address| Advert::discovered(wanted, &host, SocketAddr::new(address, location.port), &text);
    Some(addresses.iter().filter_map(advert).collect())
}
