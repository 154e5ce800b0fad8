//! Plans every kind of join from the inner one.
//!
//! The other kinds need to know which rows have a match. A `GROUP BY` on the whole row tells: it counts how many
//! times the row is there, and how many pairs it is in. That closes with the watermark like any other group.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{JoinType, NullEquality};
use datafusion::logical_expr::Join as DfJoin;
use ticklane_core::expr::Expr;
use ticklane_core::plan::{Join, Op, Side};
use ticklane_core::{Result, bail};

use super::builder::{Builder, Col, Rel};
use super::group::Call;
use super::scalar::{Scalar, all_of, binary, conjuncts, is_null, logged, moved, not, reads_clock};
use super::{listed, time, written};
use crate::failure;

/// When two rows match.
#[derive(Clone)]
struct Condition {
    /// Values of the left and of the right row that must be equal.
    keys: Vec<[Scalar; 2]>,
    nulls_match: bool,
    /// Conditions on the columns of both.
    others: Vec<Expr>,
    note: String,
}

impl Condition {
    fn keys_of(&self, side: usize) -> Vec<Scalar> {
        self.keys.iter().map(|pair| pair[side].clone()).collect()
    }

    /// The same with the sides swapped, which have this many columns.
    fn swapped(mut self, [left, right]: [usize; 2]) -> Self {
        self.keys.iter_mut().for_each(|pair| pair.reverse());
        let place = |number: usize| if number < left { number + right } else { number - left };
        Self { others: self.others.iter().map(|other| moved(other, place)).collect(), ..self }
    }
}

impl Builder {
    /// The columns of both sides, for each two rows that match. Only a look-up can be `outer`.
    fn pairs(&mut self, sides: [&Rel; 2], on: &Condition, outer: bool) -> Result<Rel> {
        let ([left, right], keys) = (sides, on.keys.len());
        let (width, is_look_up) = (left.columns.len(), right.is_looked_up);
        let mut columns = [&left.columns[..], &right.columns].concat();
        let equalities = on.keys.iter().map(|[a, b]| binary(a.expr.clone(), "=", moved(&b.expr, |at| at + width)));
        let conditions: Vec<_> = equalities.chain(on.others.clone()).collect();
        let limits = time::limits(if is_look_up { &[] } else { &conditions }, &columns, width);

        let (mut inputs, mut kept, mut places, mut both) = (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        for (side, own) in [0..width, width..columns.len()].into_iter().enumerate() {
            let (mut input, own_places) = self.keyed(sides[side], on.keys_of(side), Vec::new())?;
            let nullable = (0..keys).filter(|&key| !input.columns[key].is_required && !on.nulls_match);
            let has_key = all_of(&Vec::from_iter(nullable.map(|key| not(is_null(Expr::Column(key))))));
            if let Some(has_key) = has_key.filter(|_| !(outer && side == 0)) {
                input = self.filter(&input, has_key, "out NULL keys")?;
            }
            places.extend(own_places.iter().map(|place| both.len() + place));
            both.extend(input.columns.clone());

            let limited = own_places.iter().zip(&limits[own]).filter_map(|(&at, limit)| Some((at, limit.clone()?)));
            kept.push(match limited.min_by_key(|(_, limit)| limit.lag) {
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

        // A pair changes when either row does, so its times keep only what both sides promise.
        for (number, (column, limit)) in columns.iter_mut().zip(&limits).enumerate() {
            if !(is_look_up && number < width) {
                column.bound = column.bound.as_ref().zip(limit.as_ref()).map(|(own, limit)| own.or(limit));
                column.is_required &= !outer;
            }
        }
        let filter = all_of(&on.others).map(|filter| moved(&filter, |number| places[number]));
        let note = format!("{} {}", if is_look_up { "Look up" } else { "Join" }, on.note);
        let plan = Join { keys, filter, sides: [kept[0].clone(), kept[1].clone()] };
        let joined = self.add(Op::Join(plan), &[&inputs[0], &inputs[1]], both, note)?;
        let result = self.map(&joined, joined.pick(places))?;
        Ok(Rel { columns, appends_only: result.appends_only || is_look_up, ..result })
    }

    /// The left rows that have a match: each once if only keys are compared, and else once for each match.
    fn matched(&mut self, [left, right]: [&Rel; 2], on: &Condition) -> Result<Rel> {
        let pairs = if on.others.is_empty() {
            let mut keys = on.keys_of(1).into_iter().map(Scalar::comparable).collect::<Result<Vec<_>>>()?;
            // With no key at all there would be a group even for no rows.
            keys.extend(keys.is_empty().then(|| Scalar::constant(true)).transpose()?);
            let distinct = self.reduce(right, keys, Vec::new(), "Distinct keys".to_owned())?;
            let keys = on.keys_of(0).into_iter().zip(distinct.all()).map(Into::into).collect();
            self.pairs([left, &distinct], &Condition { keys, ..on.clone() }, false)?
        } else {
            self.pairs([left, right], on, false)?
        };
        self.map(&pairs, pairs.pick(0..left.columns.len()))
    }

    /// The rows of `all`, each with a last column for each of `subsets` that says whether it is in that one.
    fn marked(&mut self, all: &Rel, subsets: &[Rel]) -> Result<Rel> {
        let (width, count) = (all.columns.len(), 1 + subsets.len());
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
        let marks = (width..width + subsets.len()).map(|at| binary(Expr::Column(at), ">", zero.clone()));
        let marks = marks.map(|expr| Scalar { expr, kind: DataType::Boolean, name: "matched".to_owned() });
        let scalars = counted.pick(0..width).into_iter().chain(marks).chain([counted.column(width + count - 1)]);
        let marked = self.map(&counted, scalars.collect())?;
        let result = self.add(Op::Repeat, &[&marked], marked.columns[..width + subsets.len()].to_vec(), "")?;
        Ok(Rel { unique: all.unique.clone(), ..result })
    }

    /// The rows of `all` that are in any of `subsets`, or that are in none.
    fn sift(&mut self, all: &Rel, subsets: &[Rel], keeps_matched: bool) -> Result<Rel> {
        let (marked, width) = (self.marked(all, subsets)?, all.columns.len());
        let any = (width + 1..marked.columns.len()).map(Expr::Column);
        let any = any.fold(Expr::Column(width), |any, mark| binary(any, "OR", mark));
        let (condition, note) = if keeps_matched { (any, "matched") } else { (not(any), "not matched") };
        let sifted = self.filter(&marked, condition, note)?;
        self.map(&sifted, sifted.pick(0..width))
    }

    fn outer(&mut self, sides: [&Rel; 2], on: &Condition, keeps: [bool; 2]) -> Result<Rel> {
        let pairs = self.pairs(sides, on, false)?;
        let (mut parts, width) = (vec![pairs.clone()], sides[0].columns.len());
        for (side, own) in [0..width, width..pairs.columns.len()].into_iter().enumerate().filter(|(at, _)| keeps[*at]) {
            let matched = self.map(&pairs, pairs.pick(own.clone()))?;
            let lonely = self.sift(sides[side], &[matched], false)?;
            let value = |(number, column): (usize, &Col)| match own.contains(&number) {
                true => Ok(lonely.column(number - own.start)),
                false => Ok(Scalar { name: column.name.clone(), ..Scalar::null(&column.kind)? }),
            };
            parts.push(self.map(&lonely, pairs.columns.iter().enumerate().map(value).collect::<Result<_>>()?)?);
        }
        self.union(&parts)
    }

    /// The left rows for which `IN` is not false because of a NULL: their own, or one that they are compared with.
    fn unknown(&mut self, [left, right]: [&Rel; 2], on: &Condition) -> Result<Rel> {
        let mut scope = on.clone();
        let [value, other] = scope.keys.remove(0);
        let null_left = self.filter(left, is_null(value.expr), &format!("{} IS NULL", value.name))?;
        let null_right = self.filter(right, is_null(other.expr), &format!("{} IS NULL", other.name))?;
        let parts = [self.matched([&null_left, right], &scope)?, self.matched([left, &null_right], &scope)?];
        self.union(&parts)
    }

    /// A semi, anti or mark join that keeps the left side.
    fn exists(&mut self, sides: [&Rel; 2], on: &Condition, plan: &DfJoin) -> Result<Rel> {
        let (left, width) = (sides[0], sides[0].columns.len());
        let mut subsets = vec![self.matched(sides, on)?];
        if plan.null_aware {
            if plan.null_aware_value_keys > 1 || on.keys.is_empty() {
                bail!(Invalid, "in a view, NOT IN must compare one column with a subquery; use NOT EXISTS");
            }
            subsets.push(self.unknown(sides, on)?);
        }
        match plan.join_type {
            JoinType::LeftSemi | JoinType::RightSemi if on.others.is_empty() => {
                Ok(Rel { unique: left.unique.clone(), ..subsets.remove(0) })
            }
            JoinType::LeftSemi | JoinType::RightSemi => self.sift(left, &subsets[..1], true),
            JoinType::LeftAnti | JoinType::RightAnti => self.sift(left, &subsets, false),
            _ => {
                let marked = self.marked(left, &subsets)?;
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

        let (left_schema, right_schema) = (plan.left.schema(), plan.right.schema());
        let key = |(one, other): &(_, _)| {
            let one = Scalar::of(one, left_schema)?;
            Ok([one.clone(), Scalar::of(other, right_schema)?.cast(&one.kind)?])
        };
        let filter =
            plan.filter.as_ref().map(|filter| logged(filter, &left_schema.join(right_schema).map_err(failure)?));
        let others = filter.transpose()?.iter().flat_map(conjuncts).collect::<Vec<_>>();
        let (timed, others): (Vec<_>, Vec<_>) = others.into_iter().partition(reads_clock);
        let words = plan.on.iter().map(|(one, other)| format!("{} = {}", written(one), written(other)));
        let words: Vec<_> = words.chain(plan.filter.iter().map(written)).collect();
        let on = Condition {
            keys: plan.on.iter().map(key).collect::<Result<_>>()?,
            nulls_match: plan.null_equality == NullEquality::NullEqualsNull,
            others,
            note: if words.is_empty() { "every row".to_owned() } else { format!("on {}", words.join(" AND ")) },
        };

        match (plan.join_type, all_of(&timed)) {
            (JoinType::Inner, None) => self.pairs([left, right], &on, false),
            (JoinType::Inner, Some(timed)) => {
                let pairs = self.pairs([left, right], &on, false)?;
                self.filter_in_time(&pairs, &timed, &on.note)
            }
            (_, Some(_)) => bail!(Invalid, "a view can use now() in the condition of an inner join only"),
            (JoinType::Left, _) if is_look_up => self.pairs([left, right], &on, true),
            (JoinType::Left, _) => self.outer([left, right], &on, [true, false]),
            (JoinType::Right, _) => self.outer([left, right], &on, [false, true]),
            (JoinType::Full, _) => self.outer([left, right], &on, [true, true]),
            (JoinType::LeftSemi | JoinType::LeftAnti | JoinType::LeftMark, _) => self.exists([left, right], &on, plan),
            (JoinType::RightSemi | JoinType::RightAnti | JoinType::RightMark, _) => {
                self.exists([right, left], &on.swapped([left.columns.len(), right.columns.len()]), plan)
            }
        }
    }
}
