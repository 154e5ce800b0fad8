//! Runs the instances of a [`Node`], built in or a user's.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow_array::RecordBatch;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::parcel::{Chunk, Rows};
use super::{Logic, MakeNode, Moment, Outputs, Record, catch, guard};
use crate::node::origin::{Origins, own_row};
use crate::node::row::RowType;
use crate::node::{self, Batch, Node, State, Step};
use crate::schema::{Column, convert, quote};
use crate::{Error, Result, Timestamp, bail, err};

/// The instances of one node on one worker.
pub(super) struct Instances<N: Node> {
    node: N,
    states: BTreeMap<usize, N::State>,
    /// Whether input comes from many places, and so has to be put in order.
    sorts: bool,
    opened: Vec<usize>,
}

impl<N: Node<State: State>> Instances<N> {
    pub fn boxed(node: N, owned: impl Iterator<Item = usize>, sorts: bool) -> Box<dyn Logic> {
        Box::new(Self {
            node,
            states: owned.map(|instance| (instance, N::State::default())).collect(),
            sorts,
            opened: Vec::new(),
        })
    }
}

fn fatal(error: Box<dyn std::error::Error + Send + Sync>) -> Error {
    error.downcast().map_or_else(|other| err!(Invalid, "{other}"), |error| *error)
}

impl<N: Node<State: State>> Logic for Instances<N> {
    fn operate(&mut self, moment: &Moment, inputs: Vec<Vec<Chunk>>, out: &mut Outputs) -> Result<()> {
        let no_input = vec![Vec::new(); inputs.len()];
        let mut work = BTreeMap::new();
        if !moment.edits.is_empty() {
            work.extend(self.states.keys().map(|&instance| (instance, no_input.clone())));
        }
        for (input, chunks) in inputs.into_iter().enumerate() {
            for chunk in chunks {
                let Rows::Columns(batch) = chunk.rows else {
                    bail!(Internal, "a node was given values instead of columns")
                };
                work.entry(chunk.to).or_insert_with(|| no_input.clone())[input].push(batch);
            }
        }
        for (instance, mut inputs) in work {
            let Some(state) = self.states.get_mut(&instance) else {
                bail!(Internal, "instance {instance} is another worker's")
            };
            if self.sorts {
                inputs = inputs.into_iter().map(Batch::in_order).collect::<Result<_>>()?;
            }
            let mut step = Step { moment, instance, inputs: &inputs, outputs: Vec::new(), faults: &mut out.faults };
            self.node.operate(state, &mut step).map_err(fatal)?;
            for (output, batch) in step.outputs {
                out.edges[output].push(Chunk::batch(instance, batch));
            }
        }
        Ok(())
    }

    fn open(&mut self, saved: &[Record]) -> Result<()> {
        for record in saved {
            if let Some(state) = self.states.get_mut(&record.group) {
                record.entries.iter().try_for_each(|(name, value)| state.restore(name, value))?;
            }
        }
        for &instance in self.states.keys() {
            self.node
                .open(instance)
                .map_err(|error| fatal(error).at(format_args!("instance {instance} did not open")))?;
            self.opened.push(instance);
        }
        Ok(())
    }

    fn save(&self) -> Result<Vec<Record>> {
        let record = |(&group, state): (&usize, &N::State)| {
            Ok(Record { group, key: Vec::new(), entries: state.save()?, timers: Vec::new(), expires: Timestamp::MAX })
        };
        self.states.iter().map(record).collect()
    }
}

impl<N: Node> Drop for Instances<N> {
    fn drop(&mut self) {
        self.opened.iter().for_each(|&instance| self.node.close(instance));
    }
}

/// A user's node, made safe to run: its failures become dead letters, and its output is checked.
struct Guarded<N> {
    node: Arc<N>,
    outputs: Vec<RowType>,
    depth: u32,
}

pub(crate) fn user_node<N: Node<State: Serialize + DeserializeOwned>>(node: N) -> MakeNode {
    let node = Arc::new(node);
    Box::new(move |site, outputs, owned| {
        Instances::boxed(
            Guarded { node: node.clone(), outputs: outputs.to_vec(), depth: site.depth },
            owned.into_iter(),
            true,
        )
    })
}

impl<N: Node> Guarded<N> {
    /// Gives each emitted batch its output's columns, and origins of this tick.
    fn finish(&self, step: &mut Step<'_>) -> Result<()> {
        let (instance, time, mut sequence) = (step.instance as u32, step.time(), 0);
        step.outputs.retain(|(_, batch)| !batch.is_empty());
        for (output, batch) in &mut step.outputs {
            let Some(row) = self.outputs.get(*output) else { bail!(Invalid, "it has no output {output}") };
            let fields = row.columns()?;
            let column = |field: &Column| match batch.rows.column_by_name(&field.name) {
                Some(values) => Ok(convert(values, field)?),
                None => bail!(Invalid, "the batch has no column {}", quote(&field.name)),
            };
            let columns = fields
                .iter()
                .map(column)
                .collect::<Result<_>>()
                .map_err(|error| error.at(format_args!("output {output}")))?;
            if batch.retracted.is_some() && !row.is_change {
                bail!(Invalid, "output {output} takes plain rows, but the batch has rows with -1");
            }
            let paths = (sequence..sequence + batch.len() as u32).map(|number| [own_row(self.depth), instance, number]);
            sequence += batch.len() as u32;
            let rows = RecordBatch::try_new(Column::to_arrow(fields), columns)?;
            *batch = Batch::new(rows, Origins::new(instance, time, paths)).retracting(batch.retracted.take());
        }
        Ok(())
    }
}

impl<N: Node> Node for Guarded<N> {
    type State = N::State;

    fn operate(&self, state: &mut N::State, step: &mut Step<'_>) -> node::Result<()> {
        if let Err(error) = guard(|| self.node.operate(state, step)).and_then(|()| self.finish(step)) {
            step.outputs.clear();
            step.faults.place = [step.instance as u32, 0];
            if step.inputs.iter().all(Vec::is_empty) {
                let origin = Origins::new(0, step.time(), [[own_row(self.depth)]].into_iter());
                step.faults.add(origin.get(0), &error, "null".to_owned());
            }
            for batches in step.inputs {
                batches
                    .iter()
                    .for_each(|batch| (0..batch.len()).for_each(|row| step.faults.add_row(batch, row, &error)));
                step.faults.place[1] += 1;
            }
        }
        Ok(())
    }

    fn open(&self, instance: usize) -> node::Result<()> {
        Ok(guard(|| self.node.open(instance))?)
    }

    fn close(&self, instance: usize) {
        // There is nobody left to tell of a failure here.
        _ = catch(|| self.node.close(instance));
    }
}
