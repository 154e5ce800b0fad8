//! Plans every kind of join in terms of the inner join.
//!
//! Outer, semi and anti joins need to know which rows have a match. A `GROUP BY` on the whole row finds out: it counts
//! the row's copies, and the pairs that it is in. The watermark frees that state like that of any other group.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{JoinType, NullEquality};
use datafusion::logical_expr::Join as DfJoin;
use ticklane_core::expr::Expr;
use ticklane_core::plan::{Join, Op, Side};
use ticklane_core::{Result, bail};

use super::aggregate::Call;
use super::bounds::join_limits;
use super::builder::Builder;
use super::notes::{listed, written};
use super::relation::{Col, Rel};
use super::scalar::{Scalar, conjuncts, logged, moved, reads_clock};
use crate::error::failure;
use crate::expr::{all_of, binary, is_null, not};

/// A join's condition.
#[derive(Clone)]
struct Condition {
    /// Values of the left and of the right row that must be equal.
    keys: Vec<[Scalar; 2]>,
    nulls_match: bool,
    /// The other conditions, over the columns of both sides.
    residual: Vec<Expr>,
    note: String,
}

impl Condition {
    fn keys_of(&self, side: usize) -> Vec<Scalar> {
        self.keys.iter().map(|pair| pair[side].clone()).collect()
    }

    /// The same condition with the sides swapped. The argument has their widths.
    fn swapped(mut self, [left, right]: [usize; 2]) -> Self {
        for pair in &mut self.keys {
            pair.reverse();
        }
        let place = |number: usize| if number < left { number + right } else { number - left };
        Self { residual: self.residual.iter().map(|other| moved(other, place)).collect(), ..self }
    }
}

impl Builder {
    /// An inner join, with the columns of both sides. Only a lookup join can be `outer`.
    fn inner_join(&mut self, sides: [&Rel; 2], on: &Condition, outer: bool) -> Result<Rel> {
        let [left, right] = sides;
        let keys = on.keys.len();
        let width = left.columns.len();
        let is_look_up = right.is_looked_up;
        let mut columns = [&left.columns[..], &right.columns].concat();
        let equalities =
            on.keys.iter().map(|[a, b]| binary(a.expr.clone(), "=", moved(&b.expr, |number| number + width)));
        let conditions: Vec<_> = equalities.chain(on.residual.clone()).collect();
        let limits = join_limits(if is_look_up { &[] } else { &conditions }, &columns, width);

        let mut inputs = Vec::new();
        let mut side_plans = Vec::new();
        // The operator's output columns, and the position among them of each of `columns`.
        let mut outputs = Vec::new();
        let mut places = Vec::new();
        for (side, own) in [0..width, width..columns.len()].into_iter().enumerate() {
            let (mut input, own_places) = self.keyed(sides[side], on.keys_of(side), Vec::new())?;
            let nullable = (0..keys).filter(|&key| !input.columns[key].is_required && !on.nulls_match);
            let has_key = all_of(nullable.map(|key| not(is_null(Expr::Column(key)))).collect());
            if let Some(has_key) = has_key.filter(|_| !(outer && side == 0)) {
                input = self.filter(&input, has_key, "out NULL keys")?;
            }
            places.extend(own_places.iter().map(|place| outputs.len() + place));
            outputs.extend(input.columns.clone());

            let limited =
                own_places.iter().zip(&limits[own]).filter_map(|(&place, limit)| Some((place, limit.clone()?)));
            side_plans.push(match limited.min_by_key(|(_, limit)| limit.lag) {
                _ if is_look_up && side == 0 => Side::Passing { outer },
                Some((column, limit)) => Side::Timed(column, limit),
                None => {
                    let names = input.columns[..keys].iter().map(|key| &key.name);
                    let note = if keys == 0 { "Arrange".to_owned() } else { format!("Arrange by {}", listed(names)) };
                    let op = Op::Arrange { keys, appends_only: input.appends_only };
                    input = self.add(op, &[&input], Vec::new(), note)?;
                    Side::Arranged
                }
            });
            inputs.push(input);
        }

        // A pair changes when either row does, so its columns keep only the bounds that both sides guarantee.
        for (number, (column, limit)) in columns.iter_mut().zip(&limits).enumerate() {
            if !(is_look_up && number < width) {
                column.bound = column.bound.as_ref().zip(limit.as_ref()).map(|(own, limit)| own.or(limit));
                column.is_required &= !outer;
            }
        }
        let filter = all_of(on.residual.clone()).map(|filter| moved(&filter, |number| places[number]));
        let note = format!("{} {}", if is_look_up { "Look up" } else { "Join" }, on.note);
        let plan = Join { keys, filter, sides: [side_plans[0].clone(), side_plans[1].clone()] };
        let joined = self.add(Op::Join(plan), &[&inputs[0], &inputs[1]], outputs, note)?;
        let result = self.map(&joined, joined.pick(places))?;
        Ok(Rel { columns, appends_only: result.appends_only || is_look_up, ..result })
    }

    /// The left rows that have a match: each once if only keys are compared, and else once for each match.
    fn matching_rows(&mut self, [left, right]: [&Rel; 2], on: &Condition) -> Result<Rel> {
        let pairs = if on.residual.is_empty() {
            let mut keys = on.keys_of(1).into_iter().map(Scalar::comparable).collect::<Result<Vec<_>>>()?;
            // With no key at all there would be a group even for no rows.
            if keys.is_empty() {
                keys.push(Scalar::constant(true)?);
            }
            let distinct = self.reduce(right, keys, Vec::new(), "Distinct keys".to_owned())?;
            let keys = on.keys_of(0).into_iter().zip(distinct.all()).map(Into::into).collect();
            self.inner_join([left, &distinct], &Condition { keys, ..on.clone() }, false)?
        } else {
            self.inner_join([left, right], on, false)?
        };
        self.map(&pairs, pairs.pick(0..left.columns.len()))
    }

    /// The rows of `all`, with one more column for each of `subsets`, which says whether the row is in it.
    fn mark_membership(&mut self, all: &Rel, subsets: &[Rel]) -> Result<Rel> {
        let width = all.columns.len();
        let count = 1 + subsets.len();
        let mut tagged = Vec::new();
        for (number, input) in subsets.iter().chain([all]).enumerate() {
            let tags = (0..count).map(|tag| Scalar::constant((tag == number).then_some(true)));
            let tags = tags.map(|tag| Ok(Scalar { name: "tag".to_owned(), ..tag? })).collect::<Result<_>>()?;
            tagged.push(self.map(input, [input.all(), tags].concat())?);
        }
        let tagged = self.union(&tagged)?;
        let calls = tagged.pick(width..width + count).into_iter().map(Call::count).collect();
        let counted = self.reduce(&tagged, tagged.pick(0..width), calls, "Count the matches of each row".to_owned())?;

        let zero = Scalar::constant(0_i64)?.expr;
        let flags = (width..width + subsets.len()).map(|number| binary(Expr::Column(number), ">", zero.clone()));
        let flags = flags.map(|expr| Scalar { expr, kind: DataType::Boolean, name: "matched".to_owned() });
        let scalars = counted.pick(0..width).into_iter().chain(flags).chain([counted.column(width + count - 1)]);
        let marked = self.map(&counted, scalars.collect())?;
        let result = self.add(Op::Repeat, &[&marked], marked.columns[..width + subsets.len()].to_vec(), "")?;
        Ok(Rel { unique: all.unique.clone(), ..result })
    }

    /// The rows of `all` that are in any of `subsets`, or else those that are in none.
    fn semi_or_anti(&mut self, all: &Rel, subsets: &[Rel], keeps_matched: bool) -> Result<Rel> {
        let marked = self.mark_membership(all, subsets)?;
        let width = all.columns.len();
        let any = (width + 1..marked.columns.len()).map(Expr::Column);
        let any = any.fold(Expr::Column(width), |any, flag| binary(any, "OR", flag));
        let (condition, note) = if keeps_matched { (any, "matched") } else { (not(any), "not matched") };
        let filtered = self.filter(&marked, condition, note)?;
        self.map(&filtered, filtered.pick(0..width))
    }

    /// An outer join. `preserves` says for each side whether its unmatched rows are kept, padded with NULL.
    fn outer_join(&mut self, sides: [&Rel; 2], on: &Condition, preserves: [bool; 2]) -> Result<Rel> {
        let pairs = self.inner_join(sides, on, false)?;
        let width = sides[0].columns.len();
        let mut branches = vec![pairs.clone()];
        for (side, own) in [0..width, width..pairs.columns.len()].into_iter().enumerate() {
            if !preserves[side] {
                continue;
            }
            let matched = self.map(&pairs, pairs.pick(own.clone()))?;
            let unmatched = self.semi_or_anti(sides[side], &[matched], false)?;
            let value = |(number, column): (usize, &Col)| {
                if own.contains(&number) {
                    Ok(unmatched.column(number - own.start))
                } else {
                    Ok(Scalar { name: column.name.clone(), ..Scalar::null(&column.kind)? })
                }
            };
            branches.push(self.map(&unmatched, pairs.columns.iter().enumerate().map(value).collect::<Result<_>>()?)?);
        }
        self.union(&branches)
    }

    /// The left rows for which `IN` is not false because of a NULL: their own, or one that they are compared with.
    fn null_matches(&mut self, [left, right]: [&Rel; 2], on: &Condition) -> Result<Rel> {
        let mut scope = on.clone();
        let [value, other] = scope.keys.remove(0);
        let null_left = self.filter(left, is_null(value.expr), &format!("{} IS NULL", value.name))?;
        let null_right = self.filter(right, is_null(other.expr), &format!("{} IS NULL", other.name))?;
        let branches =
            [self.matching_rows([&null_left, right], &scope)?, self.matching_rows([left, &null_right], &scope)?];
        self.union(&branches)
    }

    /// A semi, anti or mark join that keeps the left side.
    fn existence_join(&mut self, sides: [&Rel; 2], on: &Condition, plan: &DfJoin) -> Result<Rel> {
        let left = sides[0];
        let width = left.columns.len();
        let mut subsets = vec![self.matching_rows(sides, on)?];
        if plan.null_aware {
            if plan.null_aware_value_keys > 1 || on.keys.is_empty() {
                bail!(Invalid, "in a view, NOT IN must compare one column with a subquery; use NOT EXISTS");
            }
            subsets.push(self.null_matches(sides, on)?);
        }
        match plan.join_type {
            JoinType::LeftSemi | JoinType::RightSemi if on.residual.is_empty() => {
                Ok(Rel { unique: left.unique.clone(), ..subsets.remove(0) })
            }
            JoinType::LeftSemi | JoinType::RightSemi => self.semi_or_anti(left, &subsets[..1], true),
            JoinType::LeftAnti | JoinType::RightAnti => self.semi_or_anti(left, &subsets, false),
            _ => {
                let marked = self.mark_membership(left, &subsets)?;
                let mut scalars = marked.pick(0..=width);
                if plan.null_aware {
                    let unknown = binary(Expr::Column(width + 1), "AND", Scalar::null(&DataType::Boolean)?.expr);
                    scalars[width].expr = binary(Expr::Column(width), "OR", unknown);
                }
                self.map(&marked, scalars)
            }
        }
    }

    pub fn join(&mut self, left: &Rel, right: &Rel, plan: &DfJoin) -> Result<Rel> {
        let is_look_up = right.is_looked_up && matches!(plan.join_type, JoinType::Inner | JoinType::Left);
        left.check_plain()?;
        Rel { is_looked_up: right.is_looked_up && !is_look_up, ..right.clone() }.check_plain()?;
        if is_look_up && !left.appends_only {
            bail!(Invalid, "lookup(…) can only be joined to rows that are never retracted, such as a stream's");
        }

        let left_schema = plan.left.schema();
        let right_schema = plan.right.schema();
        let key = |(one, other): &(_, _)| {
            let one = Scalar::of(one, left_schema)?;
            Ok([one.clone(), Scalar::of(other, right_schema)?.cast(&one.kind)?])
        };
        let conditions = match &plan.filter {
            Some(filter) => conjuncts(&logged(filter, &left_schema.join(right_schema).map_err(failure)?)?),
            None => Vec::new(),
        };
        let (timed, residual): (Vec<_>, Vec<_>) = conditions.into_iter().partition(reads_clock);
        let terms = plan.on.iter().map(|(one, other)| format!("{} = {}", written(one), written(other)));
        let terms: Vec<_> = terms.chain(plan.filter.iter().map(written)).collect();
        let on = Condition {
            keys: plan.on.iter().map(key).collect::<Result<_>>()?,
            nulls_match: plan.null_equality == NullEquality::NullEqualsNull,
            residual,
            note: if terms.is_empty() { "every row".to_owned() } else { format!("on {}", terms.join(" AND ")) },
        };

        match (plan.join_type, all_of(timed)) {
            (JoinType::Inner, None) => self.inner_join([left, right], &on, false),
            (JoinType::Inner, Some(timed)) => {
                let pairs = self.inner_join([left, right], &on, false)?;
                self.filter_in_time(&pairs, &timed, &on.note)
            }
            (_, Some(_)) => bail!(Invalid, "a view can use now() in the condition of an inner join only"),
            (JoinType::Left, _) if is_look_up => self.inner_join([left, right], &on, true),
            (JoinType::Left, _) => self.outer_join([left, right], &on, [true, false]),
            (JoinType::Right, _) => self.outer_join([left, right], &on, [false, true]),
            (JoinType::Full, _) => self.outer_join([left, right], &on, [true, true]),
            (JoinType::LeftSemi | JoinType::LeftAnti | JoinType::LeftMark, _) => {
                self.existence_join([left, right], &on, plan)
            }
            (JoinType::RightSemi | JoinType::RightAnti | JoinType::RightMark, _) => {
                self.existence_join([right, left], &on.swapped([left.columns.len(), right.columns.len()]), plan)
            }
        }
    }
}
