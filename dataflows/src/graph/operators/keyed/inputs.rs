//! The inputs of a keyed node, with their row types erased, and the operators that address rows to them.

use std::sync::Arc;

use bytes::Bytes;
use ticklane_core::batch::row::to_json;
use ticklane_core::batch::{Origins, Row};
use ticklane_core::key::scatter;
use ticklane_core::placement::GenerationLayout;
use ticklane_core::{Error, Result, err};

use crate::graph::service::Answer;
use crate::node::{self, BroadcastTable, CallId, Context, Effects, KeyedNode, OnAnswer, SideOutput};
use crate::operator::{self, AnyRows, Operator, Rows, decode_row, encode_row};
use crate::panics::catch_panic;

/// A keyed node with its inputs, which all workers share.
pub struct KeyedPlan<N: KeyedNode> {
    pub node: N,
    /// The first is that of [`KeyedNode::on_row`].
    pub inputs: Vec<NodeInput<N>>,
}

pub enum NodeInput<N: KeyedNode> {
    Rows(Box<dyn KeyedInput<N>>),
    /// The changes of a broadcast. `owner` is the name under which the catalog has the tick that it started at.
    Broadcast {
        owner: String,
        empty_table: Box<dyn Fn() -> Box<dyn BroadcastTable> + Send + Sync>,
    },
    Answers(AnswerInput<N>),
}

/// How the rows of an input are put in event-time order.
pub struct EventOrder<T> {
    pub time: Box<dyn Fn(&T) -> i64 + Send + Sync>,
    pub late_rows: Option<SideOutput<T>>,
}

type Handler<N, T> = dyn Fn(&N, &mut <N as KeyedNode>::State, T, &mut Context<'_, N>) -> node::Result<()> + Send + Sync;

/// An input whose rows have keys.
pub struct RowInput<N: KeyedNode, T> {
    pub handler: Box<Handler<N, T>>,
    pub order: Option<EventOrder<T>>,
}

/// A [`RowInput`] of any type.
pub trait KeyedInput<N: KeyedNode>: Send + Sync {
    fn is_ordered(&self) -> bool;
    fn open(&self, rows: AnyRows) -> Result<Box<dyn InputRows<N> + '_>>;
    /// Calls the node with a row that has waited.
    fn call_encoded(&self, node: &N, state: &mut N::State, row: &[u8], cx: &mut Context<'_, N>) -> node::Result<()>;
}

/// One chunk of such an input.
pub trait InputRows<N: KeyedNode> {
    fn call(&self, node: &N, state: &mut N::State, row: usize, cx: &mut Context<'_, N>) -> node::Result<()>;
    /// A row's event time, if the input is in that order.
    fn event_time(&self, row: usize) -> Result<Option<i64>>;
    fn encode(&self, row: usize) -> Result<Vec<u8>>;
    /// Emits a late row, and returns whether the input has a side output for those.
    fn emit_late(&self, row: usize, effects: &mut Effects<N::Out>) -> bool;
    fn to_json(&self, row: usize) -> String;
}

impl<N: KeyedNode, T: Row> KeyedInput<N> for RowInput<N, T> {
    fn is_ordered(&self) -> bool {
        self.order.is_some()
    }

    fn open(&self, rows: AnyRows) -> Result<Box<dyn InputRows<N> + '_>> {
        Ok(Box::new(TypedRows { input: self, rows: rows.into_vec()? }))
    }

    fn call_encoded(&self, node: &N, state: &mut N::State, row: &[u8], cx: &mut Context<'_, N>) -> node::Result<()> {
        (self.handler)(node, state, decode_row(row)?, cx)
    }
}

struct TypedRows<'a, N: KeyedNode, T> {
    input: &'a RowInput<N, T>,
    rows: Vec<T>,
}

impl<N: KeyedNode, T: Row> InputRows<N> for TypedRows<'_, N, T> {
    fn call(&self, node: &N, state: &mut N::State, row: usize, cx: &mut Context<'_, N>) -> node::Result<()> {
        (self.input.handler)(node, state, self.rows[row].clone(), cx)
    }

    fn event_time(&self, row: usize) -> Result<Option<i64>> {
        self.input.order.as_ref().map(|order| catch_panic(|| (order.time)(&self.rows[row]))).transpose()
    }

    fn encode(&self, row: usize) -> Result<Vec<u8>> {
        encode_row(&self.rows[row])
    }

    fn emit_late(&self, row: usize, effects: &mut Effects<N::Out>) -> bool {
        let output = self.input.order.as_ref().and_then(|order| order.late_rows);
        output.map(|output| effects.emit_to(output, self.rows[row].clone())).is_some()
    }

    fn to_json(&self, row: usize) -> String {
        to_json(&self.rows[row])
    }
}

type AnswerHandler<N> =
    fn(&N, &mut <N as KeyedNode>::State, &[u8], Result<Bytes, Error>, &mut Context<'_, N>) -> node::Result<()>;

/// The answers of one service.
pub struct AnswerInput<N: KeyedNode> {
    pub(super) service: &'static str,
    /// It takes the encoded request and response.
    pub(super) handler: AnswerHandler<N>,
}

impl<N: KeyedNode> AnswerInput<N> {
    pub fn new<Request: Row, Response: Row>(service: &'static str) -> Self
    where
        N: OnAnswer<Request, Response>,
    {
        let handler: AnswerHandler<N> = |node, state, request, response, cx| {
            node.on_answer(state, decode_row(request)?, response.and_then(|response| decode_row(&response)), cx)
        };
        Self { service, handler }
    }
}

impl<N: KeyedNode> KeyedPlan<N> {
    pub fn new(node: N, inputs: Vec<NodeInput<N>>) -> Arc<Self> {
        Arc::new(Self { node, inputs })
    }

    pub fn is_ordered(&self) -> bool {
        self.inputs.iter().any(|input| matches!(input, NodeInput::Rows(rows) if rows.is_ordered()))
    }
}

/// Addresses a copy of each row to every worker.
pub fn broadcast_to_workers(layout: GenerationLayout) -> Box<dyn Operator> {
    operator::copy_to((0..layout.workers()).collect())
}

/// Addresses each answer to the worker that has its call.
pub fn route_answers(layout: GenerationLayout) -> Box<dyn Operator> {
    operator::from_fn(move |inputs, cx| {
        for rows in inputs.rows() {
            let (origins, answers) = rows.into_values::<Answer>(&mut cx.errors)?;
            let mut owners = Vec::new();
            for (origin, answer) in origins.iter().zip(&answers) {
                let group =
                    CallId::parse(&answer.id).map(CallId::key_group).filter(|it| it.index() < layout.key_groups);
                if group.is_none() {
                    cx.errors.add(origin, &err!(Invalid, "{:?} is not the id of a call", answer.id), to_json(answer));
                }
                owners.push(group.map_or(0, |group| layout.worker_of_group(group).0));
            }
            for (worker, rows) in scatter(owners.into_iter(), layout.workers()).into_iter().enumerate() {
                let rows = || rows.iter().map(|&row| row as usize);
                let own: Vec<_> = rows().map(|row| answers[row].clone()).collect();
                cx.emit_to(worker, Rows::values(Origins::take(&origins, rows()), own));
            }
        }
        Ok(())
    })
}
