//! Joins the [`Client`] to HTTP, to discovery and to the clock.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use futures::FutureExt;
use hickory_resolver::proto::rr::Name;
use lanyard_discovery::printable;
use reqwest::header::{CONTENT_LENGTH, CONTENT_TYPE, LOCATION};
use rustls::{ClientConfig, RootCertStore};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use super::{Advert, Answer, Client, Request, Resources, unicast};
use crate::model::ApiVersion;

/// How long unregistering may hold up a shutdown.
const FAREWELL: Duration = Duration::from_secs(3);
/// How often unicast DNS is asked, with a registry and without.
const LOOKUP_GAPS: [Duration; 2] = [Duration::from_secs(30), Duration::from_secs(3)];
/// This much of a refusal's body is read, for the log.
const MAX_EXPLANATION: usize = 400;

/// How a Node registers.
#[derive(Debug)]
pub struct Settings {
    /// The version that it speaks.
    pub api: ApiVersion,
    /// The time between heartbeats, and the longest wait for any answer.
    pub heartbeat: Duration,
    /// The only registries to use. If there are none, they are discovered.
    pub registries: Vec<Advert>,
    /// The domains to browse by unicast DNS. If there are none, the host's search domains are.
    pub domains: Vec<Name>,
    /// With these, only registries that have TLS are discovered.
    pub authorities: Option<RootCertStore>,
}

/// What a registering Node follows, and what it reports.
#[derive(Debug)]
pub struct Inputs {
    /// What to register.
    pub resources: watch::Receiver<Resources>,
    /// The suitable registries that mDNS knows of.
    pub browsed: watch::Receiver<Vec<Advert>>,
    /// Whether a registry has the Node.
    pub is_registered: watch::Sender<bool>,
    /// Told each time that a new registry is discovered.
    pub found: watch::Sender<()>,
}

/// Keeps a Node registered until `stop`, and then unregisters it.
pub async fn register(settings: Settings, inputs: Inputs, stop: CancellationToken) {
    let registries = watch::Sender::new(settings.registries.clone());
    let discover = async {
        if settings.registries.is_empty() {
            discover(&settings, &inputs, &registries).await;
        }
        std::future::pending().await
    };
    let overdue = async {
        stop.cancelled().await;
        tokio::time::sleep(FAREWELL).await;
    };
    tokio::select! {
        () = keep(&settings, &inputs, registries.subscribe(), &stop) => {}
        () = discover => {}
        () = overdue => {}
    }
    inputs.is_registered.send_replace(false);
}

/// Unicast DNS comes first: mDNS counts only while it has no registry at all. If DNS fails, its last answer stands.
async fn discover(settings: &Settings, inputs: &Inputs, registries: &watch::Sender<Vec<Advert>>) {
    let (mut browsed, mut is_registered) = (inputs.browsed.clone(), inputs.is_registered.subscribe());
    let (mut listed, mut asked) = (None, None::<Instant>);
    loop {
        let gap = LOOKUP_GAPS[usize::from(!*is_registered.borrow_and_update())];
        if asked.is_none_or(|asked| asked.elapsed() >= gap) {
            match unicast::browse((settings.api, settings.authorities.is_some()), &settings.domains).await {
                Ok(found) => listed = found,
                Err(error) => tracing::debug!(%error, "cannot browse for NMOS registries by unicast DNS"),
            }
            asked = Some(Instant::now());
        }
        let known = registries.send_replace(listed.clone().unwrap_or_else(|| browsed.borrow_and_update().clone()));
        if registries.borrow().iter().any(|registry| !known.contains(registry)) {
            inputs.found.send_replace(());
        }
        tokio::select! {
            Ok(()) = browsed.changed() => {}
            Ok(()) = is_registered.changed() => {}
            () = tokio::time::sleep(gap.saturating_sub(asked.map_or(gap, |asked| asked.elapsed()))) => {}
        }
    }
}

async fn keep(
    settings: &Settings,
    inputs: &Inputs,
    mut registries: watch::Receiver<Vec<Advert>>,
    stop: &CancellationToken,
) {
    let mut client = Client::new(settings.api, settings.heartbeat, Instant::now(), fastrand::u64(..));
    let (mut resources, mut http, mut is_leaving) =
        (inputs.resources.clone(), None::<(Advert, reqwest::Client)>, false);
    resources.mark_changed();
    registries.mark_changed();
    loop {
        let now = Instant::now();
        let next = client.poll(now);
        let wake = if next.is_some() { Some(now) } else { client.deadline(now) };
        if let Some((registry, request)) = next {
            http = http
                .filter(|(known, _)| *known == registry)
                .or_else(|| Some((registry.clone(), connect(settings, &registry)?)));
            let answer = match &http {
                Some((_, http)) => send(http, settings.api, &registry.url, &request).await,
                None => Answer::Failed,
            };
            client.finish(Instant::now(), &request, answer);
            let is_registered = client.registered_with().is_some();
            if inputs.is_registered.send_if_modified(|was| std::mem::replace(was, is_registered) != is_registered)
                && is_registered
            {
                tracing::info!(registry = registry.url, "registered as an NMOS Node");
            }
        } else if is_leaving {
            return;
        }
        tokio::select! {
            biased;
            () = std::future::ready(()), if is_leaving => {}
            () = stop.cancelled() => {
                is_leaving = true;
                client.leave(Instant::now());
            }
            Ok(()) = resources.changed() => client.set_resources(resources.borrow_and_update().clone()),
            Ok(()) = registries.changed() => client.set_registries(Instant::now(), registries.borrow_and_update().clone()),
            Some(()) = async { tokio::time::sleep_until(wake?.into()).map(Some).await } => {}
        }
    }
}

fn connect(settings: &Settings, registry: &Advert) -> Option<reqwest::Client> {
    let tls = ClientConfig::builder_with_provider(lanyard_telemetry::crypto_provider().into());
    let authorities = settings.authorities.clone().unwrap_or_else(RootCertStore::empty);
    let tls = tls.with_safe_default_protocol_versions().ok()?.with_root_certificates(authorities).with_no_client_auth();
    let mut builder = reqwest::Client::builder().tls_backend_preconfigured(tls).timeout(settings.heartbeat);
    builder = builder.no_proxy().redirect(reqwest::redirect::Policy::none()).http1_title_case_headers();
    if let Some((address, url)) = registry.address.zip(reqwest::Url::parse(&registry.url).ok()) {
        builder = builder.resolve(url.host_str()?, SocketAddr::new(address, 0));
    }
    builder.build().inspect_err(|error| tracing::warn!(%error, "cannot make an HTTP client")).ok()
}

async fn send(http: &reqwest::Client, own: ApiVersion, registry: &str, request: &Request) -> Answer {
    let url = |api, path: &str| format!("{registry}/x-nmos/registration/{api}/{path}");
    let (built, what) = match request {
        Request::Register(resource) => (
            http.post(url(own, "resource")).header(CONTENT_TYPE, "application/json").body(resource.registration()),
            format!("register the {} {}", resource.kind, resource.id),
        ),
        &Request::Delete(api, kind, id) => {
            (http.delete(url(api, &format!("resource/{}/{id}", kind.plural()))), format!("unregister the {kind} {id}"))
        }
        Request::Heartbeat(id) => (
            http.post(url(own, &format!("health/nodes/{id}"))).header(CONTENT_LENGTH, 0),
            "send a heartbeat".to_owned(),
        ),
    };
    let mut response = match built.send().await {
        Ok(response) => response,
        Err(error) => {
            let cause = std::iter::successors(Some(&error as &dyn std::error::Error), |error| error.source()).last();
            tracing::warn!(registry, "cannot {what}: {}", cause.unwrap_or(&error));
            return Answer::Failed;
        }
    };
    let status = response.status().as_u16();
    let location = response.headers().get(LOCATION).and_then(|location| location.to_str().ok());
    let conflict = location.and_then(|location| location.split('/').find_map(ApiVersion::from_path));
    // A connection is used again only if its body has been read. The request's timeout bounds this.
    let mut explanation = Vec::new();
    while let Ok(Some(chunk)) = response.chunk().await {
        explanation.extend(chunk.iter().take(MAX_EXPLANATION - explanation.len()));
    }
    match status {
        200..=299 => {}
        404 | 409 if !matches!(request, Request::Register(_)) => tracing::info!(registry, status, "cannot {what}"),
        _ => tracing::warn!(registry, status, "cannot {what}: {}", printable(explanation.trim_ascii())),
    }
    if status == 409 { Answer::Conflict(conflict) } else { Answer::Status(status) }
}
