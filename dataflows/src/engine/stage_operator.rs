//! The one timely operator. It connects a [`Stage`] to the edges of a dataflow.

use std::rc::Rc;

use timely::dataflow::channels::pact::{DistributorPact, ParallelizationContract, Pipeline};
use timely::dataflow::operators::generic::builder_rc::OperatorBuilder;
use timely::progress::operate::FrontierInterest;

use super::containment::ViewControl;
use super::context::WorkerContext;
use super::exchange::{ChunkExchange, EdgeContainer, EdgeStream};
use super::stage::{InputMode, Stage, StageSpec};
use super::threads::or_abort;

/// The edges that leave a stage.
pub(super) struct StageOutputs<'s> {
    pub outputs: Vec<EdgeStream<'s>>,
    pub dead_letters: EdgeStream<'s>,
}

/// Adds a stage to the dataflow of its inputs. `number` is above those of the stages before it, and the same on every
/// run, as it orders dead letters.
pub(super) fn add_stage<'s>(
    worker: &Rc<WorkerContext>,
    view: Option<Rc<ViewControl>>,
    spec: StageSpec,
    number: usize,
    inputs: Vec<EdgeStream<'s>>,
) -> StageOutputs<'s> {
    let stage = or_abort(Stage::new(worker, view, spec, number, inputs.len()));
    let InputMode::WholeTick(partitioner) = stage.mode else { return build(stage, inputs, || Pipeline) };
    let worker = worker.placement.worker;
    let transit_bytes = stage.transit_bytes();
    build(stage, inputs, || {
        let transit_bytes = transit_bytes.clone();
        DistributorPact(move |_| ChunkExchange { worker, partitioner, transit_bytes })
    })
}

fn build<'s, P: ParallelizationContract<u64, EdgeContainer>>(
    mut stage: Stage,
    inputs: Vec<EdgeStream<'s>>,
    pact: impl Fn() -> P,
) -> StageOutputs<'s> {
    let scope = inputs[0].scope();
    let mut builder = OperatorBuilder::new(stage.name.clone(), scope);
    let activator = scope.activator_for(builder.operator_info().address);
    let mut inputs: Vec<_> = inputs.into_iter().map(|input| builder.new_input(input, pact())).collect();
    for input in 0..inputs.len() {
        let interest = match stage.mode {
            InputMode::Pipelined | InputMode::PipelinedUncounted => FrontierInterest::Never,
            InputMode::InOrder | InputMode::WholeTick(_) => FrontierInterest::IfCapability,
        };
        builder.set_notify_for(input, interest);
    }
    let output_count = stage.output_count;
    let (mut handles, outputs): (Vec<_>, Vec<_>) =
        (0..output_count).map(|_| builder.new_output::<EdgeContainer>()).unzip();
    let (dead_letter_handle, dead_letters) = builder.new_output::<EdgeContainer>();
    handles.push(dead_letter_handle);

    builder.build(move |initial| {
        stage.hold_for_wakeup(&initial);
        move |frontiers| {
            for (number, input) in inputs.iter_mut().enumerate() {
                input.for_each(|capability, container| {
                    container.transit = None;
                    let Some(&time) = capability.least() else { return };
                    let retain = || (0..=output_count).filter_map(|output| capability.retain_least(output)).collect();
                    stage.receive(time, number, &mut container.chunks, retain);
                });
            }
            let frontier = frontiers.iter().filter_map(|frontier| frontier.frontier().first().copied()).min();
            let run_again = stage.run(frontier.unwrap_or(u64::MAX), &mut |output, capability, mut container| {
                handles[output].activate().give(capability, &mut container);
            });
            if let Some(delay) = or_abort(run_again) {
                activator.activate_after(delay);
            }
        }
    });
    StageOutputs { outputs, dead_letters }
}
