//! Decides which row of the table a record belongs to, where several devices may use one instance name.
//!
//! A device answers from several sources: over both IP versions, on two interfaces, or through a reflector. So senders
//! are told apart by what they describe, and not by their source alone.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use hickory_proto::rr::Name;

use super::Dropped;
use super::cache::{Cache, Held};
use super::instance::{Arrival, Instance};
use super::wire::{Data, Record};
use crate::table::{Admitted, Claim, Wait};
use crate::{PeerId, SenderKey};

/// An instance has moved if it does not answer at its old place within this.
const MOVE_WAIT: Wait = Wait::Answer(Duration::from_secs(2));

/// An SRV record, with the response that it came in.
#[derive(Clone, Copy)]
pub(super) struct Located<'a> {
    pub arrival: Arrival,
    /// The id that the instance claims.
    pub id: &'a str,
    pub name: &'a Name,
    pub host: &'a Name,
    pub port: u16,
    pub response: &'a [Record],
}

impl Located<'_> {
    /// The IPv4 addresses that the response gives for the host.
    fn addresses(&self) -> Vec<IpAddr> {
        let address = |record: &Record| match record.data {
            Data::Address(address) if address.is_ipv4() && record.name == *self.host => Some(address),
            _ => None,
        };
        self.response.iter().filter_map(address).collect()
    }

    /// The records of the response that describe this instance, apart from any other SRV record of its name.
    fn own_records(&self) -> Vec<Record> {
        let is_own = |record: &&Record| match &record.data {
            Data::Location { host, port, .. } => record.name == *self.name && host == self.host && *port == self.port,
            Data::Text(_) => record.name == *self.name,
            Data::Address(_) => record.name == *self.host,
            Data::Pointer(_) | Data::OnlyIpv4(_) => false,
        };
        self.response.iter().filter(is_own).cloned().collect()
    }
}

impl Cache {
    /// The row for an SRV record. It is `None` if the record is held back, because another device has its name.
    pub fn identify(&mut self, located: Located<'_>) -> Result<Option<PeerId>, Dropped> {
        let Located { arrival, id, .. } = located;
        let known = self.row_of_device(located).and_then(|row| self.table.liveness(row.as_str()));
        let is_contested = known.is_none() && self.table.rows_of(id).next().is_some();
        let sender = known.map_or_else(|| self.key_of(located), |liveness| liveness.sender);
        let records = if is_contested { located.own_records() } else { Vec::new() };
        let claim = Claim { id, sender, wait: MOVE_WAIT };
        let admitted = self.table.identify(arrival.now, claim, |_| false, Held { arrival, records })?;
        Ok(admitted.map(|admitted| admitted.row))
    }

    /// The row for an SRV record that was held back. The table has `offered` one, but the answers that have come
    /// meanwhile may show that the record is a known device's after all.
    pub fn settle(&mut self, located: Located<'_>, offered: PeerId) -> PeerId {
        if let Some(row) = self.row_of_device(located) {
            self.table.decline(&offered);
            return row;
        }
        if let Some(mut moved) = self.table.get_mut(offered.as_str()) {
            moved.state_mut().sources.clear();
        }
        offered
    }

    /// The row that the goodbye of an SRV record ends. The goodbye of one that has been replaced is part of a move.
    pub fn identify_goodbye(&mut self, located: Located<'_>) -> Option<PeerId> {
        let row = self.row_of_device(located);
        let instance = row.as_ref().and_then(|row| self.table.state(row.as_str()));
        if instance.is_some_and(|instance| !instance.is_located_at(located.host, located.port)) {
            return None;
        }
        let known = row.and_then(|row| self.table.liveness(row.as_str()));
        let sender = known.map_or_else(|| self.key_of(located), |liveness| liveness.sender);
        self.table.identify_goodbye(located.id, sender, |_| false)
    }

    /// The row that a PTR or a TXT record from `source` speaks for. Of two on one host, it is the one last heard.
    pub fn row_at(&self, id: &str, source: IpAddr) -> Option<PeerId> {
        let is_at_source = |instance: &Instance| instance.location.is_none() || instance.sources.contains(&source);
        let rows = self.table.rows_of(id).filter(|(_, instance)| is_at_source(instance));
        let (row, _) = rows.max_by_key(|(row, _)| self.table.liveness(row.as_str()).map(|liveness| liveness.heard))?;
        Some(row.clone())
    }

    /// The next record that was held back, and whose turn has come.
    pub fn poll_held(&mut self, now: Instant) -> Option<(PeerId, Held)> {
        let Admitted { row, message, .. } = self.table.poll_admitted(now)?;
        Some((row, message))
    }

    /// The row of the device that has sent an SRV record, if it has one.
    fn row_of_device(&self, located: Located<'_>) -> Option<PeerId> {
        let Located { arrival, id, host, port, .. } = located;
        let rows = || self.table.rows_of(id);
        let is_keepalive =
            |instance: &Instance| instance.sources.contains(&arrival.from) && instance.is_located_at(host, port);
        // This is by far the commonest case, and needs no look at the other records.
        if rows().count() == 1
            && let Some((row, _)) = rows().find(|(_, instance)| is_keepalive(instance))
        {
            return Some(row.clone());
        }
        let by_key = self.table.row_of(id, self.key_of(located), |_| false);
        by_key.or_else(|| {
            let by_source = rows().find(|(_, instance)| is_keepalive(instance));
            let (row, _) = by_source.or_else(|| rows().find(|(_, instance)| self.is_same_device(instance, located)))?;
            Some(row.clone())
        })
    }

    /// Whether an SRV record from a new source describes the device behind `instance`.
    fn is_same_device(&self, instance: &Instance, located: Located<'_>) -> bool {
        if instance.location.is_none() {
            return true;
        }
        if !instance.is_located_at(located.host, located.port) {
            return false;
        }
        // A conforming responder would have renamed itself, so its namesake is its own second interface.
        if instance.is_conforming {
            return true;
        }
        let mut known = self.hosts.own_addresses(located.host, &instance.sources);
        known.extend(&instance.sources);
        known.retain(|&address| address.is_ipv4() && self.is_near(address, instance.best_source()));
        let mut given = located.addresses();
        given.push(located.arrival.from);
        given.retain(IpAddr::is_ipv4);
        known.is_empty() || given.is_empty() || given.iter().any(|address| known.contains(address))
    }

    /// The key of the device that has sent an SRV record.
    fn key_of(&self, located: Located<'_>) -> SenderKey {
        self.key(&located.addresses(), located.arrival.from, located.port)
    }
}
