//! A keyed node's pending calls: those that it has made, and whose answers are not in the log yet.
//!
//! They are saved with its state, but apart from its keys, as a restart must find them all. They stay in memory.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use ticklane_core::message::{from_msgpack, to_msgpack};
use ticklane_core::{Result, bail};
use ticklane_storage::run::{RunKind, Runs};
use ticklane_storage::state::{Delta, OperatorState};

use crate::graph::service::CallChanges;
use crate::node::CallId;

/// About what a call takes in memory, beside its key and its request.
const CALL_BYTES: usize = 192;

/// Tells the host how the pending calls of a service have changed.
pub type ReportCalls = Box<dyn Fn(&'static str, CallChanges)>;

pub(super) struct PendingCall {
    pub service: &'static str,
    /// The encoded key that has made it.
    pub key: Bytes,
    pub request: Bytes,
}

impl PendingCall {
    fn size_in_bytes(&self) -> usize {
        CALL_BYTES + self.key.len() + self.request.len()
    }
}

pub(super) struct PendingCalls {
    /// The node's services, each with what the host has yet to be told.
    services: BTreeMap<&'static str, CallChanges>,
    report: ReportCalls,
    calls: BTreeMap<CallId, PendingCall>,
    /// The calls that are pending but not saved, or saved but no longer pending.
    changed: BTreeSet<CallId>,
    runs: Option<Runs>,
    bytes: usize,
}

impl PendingCalls {
    pub fn new(services: impl Iterator<Item = &'static str>, report: ReportCalls) -> Self {
        let services = services.map(|name| (name, CallChanges::default())).collect();
        Self { services, report, calls: BTreeMap::new(), changed: BTreeSet::new(), runs: None, bytes: 0 }
    }

    pub fn has_service(&self, name: &str) -> bool {
        self.services.contains_key(name)
    }

    pub fn start(&mut self, id: CallId, call: PendingCall) {
        self.services.entry(call.service).or_default().started.push((id, call.request.clone()));
        self.bytes += call.size_in_bytes();
        self.calls.insert(id, call);
        self.changed.insert(id);
    }

    /// Takes the call that an answer is for, unless it has had one.
    pub fn end(&mut self, service: &'static str, id: CallId) -> Option<PendingCall> {
        let (_, call) = self.calls.extract_if(id..=id, |_, call| call.service == service).next()?;
        self.services.entry(service).or_default().ended.push(id);
        self.bytes -= call.size_in_bytes();
        if !self.changed.remove(&id) {
            self.changed.insert(id);
        }
        Some(call)
    }

    pub fn report(&mut self) {
        for (service, changes) in &mut self.services {
            if !changes.started.is_empty() || !changes.ended.is_empty() {
                (self.report)(service, std::mem::take(changes));
            }
        }
    }

    pub fn restore(&mut self, state: &mut OperatorState) -> Result<()> {
        self.runs.insert(state.open("calls", RunKind::State)).snapshot().scan(|record| {
            let (name, key, request): (String, _, _) = from_msgpack(&record.entries[0].1)?;
            let Some((&service, _)) = self.services.get_key_value(name.as_str()) else {
                bail!(
                    Invalid,
                    "it has calls pending for service {name}, which it no longer has; run the old program until they are \
                     answered, or give the node a new name"
                );
            };
            self.start(CallId(from_msgpack(&record.key)?), PendingCall { service, key, request });
            Ok(())
        })?;
        self.changed.clear();
        self.report();
        Ok(())
    }

    pub fn save(&mut self) -> Result<()> {
        let Some(runs) = &self.runs else { return Ok(()) };
        let mut delta = Delta::default();
        for id in std::mem::take(&mut self.changed) {
            let key = to_msgpack(&id.0)?;
            match self.calls.get(&id) {
                Some(call) => {
                    delta.replace(id.key_group(), &key, &to_msgpack(&(call.service, &call.key, &call.request))?)
                }
                None => delta.clear(id.key_group(), &key),
            }
        }
        if self.calls.is_empty() {
            runs.clear()
        } else {
            runs.add(delta)
        }
        Ok(())
    }

    pub fn size_in_bytes(&self) -> usize {
        self.bytes
    }
}
