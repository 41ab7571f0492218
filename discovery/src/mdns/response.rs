//! Takes the records of one response into the cache, and into the schedule of queries.

use std::sync::Arc;
use std::time::Duration;

use hickory_proto::rr::Name;

use super::Dropped;
use super::browse::Browser;
use super::cache::Cache;
use super::describe::peer_id;
use super::hosts::AddressRecord;
use super::identity::Located;
use super::instance::{Arrival, Instance, Ravenna};
use super::service_type::{self, RAVENNA_NODE, RAVENNA_SESSION, have_same_type, is_all_types, is_type_name, type_of};
use super::wire::{Data, Record};
use crate::PeerId;

/// The longest TTL that a one-shot answer should have (RFC 6762 §6.7).
const ONE_SHOT_TTL: u32 = 10;

/// One response, while it is being taken in.
pub(super) struct Response<'a> {
    arrival: Arrival,
    records: &'a [Record],
    cache: &'a mut Cache,
    browser: &'a mut Browser,
    /// The row that the table has chosen for these records, if they were held back.
    offered_row: Option<PeerId>,
    /// The instances whose SRV record is held back. Their TXT record is held with it.
    held: Vec<&'a Name>,
    /// The types that are to be browsed as well.
    new_types: Vec<Name>,
}

/// What came of a response.
pub(super) struct Taken {
    /// The first error. The other records were taken all the same.
    pub result: Result<(), Dropped>,
    pub new_types: Vec<Name>,
}

impl<'a> Response<'a> {
    pub fn new(arrival: Arrival, records: &'a [Record], cache: &'a mut Cache, browser: &'a mut Browser) -> Self {
        Self { arrival, records, cache, browser, offered_row: None, held: Vec::new(), new_types: Vec::new() }
    }

    /// Marks the records as some that were held back, and for which the table has now chosen `row`.
    pub fn admitted_to(self, row: PeerId) -> Self {
        Self { offered_row: Some(row), ..self }
    }

    /// Takes every record that it can.
    pub fn take(mut self) -> Taken {
        // Each kind of record is wanted because of the one before, whatever order they came in.
        let turn = |record: &Record| match record.data {
            Data::Pointer(_) => 0,
            Data::Location { .. } if record.ttl > 0 => 1,
            Data::Location { .. } | Data::Text(_) => 2,
            Data::Address(_) | Data::OnlyIpv4(_) => 3,
        };
        let mut records: Vec<&Record> = self.records.iter().collect();
        records.sort_by_key(|record| turn(record));
        let mut result = Ok(());
        for record in records {
            result = result.and(self.take_record(record));
        }
        Taken { result, new_types: self.new_types }
    }

    fn take_record(&mut self, record: &'a Record) -> Result<(), Dropped> {
        let Arrival { now, from, .. } = self.arrival;
        let ttl = Duration::from_secs(record.ttl.into());
        match &record.data {
            Data::Pointer(target) => self.take_pointer(&record.name, target, ttl)?,
            Data::Location { host, port, .. } => self.take_location(record, host, *port)?,
            Data::Text(entries) => {
                if let Some(row) = self.row_for_text(record) {
                    self.cache.set_text(now, row.as_str(), entries, ttl);
                }
            }
            &Data::Address(address) => {
                let address = AddressRecord { address, ttl, flushes: record.flushes, source: from };
                self.cache.set_address(now, &record.name, address);
            }
            Data::OnlyIpv4(_) => {}
        }
        Ok(())
    }

    /// A PTR record names an instance of a type, or one type of the list of all types.
    fn take_pointer(&mut self, name: &Name, target: &Name, ttl: Duration) -> Result<(), Dropped> {
        if is_all_types(name) {
            self.take_type(name, target, ttl);
            return Ok(());
        }
        if !have_same_type(name, target) {
            return Ok(());
        }
        let Some(id) = peer_id(target) else { return Ok(()) };
        if !self.browser.is_browsing(name) {
            if is_type_name(name) && !ttl.is_zero() && !self.cache.table.contains(&id) {
                self.note_type_off(target);
            }
            return Ok(());
        }
        let row = self.cache.row_at(&id, self.arrival.from);
        if ttl.is_zero() {
            // An SRV record's goodbye says more exactly which instance is leaving.
            if let Some(row) = row
                && !self.has_location_of(target)
            {
                self.cache.take_goodbye(self.arrival.now, row.as_str());
            }
            return Ok(());
        }
        let is_new = self.cache.table.rows_of(&id).next().is_none();
        let row = match row {
            Some(row) => row,
            None if is_new => PeerId::new(&id),
            // It is from a new source, and only its SRV record can tell whose that is.
            None => {
                self.remember_known(name, &id, ttl);
                return Ok(());
            }
        };
        let instance = self.cache.add(self.arrival, row.as_str(), target)?;
        self.remember(name, instance, ttl);
        self.take_subtype(name, &row);
        self.take_sign_of_life(&row, target);
        Ok(())
    }

    /// Takes in a type that a device has listed.
    fn take_type(&mut self, list: &Name, kind: &Name, ttl: Duration) {
        if !is_type_name(kind) || ttl.is_zero() {
            return;
        }
        if self.browser.is_browsing(list) && self.browser.has_room_for(kind) {
            self.new_types.push(kind.clone());
            self.remember(list, Arc::new(kind.clone()), ttl);
        } else if !self.browser.is_browsing(kind) {
            self.note_type_off(kind);
        }
    }

    fn take_subtype(&mut self, name: &Name, row: &PeerId) {
        if service_type::is_rtsp_subtype(name, RAVENNA_NODE) {
            self.cache.set_ravenna(row.as_str(), Ravenna::Node);
            self.new_types.extend(service_type::rtsp_subtype(RAVENNA_SESSION));
        } else if service_type::is_rtsp_subtype(name, RAVENNA_SESSION) {
            self.cache.set_ravenna(row.as_str(), Ravenna::Session);
        }
    }

    /// A PTR record alone shows that an instance is alive, if it comes from the instance's own source and nothing
    /// better has come.
    fn take_sign_of_life(&mut self, row: &PeerId, name: &Name) {
        let Some(liveness) = self.cache.table.liveness(row.as_str()) else { return };
        if Instance::is_in_doubt(self.arrival.now, liveness.heard)
            && !self.has_location_of(name)
            && let Some(mut entry) = self.cache.table.get_mut(row.as_str())
            && entry.reported().is_some()
        {
            entry.keep_alive(self.arrival, liveness.sender);
        }
    }

    fn take_location(&mut self, record: &'a Record, host: &Name, port: u16) -> Result<(), Dropped> {
        let arrival = self.arrival;
        let name = &record.name;
        let Some(id) = peer_id(name) else { return Ok(()) };
        let located = Located { arrival, id: &id, name, host, port, response: self.records };
        if record.ttl == 0 {
            if let Some(row) = self.cache.identify_goodbye(located) {
                self.cache.take_goodbye(arrival.now, row.as_str());
            }
            return Ok(());
        }
        // An SRV record may come before its PTR, or in answer to someone else's question.
        let is_known = self.cache.table.rows_of(&id).next().is_some();
        if !is_known && self.offered_row.is_none() && !type_of(name).is_some_and(|kind| self.browser.is_browsing(&kind))
        {
            return Ok(());
        }
        let row = match self.offered_row.clone() {
            Some(offered) => Some(self.cache.settle(located, offered)),
            None => self.cache.identify(located)?,
        };
        let Some(row) = row else {
            self.held.push(name);
            return Ok(());
        };
        if !self.cache.table.contains(row.as_str()) {
            let instance = self.cache.add(arrival, row.as_str(), name)?;
            if let Some(kind) = type_of(name) {
                self.browser.associate(arrival.now, &kind, instance);
            }
        }
        let is_conforming = arrival.is_unicast && record.ttl <= ONE_SHOT_TTL;
        self.cache.set_location(arrival, row.as_str(), host, port, is_conforming);
        if self.offered_row.is_some() {
            self.offered_row = Some(row);
        }
        Ok(())
    }

    fn row_for_text(&self, record: &Record) -> Option<PeerId> {
        if record.ttl == 0 || self.held.contains(&&record.name) {
            return None;
        }
        if self.offered_row.is_some() {
            return self.offered_row.clone();
        }
        self.cache.row_at(&peer_id(&record.name)?, self.arrival.from)
    }

    fn has_location_of(&self, name: &Name) -> bool {
        self.records.iter().any(|record| matches!(record.data, Data::Location { .. }) && record.name == *name)
    }

    /// A one-shot answer is no known answer: its TTL is cut short, and other browsers have not heard it.
    fn remember(&mut self, kind: &Name, target: Arc<Name>, ttl: Duration) {
        if self.arrival.is_unicast {
            self.browser.associate(self.arrival.now, kind, target);
        } else {
            self.browser.remember(self.arrival.now, kind, target, ttl);
        }
    }

    fn remember_known(&mut self, kind: &Name, id: &str, ttl: Duration) {
        let known = self.cache.table.rows_of(id).map(|(_, instance)| instance.name.clone()).next();
        if let Some(name) = known {
            self.remember(kind, name, ttl);
        }
    }

    fn note_type_off(&mut self, name: &Name) {
        let Arrival { now, from, .. } = self.arrival;
        self.cache.table.refusals.note(now, from, Dropped::TypeOff, Some(&service_type::shown(name)));
    }
}
