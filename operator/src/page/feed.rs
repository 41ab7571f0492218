//! The events that keep one viewer's page current.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use axum::response::sse::Event;
use futures::stream::{self, BoxStream, Stream, StreamExt};
use kube::runtime::watcher::Config;
use kube::{Api, Client, ResourceExt};
use lanyard_cluster::{Change, Mirror};
use lanyard_crds::{CONNECTED, NAME_CONFLICT, PeerNode, Site, SiteLink};
use serde_json::{Value, json};
use tokio::sync::OwnedSemaphorePermit;
use tokio::sync::broadcast::Receiver;
use tokio::sync::broadcast::error::TryRecvError;

use super::model::PageModel;

/// The most rows in one event, so that a viewer costs little memory however many peers there are.
const MAX_ROWS: usize = 500;
/// Changes are gathered for this long.
const BATCH_DELAY: Duration = Duration::from_millis(200);

type Item = Result<Event, axum::Error>;

/// One open page.
struct Viewer {
    model: PageModel,
    /// The names of the objects whose latest state the viewer lacks.
    unsent: BTreeSet<Arc<str>>,
    /// `None` until the first event.
    changes: Option<Receiver<Arc<str>>>,
    /// The viewer's place within the limit on viewers, which is given back when its stream is dropped.
    _permit: OwnedSemaphorePermit,
}

/// `peers` events. One with `reset` starts again from nothing, and one with `complete` leaves the viewer up to date.
pub fn peers(model: PageModel, permit: OwnedSemaphorePermit) -> impl Stream<Item = Item> {
    let viewer = Viewer { model, unsent: BTreeSet::new(), changes: None, _permit: permit };
    stream::unfold(viewer, async |mut viewer| {
        let event = viewer.next_event().await;
        Some((event, viewer))
    })
}

impl Viewer {
    async fn next_event(&mut self) -> Item {
        let mut is_reset = false;
        if self.unsent.is_empty() {
            let has_every_change = self.gather_changes().await;
            is_reset = !has_every_change;
        }
        if is_reset {
            let (all, changes) = self.model.subscribe();
            self.unsent = all.into_iter().collect();
            self.changes = Some(changes);
        }
        let mut rows = Vec::new();
        let mut gone = Vec::new();
        for _ in 0..MAX_ROWS {
            let Some(key) = self.unsent.pop_first() else { break };
            match self.model.get(&key) {
                Some(object) => rows.push(row(&object)),
                None => gone.push(key),
            }
        }
        let is_complete = self.unsent.is_empty() && self.model.is_synced();
        let recent = is_complete.then(|| self.model.recent());
        let data = json!({"reset": is_reset, "complete": is_complete, "rows": rows, "gone": gone, "recent": recent});
        Event::default().event("peers").json_data(data)
    }

    /// Waits for changes, and says whether it has all of them. A viewer that is new, or has fallen behind, does not.
    async fn gather_changes(&mut self) -> bool {
        let Some(changes) = &mut self.changes else { return false };
        let Ok(first) = changes.recv().await else { return false };
        self.unsent.insert(first);
        tokio::time::sleep(BATCH_DELAY).await;
        loop {
            match changes.try_recv() {
                Ok(key) => {
                    self.unsent.insert(key);
                }
                Err(TryRecvError::Empty) => return true,
                Err(TryRecvError::Lagged(_) | TryRecvError::Closed) => return false,
            }
        }
    }
}

/// What the page's table shows of one PeerNode.
fn row(object: &PeerNode) -> Value {
    let spec = &object.spec;
    let status = object.status.clone().unwrap_or_default();
    json!({
        "key": object.metadata.name,
        "name": spec.name,
        "phase": status.phase.map_or("Pending", |phase| phase.as_str()),
        "site": status.site,
        "network": spec.network,
        "via": spec.via,
        "protocol": spec.protocol,
        "addresses": spec.addresses,
        "port": spec.reachable_services().next().map(|service| service.port),
        "roles": spec.roles,
        "dnsName": status.dns_name,
        "conflict": status.conditions.iter().any(|each| each.type_ == NAME_CONFLICT && each.status == "True"),
    })
}

/// `sites` and `links` events, each with the whole list. They are few, so they are watched only while someone looks.
pub fn topology(client: &Client, has_links: bool) -> impl Stream<Item = Item> + use<> {
    let site_changes = lanyard_cluster::watch(Api::all(client.clone()), Config::default());
    let sites = lists("sites", site_changes, describe_site);
    let link_changes = if has_links {
        lanyard_cluster::watch(Api::all(client.clone()), Config::default())
    } else {
        stream::empty().boxed()
    };
    let links = lists("links", link_changes, describe_link);
    stream::select(sites, links)
}

fn describe_site(site: &Site) -> Value {
    json!({"name": site.name_any(), "id": site.status.as_ref().and_then(|status| status.id)})
}

fn describe_link(link: &SiteLink) -> Value {
    let mut conditions = link.status.iter().flat_map(|status| &status.conditions);
    let connected = conditions.find(|condition| condition.type_ == CONNECTED);
    json!({
        "name": link.name_any(),
        "from": link.spec.local_site,
        "to": link.spec.remote_site,
        "up": connected.is_some_and(|condition| condition.status == "True"),
        "message": connected.map(|condition| &condition.message),
    })
}

/// An event named `event` with the whole list of objects, each time that the list's description changes.
fn lists<K: ResourceExt>(
    event: &'static str,
    changes: BoxStream<'static, Change<K>>,
    describe: fn(&K) -> Value,
) -> impl Stream<Item = Item> {
    let mut mirror = Mirror::default();
    let mut last_sent: Option<Vec<Value>> = None;
    let mut event_for = move |change| {
        mirror.apply(change);
        if !mirror.is_synced {
            return None;
        }
        let list: Vec<Value> = mirror.objects.values().map(describe).collect();
        if last_sent.as_ref() == Some(&list) {
            return None;
        }
        let item = Event::default().event(event).json_data(&list);
        last_sent = Some(list);
        Some(item)
    };
    changes.filter_map(move |change| std::future::ready(event_for(change)))
}
