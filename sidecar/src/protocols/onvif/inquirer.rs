//! Asks a camera for its streams, and says why where it cannot.

use std::collections::HashMap;
use std::net::Ipv4Addr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use lanyard_discovery::onvif::{self, Call, LOGIN_ATTRIBUTE, MediaService, PROBLEM_ATTRIBUTE, Problem};
use lanyard_discovery::search::Details;
use lanyard_discovery::{PeerId, Stream};
use tokio::sync::watch;

use super::client::Client;
use super::logins::{Login, Logins};
use crate::protocols::search::{Finding, Inquirer, Target};

/// The longest that all the calls to one camera may take together.
const CONVERSATION_TIMEOUT: Duration = Duration::from_secs(60);

/// The revision of the login that each camera has refused, by its address and its id.
type Refusals = HashMap<(Ipv4Addr, PeerId), u8>;

/// Asks cameras, with the logins that there are.
#[derive(Clone)]
pub struct StreamInquirer {
    logins: watch::Receiver<Logins>,
    /// A PeerNode says the same, but there may be no cluster, and the PeerNode may be deleted.
    refusals: Arc<Mutex<Refusals>>,
    max_refusals: usize,
}

impl StreamInquirer {
    pub fn new(logins: watch::Receiver<Logins>, max_peers: usize) -> Self {
        Self { logins, refusals: Arc::default(), max_refusals: max_peers }
    }

    fn login_for(&self, target: &Target) -> Option<Arc<Login>> {
        self.logins.borrow().for_camera(target.address, [target.id.as_str(), &target.uuid])
    }

    fn refusals(&self) -> MutexGuard<'_, Refusals> {
        self.refusals.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Whether this camera has refused this revision of the login, from any sidecar.
    fn has_refused(&self, target: &Target, known: &Details, login: &Login) -> bool {
        let refused_here = self.refusals().get(&(target.address, target.id.clone())) == Some(&login.revision);
        refused_here || known.attributes.get(LOGIN_ATTRIBUTE) == Some(&login.revision.to_string())
    }

    async fn inquire(self, target: Target, known: Details) -> Finding {
        let login = self.login_for(&target);
        let result = match &login {
            None if !target.is_on_link => Err(Problem::OtherSubnet),
            Some(login) if self.has_refused(&target, &known, login) => Err(Problem::LoginRefused),
            _ => {
                let conversation = tokio::time::timeout(CONVERSATION_TIMEOUT, converse(&target, login.clone()));
                conversation.await.unwrap_or(Err(Problem::Unreachable))
            }
        };
        let problem = match result {
            Ok(details) => return Finding::Settled(details),
            Err(problem) => problem,
        };

        // The streams that are known stay. They most likely still play.
        let mut details = known;
        details.replaces_observer = false;
        let may_pass = matches!(problem, Problem::Unreachable | Problem::BadAnswer);
        if may_pass && !details.streams.is_empty() {
            return Finding::Failed(details);
        }
        let text = problem.attribute();
        if details.attributes.insert(PROBLEM_ATTRIBUTE.to_owned(), text.clone()) != Some(text) {
            tracing::warn!(peer = %target.id, address = %target.address, "cannot ask for streams: {problem}");
        }
        if let (Problem::LoginRefused, Some(login)) = (problem, login) {
            details.attributes.insert(LOGIN_ATTRIBUTE.to_owned(), login.revision.to_string());
            let mut refusals = self.refusals();
            if refusals.len() < self.max_refusals {
                refusals.insert((target.address, target.id), login.revision);
            }
        }
        if may_pass { Finding::Failed(details) } else { Finding::Settled(details) }
    }
}

impl Inquirer for StreamInquirer {
    type Dialect = onvif::Onvif;

    fn ask(&self, target: Target, known: Details) -> BoxFuture<'static, Finding> {
        self.clone().inquire(target, known).boxed()
    }

    /// An injected sidecar has no logins. If one is the observer, a sidecar that has a login takes its place.
    fn adopt(&self, target: &Target, mut details: Details) -> Details {
        let problem = details.attributes.get(PROBLEM_ATTRIBUTE);
        let lacks_login =
            [Problem::LoginNeeded, Problem::OtherSubnet].iter().any(|it| problem == Some(&it.attribute()));
        if lacks_login && self.login_for(target).is_some() {
            details.attributes.remove(PROBLEM_ATTRIBUTE);
            details.replaces_observer = true;
        }
        details
    }

    async fn changed(&mut self) {
        if self.logins.changed().await.is_err() {
            std::future::pending().await
        }
    }
}

/// Asks a camera what it is, and for the stream of each of its profiles.
async fn converse(target: &Target, login: Option<Arc<Login>>) -> Result<Details, Problem> {
    let mut client = Client::connect(target.address, &target.url, login.clone()).await?;
    let mut details = Details::default();
    match client.call(&target.url, Call::Information).await {
        Ok(answer) => details.attributes = answer.map(|answer| answer.information()).unwrap_or_default(),
        // Some cameras show their streams to anyone, and their serial number only to a user.
        Err(Problem::LoginNeeded) => {}
        Err(problem) => return Err(problem),
    }

    let password = login.as_ref().map(|login| login.password.as_str());
    let mut problem = Problem::BadAnswer;
    for service in media_services(&mut client, target).await? {
        let Some(answer) = client.call(&service.url, Call::Profiles(service.media)).await? else { continue };
        problem = Problem::NoProfiles;
        for profile in answer.profiles() {
            let answer = client.call(&service.url, Call::StreamUri(service.media, &profile.token)).await?;
            let Some(url) = answer.and_then(|answer| answer.stream_url()) else { continue };
            let mut stream = Stream::new(profile.name);
            stream.url = url.published(target.address.into(), password);
            stream.attributes = profile.attributes;
            details.streams.push(stream);
        }
        if details.streams.iter().any(|stream| stream.url.is_none()) {
            details.attributes.insert(PROBLEM_ATTRIBUTE.to_owned(), Problem::CredentialInUrl.attribute());
        }
        if !details.streams.is_empty() {
            return Ok(details);
        }
    }
    if problem == Problem::BadAnswer {
        return Err(problem);
    }
    details.attributes.insert(PROBLEM_ATTRIBUTE.to_owned(), problem.attribute());
    Ok(details)
}

/// The camera's media services, the best first. One that names none may take every call at its device service.
async fn media_services(client: &mut Client, target: &Target) -> Result<Vec<MediaService>, Problem> {
    for call in [Call::Services, Call::Capabilities] {
        let services = client.call(&target.url, call).await?.map(|answer| answer.media_services());
        if let Some(services) = services.filter(|services| !services.is_empty()) {
            return Ok(services);
        }
    }
    Ok(vec![MediaService::at(target.url.clone())])
}
