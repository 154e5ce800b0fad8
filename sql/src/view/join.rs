//! Plans every kind of join in terms of the inner join.
//!
//! Outer, semi and anti joins need to know which rows have a match. A `GROUP BY` on the whole row finds out: it counts
//! the row's copies, and the pairs that it is in. The watermark frees that state like that of any other group.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{JoinType, NullEquality};
use datafusion::logical_expr::Join as DfJoin;
use ticklane_core::expr::Expr;
use ticklane_core::plan::{Join, JoinSide, Op};
use ticklane_core::{Result, bail};

use super::aggregate::AggregateCall;
use super::bounds::join_limits;
use super::builder::PlanBuilder;
use super::inequalities::Inequalities;
use super::notes::{comma_separated, sql_text};
use super::relation::{ColumnInfo, Relation};
use super::scalar::{Scalar, conjuncts, logged, reads_clock, remap_columns};
use crate::error::from_datafusion;
use crate::expr::{all_of, any_of, binary, is_null, not};

/// A join's condition.
#[derive(Clone)]
struct JoinCondition {
    /// Values of the left and of the right row that must be equal.
    keys: Vec<[Scalar; 2]>,
    nulls_match: bool,
    /// The other conditions, over the columns of both sides.
    residual: Vec<Expr>,
    note: String,
}

impl JoinCondition {
    fn keys_of(&self, side: usize) -> Vec<Scalar> {
        self.keys.iter().map(|pair| pair[side].clone()).collect()
    }

    /// The same condition with the sides swapped. The argument has their widths.
    fn swapped(mut self, [left, right]: [usize; 2]) -> Self {
        for pair in &mut self.keys {
            pair.reverse();
        }
        let position = |index: usize| if index < left { index + right } else { index - left };
        Self { residual: self.residual.iter().map(|other| remap_columns(other, position)).collect(), ..self }
    }
}

impl PlanBuilder {
    /// An inner join, with the columns of both sides. Only a lookup join can be `outer`.
    fn inner_join(&mut self, sides: [&Relation; 2], on: &JoinCondition, outer: bool) -> Result<Relation> {
        let [left, right] = sides;
        let keys = on.keys.len();
        let width = left.columns.len();
        let is_lookup_join = right.is_lookup;
        let mut columns = [&left.columns[..], &right.columns].concat();
        let equalities =
            on.keys.iter().map(|[a, b]| binary(a.expr.clone(), "=", remap_columns(&b.expr, |index| index + width)));
        let conditions: Vec<_> = equalities.chain(on.residual.clone()).collect();
        let is_recursive = sides.iter().any(|side| self.recursive_nodes.contains(&side.node));
        let limits = join_limits(if is_lookup_join || is_recursive { &[] } else { &conditions }, &columns, width);
        let Inequalities { values: compared, list: inequalities } = Inequalities::of(&on.residual, sides, keys);

        let mut inputs = Vec::new();
        let mut side_plans = Vec::new();
        // The operator's output columns, and the position among them of each of `columns`.
        let mut outputs = Vec::new();
        let mut positions = Vec::new();
        for (side, own) in [0..width, width..columns.len()].into_iter().enumerate() {
            let (mut input, own_positions) =
                self.keyed(sides[side], [on.keys_of(side), compared[side].clone()].concat(), Vec::new())?;
            let nullable = (0..keys).filter(|&key| !input.columns[key].is_non_null && !on.nulls_match);
            let has_key = all_of(nullable.map(|key| not(is_null(Expr::Column(key)))).collect());
            if let Some(has_key) = has_key.filter(|_| !(outer && side == 0)) {
                input = self.filter(&input, has_key, "out NULL keys")?;
            }
            positions.extend(own_positions.iter().map(|position| outputs.len() + position));
            outputs.extend(input.columns.clone());

            let limited = own_positions
                .iter()
                .zip(&limits[own])
                .filter_map(|(&position, limit)| Some((position, limit.clone()?)));
            side_plans.push(match limited.min_by_key(|(_, limit)| limit.lag) {
                _ if is_lookup_join && side == 0 => JoinSide::Stateless { outer },
                Some((column, limit)) => JoinSide::Expiring(column, limit),
                None => {
                    let names = input.columns[..keys].iter().map(|key| &key.name);
                    let note =
                        if keys == 0 { "Arrange".to_owned() } else { format!("Arrange by {}", comma_separated(names)) };
                    let op = Op::Arrange { keys, appends_only: input.appends_only };
                    input = self.add(op, &[&input], Vec::new(), note)?;
                    JoinSide::Arranged
                }
            });
            inputs.push(input);
        }

        // A pair changes when either row does, so its columns keep only the bounds that both sides guarantee.
        for (index, (column, limit)) in columns.iter_mut().zip(&limits).enumerate() {
            if !(is_lookup_join && index < width) {
                column.bound = column.bound.as_ref().zip(limit.as_ref()).and_then(|(own, limit)| own.union(limit));
                column.is_non_null &= !outer;
            }
        }
        let filter = all_of(on.residual.clone()).map(|filter| remap_columns(&filter, |index| positions[index]));
        let note = format!("{} {}", if is_lookup_join { "Look up" } else { "Join" }, on.note);
        let plan = Join { keys, filter, sides: [side_plans[0].clone(), side_plans[1].clone()], inequalities };
        let joined = self.add(Op::Join(plan), &[&inputs[0], &inputs[1]], outputs, note)?;
        let result = self.map(&joined, joined.select(positions))?;
        Ok(Relation { columns, appends_only: result.appends_only || is_lookup_join, ..result })
    }

    /// The left rows that have a match: each once if only keys are compared, and else once for each match.
    fn matching_rows(&mut self, [left, right]: [&Relation; 2], on: &JoinCondition) -> Result<Relation> {
        let pairs = if on.residual.is_empty() {
            let mut keys = on.keys_of(1).into_iter().map(Scalar::comparable).collect::<Result<Vec<_>>>()?;
            // With no key at all there would be a group even for no rows.
            if keys.is_empty() {
                keys.push(Scalar::constant(true)?);
            }
            let distinct = self.reduce(right, keys, Vec::new(), "Distinct keys".to_owned())?;
            let keys = on.keys_of(0).into_iter().zip(distinct.all()).map(Into::into).collect();
            self.inner_join([left, &distinct], &JoinCondition { keys, ..on.clone() }, false)?
        } else {
            self.inner_join([left, right], on, false)?
        };
        self.map(&pairs, pairs.select(0..left.columns.len()))
    }

    /// The rows of `all`, with one more column for each of `subsets`, which says whether the row is in it.
    fn mark_membership(&mut self, all: &Relation, subsets: &[Relation]) -> Result<Relation> {
        let width = all.columns.len();
        let count = 1 + subsets.len();
        let mut tagged = Vec::new();
        for (index, input) in subsets.iter().chain([all]).enumerate() {
            let tags = (0..count).map(|tag| Scalar::constant((tag == index).then_some(true)));
            let tags = tags.map(|tag| Ok(Scalar { name: "tag".to_owned(), ..tag? })).collect::<Result<_>>()?;
            tagged.push(self.map(input, [input.all(), tags].concat())?);
        }
        let tagged = self.union(&tagged)?;
        let calls = tagged.select(width..width + count).into_iter().map(AggregateCall::count).collect();
        let counted =
            self.reduce(&tagged, tagged.select(0..width), calls, "Count the matches of each row".to_owned())?;

        let zero = Scalar::constant(0_i64)?.expr;
        let flags = (width..width + subsets.len()).map(|index| binary(Expr::Column(index), ">", zero.clone()));
        let flags = flags.map(|expr| Scalar { expr, data_type: DataType::Boolean, name: "matched".to_owned() });
        let scalars = counted.select(0..width).into_iter().chain(flags).chain([counted.column(width + count - 1)]);
        let marked = self.map(&counted, scalars.collect())?;
        let result = self.add(Op::Repeat, &[&marked], marked.columns[..width + subsets.len()].to_vec(), "")?;
        Ok(Relation { unique: all.unique.clone(), ..result })
    }

    /// The rows of `all` that are in any of `subsets`, or else those that are in none.
    fn semi_or_anti(&mut self, all: &Relation, subsets: &[Relation], keeps_matched: bool) -> Result<Relation> {
        let marked = self.mark_membership(all, subsets)?;
        let width = all.columns.len();
        let any = (width + 1..marked.columns.len()).map(Expr::Column);
        let any = any.fold(Expr::Column(width), |any, flag| binary(any, "OR", flag));
        let (condition, note) = if keeps_matched { (any, "matched") } else { (not(any), "not matched") };
        let filtered = self.filter(&marked, condition, note)?;
        self.map(&filtered, filtered.select(0..width))
    }

    /// An outer join. `preserves` says for each side whether its unmatched rows are kept, padded with NULL.
    fn outer_join(&mut self, sides: [&Relation; 2], on: &JoinCondition, preserves: [bool; 2]) -> Result<Relation> {
        let pairs = self.inner_join(sides, on, false)?;
        let width = sides[0].columns.len();
        let mut branches = vec![pairs.clone()];
        for (side, own) in [0..width, width..pairs.columns.len()].into_iter().enumerate() {
            if !preserves[side] {
                continue;
            }
            let matched = self.map(&pairs, pairs.select(own.clone()))?;
            let unmatched = self.semi_or_anti(sides[side], &[matched], false)?;
            let value = |(index, column): (usize, &ColumnInfo)| {
                if own.contains(&index) {
                    Ok(unmatched.column(index - own.start))
                } else {
                    Ok(Scalar { name: column.name.clone(), ..Scalar::null(&column.data_type)? })
                }
            };
            branches.push(self.map(&unmatched, pairs.columns.iter().enumerate().map(value).collect::<Result<_>>()?)?);
        }
        self.union(&branches)
    }

    /// The left rows for which `IN` is not false because of a NULL: their own, or one that they are compared with.
    ///
    /// The first keys are the `compared` ones.
    fn null_matches(&mut self, [left, right]: [&Relation; 2], on: &JoinCondition, compared: usize) -> Result<Relation> {
        let mut scope = on.clone();
        let pairs: Vec<_> = scope.keys.drain(..compared).collect();
        let mut with_null = |rows: &Relation, side: usize| {
            let names: Vec<_> = pairs.iter().map(|pair| format!("{} IS NULL", pair[side].name)).collect();
            let has_null = any_of(pairs.iter().map(|pair| is_null(pair[side].expr.clone())).collect());
            self.filter(rows, has_null.unwrap_or(Scalar::constant(false)?.expr), &names.join(" OR "))
        };
        let (null_left, null_right) = (with_null(left, 0)?, with_null(right, 1)?);
        // Rows that differ in one column are unequal, whatever NULLs they have in others.
        for [value, other] in pairs.into_iter().filter(|_| compared > 1) {
            let other = remap_columns(&other.comparable()?.expr, |index| index + left.columns.len());
            let is_equal = binary(value.comparable()?.expr, "=", other);
            scope.residual.push(binary(is_equal, "IS DISTINCT FROM", Scalar::constant(false)?.expr));
        }
        let branches =
            [self.matching_rows([&null_left, right], &scope)?, self.matching_rows([left, &null_right], &scope)?];
        self.union(&branches)
    }

    /// A semi, anti or mark join that keeps the left side.
    fn existence_join(&mut self, sides: [&Relation; 2], on: &JoinCondition, plan: &DfJoin) -> Result<Relation> {
        let left = sides[0];
        let width = left.columns.len();
        let mut subsets = vec![self.matching_rows(sides, on)?];
        if plan.null_aware {
            let compared = plan.null_aware_value_keys.max(1);
            if on.keys.len() < compared {
                bail!(Invalid, "in a view, NOT IN cannot compare values of this type with a subquery; use NOT EXISTS");
            }
            subsets.push(self.null_matches(sides, on, compared)?);
        }
        match plan.join_type {
            JoinType::LeftSemi | JoinType::RightSemi if on.residual.is_empty() => {
                Ok(Relation { unique: left.unique.clone(), ..subsets.remove(0) })
            }
            JoinType::LeftSemi | JoinType::RightSemi => self.semi_or_anti(left, &subsets[..1], true),
            JoinType::LeftAnti | JoinType::RightAnti => self.semi_or_anti(left, &subsets, false),
            _ => {
                let marked = self.mark_membership(left, &subsets)?;
                let mut scalars = marked.select(0..=width);
                if plan.null_aware {
                    let unknown = binary(Expr::Column(width + 1), "AND", Scalar::null(&DataType::Boolean)?.expr);
                    scalars[width].expr = binary(Expr::Column(width), "OR", unknown);
                }
                self.map(&marked, scalars)
            }
        }
    }

    pub fn join(&mut self, left: &Relation, right: &Relation, plan: &DfJoin) -> Result<Relation> {
        let is_lookup_join = right.is_lookup && matches!(plan.join_type, JoinType::Inner | JoinType::Left);
        left.check_resolved()?;
        Relation { is_lookup: right.is_lookup && !is_lookup_join, ..right.clone() }.check_resolved()?;
        if is_lookup_join && !left.appends_only {
            bail!(Invalid, "lookup(…) can only be joined to rows that are never retracted, such as a stream's");
        }

        let left_schema = plan.left.schema();
        let right_schema = plan.right.schema();
        let key = |(one, other): &(_, _)| {
            let one = Scalar::of(one, left_schema)?;
            Ok([one.clone(), Scalar::of(other, right_schema)?.cast(&one.data_type)?])
        };
        let conditions = match &plan.filter {
            Some(filter) => conjuncts(&logged(filter, &left_schema.join(right_schema).map_err(from_datafusion)?)?),
            None => Vec::new(),
        };
        let (timed, residual): (Vec<_>, Vec<_>) = conditions.into_iter().partition(reads_clock);
        let terms = plan.on.iter().map(|(one, other)| format!("{} = {}", sql_text(one), sql_text(other)));
        let terms: Vec<_> = terms.chain(plan.filter.iter().map(sql_text)).collect();
        let on = JoinCondition {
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
            (JoinType::Left, _) if is_lookup_join => self.inner_join([left, right], &on, true),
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
