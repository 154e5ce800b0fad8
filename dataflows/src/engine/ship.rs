//! The end of a sink's dataflow: each tick's changes go, in order, to every process that has one of its lanes.
//!
//! A row's lane follows from its encoded key, which only the host can work out. So all of them get all rows.

use std::collections::BTreeMap;
use std::rc::Rc;

use ticklane_core::batch::{Batch, Shipment};
use ticklane_core::catalog::Collection;

use super::bus::publish;
use super::parcel::Chunk;
use super::render::Builder;
use super::stage::Intake;
use super::views::{batch_of, stateless};
use super::worker::Local;
use super::{Wire, steps};

pub(super) fn ship<'s>(
    builder: &mut Builder<'_, 's>,
    local: &Rc<Local>,
    name: &str,
    sink: &Collection,
    wire: Wire<'s>,
) {
    let (site, host, id) = (local.site, local.shared.host.clone(), sink.id);
    let owners = (0..sink.shards.into()).map(|lane| site.shard_owner(sink).of(lane));
    let one_in_each_process = BTreeMap::from_iter(owners.map(|worker| (worker / site.threads, worker)));
    let copies = builder.pipe(name, Intake::Prelude, steps::copy_to(one_in_each_process.into_values().collect()), wire);
    let hand_over = stateless(move |moment, chunks: Vec<Chunk>, _| {
        let mut batches = chunks.into_iter().map(batch_of).collect::<ticklane_core::Result<Vec<_>>>()?;
        batches.retain(|batch| !batch.is_empty());
        let connector = moment.catalog.by_id(id).and_then(|sink| sink.connector.as_ref());
        if let Some(connector) = connector.filter(|_| !batches.is_empty()) {
            let (partitions, batches) = (connector.partitions(), Batch::in_order(batches)?);
            host.ship(Shipment { sink: id, tick: moment.time, partitions, batches });
        }
        Ok(())
    });
    publish(local, None, builder.pipe(name, Intake::Complete(site.owner()), hand_over, copies));
}
