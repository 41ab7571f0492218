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
use tokio::sync::broadcast::Receiver;
use tokio::sync::broadcast::error::TryRecvError;

use super::Board;

/// The most rows in one event, so that a viewer costs little memory however many peers there are.
const BATCH: usize = 500;
/// Changes are gathered for this long.
const GAP: Duration = Duration::from_millis(200);

type Item = Result<Event, axum::Error>;

struct Viewer {
    board: Board,
    unsent: BTreeSet<Arc<str>>,
    changes: Option<Receiver<Arc<str>>>,
}

/// `peers` events. One with `reset` starts again from nothing, and one with `complete` leaves the viewer up to date.
pub fn peers(board: Board) -> impl Stream<Item = Item> {
    stream::unfold(Viewer { board, unsent: BTreeSet::new(), changes: None }, async |mut viewer| {
        Some((viewer.next().await, viewer))
    })
}

impl Viewer {
    async fn next(&mut self) -> Item {
        let is_reset = self.unsent.is_empty() && !self.gather().await;
        if is_reset {
            let (all, changes) = self.board.follow();
            (self.unsent, self.changes) = (all.into_iter().collect(), Some(changes));
        }
        let (mut rows, mut gone) = (Vec::new(), Vec::new());
        for key in std::iter::from_fn(|| self.unsent.pop_first()).take(BATCH) {
            match self.board.get(&key) {
                Some(object) => rows.push(row(&object)),
                None => gone.push(key),
            }
        }
        let is_complete = self.unsent.is_empty() && self.board.is_open();
        let recent = is_complete.then(|| self.board.recent());
        Event::default().event("peers").json_data(
            json!({"reset": is_reset, "complete": is_complete, "rows": rows, "gone": gone, "recent": recent}),
        )
    }

    /// Waits for changes, and says whether it has all of them.
    async fn gather(&mut self) -> bool {
        let Some(changes) = &mut self.changes else { return false };
        let Ok(first) = changes.recv().await else { return false };
        self.unsent.insert(first);
        tokio::time::sleep(GAP).await;
        loop {
            match changes.try_recv() {
                Ok(key) => _ = self.unsent.insert(key),
                Err(error) => return error == TryRecvError::Empty,
            }
        }
    }
}

fn row(object: &PeerNode) -> Value {
    let (spec, status) = (&object.spec, object.status.clone().unwrap_or_default());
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
    let site = |site: &Site| json!({"name": site.name_any(), "id": site.status.as_ref().and_then(|status| status.id)});
    let link = |link: &SiteLink| {
        let state =
            link.status.as_ref().and_then(|status| status.conditions.iter().find(|each| each.type_ == CONNECTED));
        let (is_up, message) = (state.is_some_and(|state| state.status == "True"), state.map(|state| &state.message));
        json!({"name": link.name_any(), "from": link.spec.local_site, "to": link.spec.remote_site, "up": is_up, "message": message})
    };
    let sites = lists("sites", lanyard_cluster::watch(Api::all(client.clone()), Config::default()), site);
    let links =
        has_links.then(|| lists("links", lanyard_cluster::watch(Api::all(client.clone()), Config::default()), link));
    stream::select(sites, stream::iter(links).flatten())
}

fn lists<K: ResourceExt>(
    event: &'static str,
    changes: BoxStream<'static, Change<K>>,
    describe: fn(&K) -> Value,
) -> impl Stream<Item = Item> {
    let (mut mirror, mut sent) = (Mirror::default(), None);
    changes.filter_map(move |change| {
        mirror.apply(change);
        let list: Option<Vec<Value>> = mirror.is_synced.then(|| mirror.objects.values().map(describe).collect());
        let is_new = std::mem::replace(&mut sent, list) != sent;
        std::future::ready(is_new.then(|| Event::default().event(event).json_data(&sent)))
    })
}
