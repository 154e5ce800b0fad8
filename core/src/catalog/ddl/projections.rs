//! Keeps the projection of each stream that is read in place equal to what its views, sinks and graphs read.
//!
//! The tick that adds a reader also gives the stream a new revision with the wider projection. So a write that was
//! decoded without that reader's fields can no longer commit.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::catalog::{Catalog, Collection, Edit};
use crate::plan::Op;
use crate::projection::{Projection, columns_read};

impl Catalog {
    /// Adds to `edits` one for each projection that they change.
    pub(super) fn with_projections(&self, mut edits: Vec<Edit>) -> Vec<Edit> {
        let mut after = self.clone();
        edits.iter().for_each(|edit| after.apply(edit));
        let mut inputs = BTreeSet::new();
        for edit in &edits {
            let view = match edit {
                Edit::Create(collection) => collection.view(),
                Edit::Replace(replace) => self.by_id(replace.view.id).and_then(|replaced| replaced.view()),
                Edit::Drop { id, .. } => self.by_id(*id).and_then(|dropped| dropped.view()),
                Edit::StartGraph(_) | Edit::StopGraph(_) => {
                    inputs.extend(after.collections().map(|collection| collection.id));
                    None
                }
                _ => None,
            };
            inputs.extend(view.iter().flat_map(|view| &view.inputs));
        }
        let streams = inputs.into_iter().filter_map(|id| after.by_id(id));
        edits.extend(streams.filter_map(|stream| after.reproject(stream)).map(Arc::new).map(Edit::Alter));
        edits
    }

    /// The next revision of a stream that is read in place, if its projection is not what is read of it.
    fn reproject(&self, stream: &Collection) -> Option<Collection> {
        let logged = &stream.in_place()?.projection;
        let read = self.projection_of(stream);
        if read == *logged {
            return None;
        }
        let mut altered = stream.next_revision();
        altered.definition.connector.as_mut()?.in_place.as_mut()?.projection = read;
        Some(altered)
    }

    fn projection_of(&self, stream: &Collection) -> Projection {
        if self.graph_reading(&stream.name).is_some() {
            return Projection::Whole;
        }
        let mut projection = Projection::NO_FIELDS;
        for plan in self.views_reading(stream.id).filter_map(|view| view.view()) {
            for (node, read) in plan.nodes.iter().zip(columns_read(&plan.nodes)) {
                if let Op::Read { collection, columns } = &node.op
                    && *collection == stream.id
                {
                    for (index, &column) in columns.iter().enumerate() {
                        let name = &stream.columns[column].name;
                        projection.add_field(name, read.column(index).unwrap_or(&Projection::NO_FIELDS));
                    }
                }
            }
        }
        projection
    }
}
