//! What a query says about time, and so which state the watermark or the clock can free.
//!
//! A stream's event time has a [`Bound`]: nothing older is to come. Windows and shifts carry it along. A group
//! whose key has one closes, and a join forgets a row once its condition rules out all that is to come.

use std::collections::BTreeSet;

use datafusion::arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::ScalarValue;
use ticklane_core::expr::Expr;
use ticklane_core::plan::{Bound, Expire, Op};
use ticklane_core::schema::Type;
use ticklane_core::{Result, bail};

use super::builder::{Builder, Col, Rel, check_keeps};
use super::marks;
use super::scalar::{Scalar, all_of, comparison, conjuncts, reads_clock, value_of};
use crate::windows;

/// Whether a type counts time evenly, in microseconds or finer.
fn is_even(kind: &DataType) -> bool {
    let DataType::Timestamp(TimeUnit::Microsecond | TimeUnit::Nanosecond, zone) = kind else { return false };
    zone.as_deref().is_none_or(|zone| ["+00:00", "UTC"].contains(&zone))
}

fn is_stored_time(kind: &DataType) -> bool {
    is_even(kind) && matches!(kind, DataType::Timestamp(TimeUnit::Microsecond, _))
}

fn number(expr: &Expr) -> Option<i64> {
    if let ScalarValue::Int64(number) = value_of(expr)? { number } else { None }
}

/// An expression as another one plus a fixed length of time.
fn shifted(expr: &Expr) -> (&Expr, i64) {
    let length = |expr| value_of(expr).as_ref().and_then(windows::micros);
    let step = match expr {
        Expr::Cast { value, like, .. } => {
            like.value().is_ok_and(|like| is_even(like.data_type())).then_some((&**value, 0))
        }
        Expr::Binary { left, operator, right } => match (operator.as_str(), length(left), length(right)) {
            ("+", _, Some(length)) => Some((&**left, length)),
            ("+", Some(length), _) => Some((&**right, length)),
            ("-", _, Some(length)) => Some((&**left, length.saturating_neg())),
            _ => None,
        },
        Expr::Call { function, arguments } if function == windows::END => {
            number(&arguments[1]).map(|size| (&arguments[0], size))
        }
        _ => None,
    };
    step.map_or((expr, 0), |(inner, length)| {
        let (base, more) = shifted(inner);
        (base, more.saturating_add(length))
    })
}

/// The bound of an expression's values, which have this type. That of a list holds for its items.
pub(super) fn bound_of(expr: &Expr, kind: &DataType, input: &Rel) -> Option<Bound> {
    fn bound(expr: &Expr, input: &Rel) -> Option<Bound> {
        let (base, shift) = shifted(expr);
        let (time, size) = match base {
            Expr::Column(number) => {
                let column = Some(&input.columns[*number]).filter(|column| is_stored_time(&column.kind))?;
                return Some(column.bound.as_ref()?.lagging(shift.saturating_neg()));
            }
            Expr::Call { function, arguments } => match (function.as_str(), &arguments[..]) {
                (windows::START | windows::STARTS, [time, .., size]) => (time, number(size)?),
                ("date_bin", [size, time, ..]) => (time, windows::micros(&value_of(size)?)?),
                ("date_trunc", [unit, time]) => {
                    let units = [("second", 1), ("minute", 60), ("hour", 3600), ("day", 86_400), ("week", 604_800)];
                    let unit = value_of(unit)?.try_as_str()??.to_lowercase();
                    (time, units.iter().find(|known| known.0 == unit)?.1 * 1_000_000)
                }
                _ => return None,
            },
            _ => return None,
        };
        Some(bound(time, input)?.lagging(size.saturating_sub(1).saturating_sub(shift)))
    }
    let item = if let DataType::List(item) = kind { item.data_type() } else { kind };
    bound(expr, input).filter(|_| is_stored_time(item))
}

/// Replaces the mark of a session's edge with the row's time, and gives the gap and whether it was the end.
pub(super) fn take_session_mark(expr: &mut Expr) -> Option<(i64, bool)> {
    let Expr::Call { function, arguments } = expr else { return None };
    let is_end = [marks::SESSION_START, marks::SESSION_END].iter().position(|mark| mark == function)? == 1;
    let gap = number(&arguments[1])?;
    *expr = arguments.swap_remove(0);
    Some((gap, is_end))
}

/// For each column of a join, what its conditions make of the other side's bounds: a row that has passed such a
/// bound can match nothing that is to come. `columns` are those of both sides, of which `left` are the left one's.
pub(super) fn limits(conditions: &[Expr], columns: &[Col], left: usize) -> Vec<Option<Bound>> {
    let mut limits: Vec<Option<Bound>> = vec![None; columns.len()];
    for (low, operator, high) in conditions.iter().filter_map(comparison) {
        let orders = [(low, high)].into_iter().chain((operator == "=").then_some((high, low)));
        for (low, high) in orders {
            if let ((&Expr::Column(low), low_shift), (&Expr::Column(high), high_shift)) = (shifted(low), shifted(high))
                && (low < left) != (high < left)
                && [low, high].iter().all(|&number| is_stored_time(&columns[number].kind))
                && let Some(bound) = &columns[low].bound
            {
                let limit = bound.lagging(high_shift.saturating_sub(low_shift));
                limits[high] = limits[high].take().filter(|known| known.lag <= limit.lag).or(Some(limit));
            }
        }
    }
    limits
}

impl Builder {
    /// Lets the clock of `plan` take rows away, or let them through, by the time that `time` gives each.
    pub fn expire(&mut self, input: &Rel, time: Scalar, plan: Expire, note: String) -> Result<Rel> {
        input.check_plain()?;
        check_keeps(&input.columns)?;
        let timed = self.map(input, [vec![time], input.all()].concat())?;
        let columns = input.columns.iter().map(|column| Col { bound: None, ..column.clone() }).collect();
        let appends_only = input.appends_only && plan.appears;
        let result = self.add(Op::Expire(plan), &[&timed], columns, note)?;
        Ok(Rel { appends_only, unique: input.unique.clone(), ..result })
    }

    /// A filter whose conditions may compare a time with `now()`.
    pub fn filter_in_time(&mut self, input: &Rel, condition: &Expr, note: &str) -> Result<Rel> {
        let (timed, plain): (Vec<_>, Vec<_>) = conjuncts(condition).into_iter().partition(reads_clock);
        let mut result = match all_of(&plain) {
            _ if timed.is_empty() => return self.filter(input, condition.clone(), note),
            Some(plain) => self.filter(input, plain, note)?,
            None => input.clone(),
        };
        for condition in &timed {
            let clock = |side| matches!(shifted(side).0, Expr::Call { function, .. } if function == marks::NOW);
            // Either way, the row's fate turns when the clock gets past its time plus `lag`.
            let (time, shift, appears, is_early) = match comparison(condition) {
                Some((time, operator @ ("<" | "<="), now)) if clock(now) => {
                    (time, shifted(now).1, true, operator == "<=")
                }
                Some((now, operator @ ("<" | "<="), time)) if clock(now) => {
                    (time, shifted(now).1, false, operator == "<")
                }
                _ => bail!(
                    Invalid,
                    "in a view, now() plus or minus a fixed interval can only be compared with a time, by <, <=, > or >="
                ),
            };
            let lag = shift.saturating_neg().saturating_sub(is_early.into());
            let time = match shifted(time) {
                (&Expr::Column(number), 0) if is_stored_time(&result.columns[number].kind) => result.column(number),
                _ => Scalar::new(time.clone(), DataType::Null).cast(&Type::TimestampTz.to_arrow())?,
            };
            let note = format!("{} by the clock: {note}", if appears { "Admit" } else { "Expire" });
            result = self.expire(&result, time, Expire { streams: BTreeSet::new(), lag, appears }, note)?;
        }
        Ok(result)
    }
}
