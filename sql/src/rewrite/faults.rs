//! The faults of earlier planners that saved views may still have.
//!
//! A fault can be *restored* on one thread, which turns its correction off. A view has the fault if that changes its plan.

use std::cell::Cell;

use datafusion::logical_expr::{BinaryExpr, Expr};

/// The revision of this planner. Raise it with each correction that changes the results of views, and add its fault below.
pub(crate) const PLANNER_REVISION: u32 = 2;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Fault {
    UsingColumn,
    FloatLiteral,
    TextAsOneItem,
    TimeFormat,
    Nanoseconds,
    SignedZeros,
    LateralHaving,
    Correlation,
    ConstantFilter,
    JoinKeys,
}

thread_local! {
    static RESTORED: Cell<Option<Fault>> = const { Cell::new(None) };
}

impl Fault {
    pub const ALL: [Self; 10] = [
        Self::UsingColumn,
        Self::FloatLiteral,
        Self::TextAsOneItem,
        Self::TimeFormat,
        Self::Nanoseconds,
        Self::SignedZeros,
        Self::LateralHaving,
        Self::Correlation,
        Self::ConstantFilter,
        Self::JoinKeys,
    ];

    /// The first revision of the planner that does not have it.
    pub fn mended_in(self) -> u32 {
        if matches!(self, Self::LateralHaving | Self::Correlation | Self::ConstantFilter | Self::JoinKeys) {
            2
        } else {
            1
        }
    }

    /// What it does to a view.
    pub fn effect(self) -> &'static str {
        match self {
            Self::UsingColumn => "the column of USING or NATURAL is lost or misplaced",
            Self::FloatLiteral => "a literal beside a decimal makes it a float",
            Self::TextAsOneItem => "text that is cast to a list is not read as JSON",
            Self::TimeFormat => "a format of times that has no % is copied as text",
            Self::Nanoseconds => "rows with times before 1678 or after 2261 go to dead_letters",
            Self::SignedZeros => "0.0 and -0.0 get different ranks",
            Self::LateralHaving => "a row that the HAVING of a LATERAL subquery rejects comes with NULLs",
            Self::Correlation => {
                "a correlated subquery can confuse columns of one name, split its groups, or ignore its HAVING"
            }
            Self::ConstantFilter => "a condition that reads no column does not remove the row of a total",
            Self::JoinKeys => "a join loses a key, or matches NULL otherwise than it says",
        }
    }

    /// Runs `plan` with this fault.
    pub fn restored<T>(self, plan: impl FnOnce() -> T) -> T {
        struct Mend;
        impl Drop for Mend {
            fn drop(&mut self) {
                RESTORED.set(None);
            }
        }
        let _mend = Mend;
        RESTORED.set(Some(self));
        plan()
    }

    pub fn is_restored(self) -> bool {
        RESTORED.get() == Some(self)
    }

    /// The fault that `literals` mends in this node of an expression, if it mends one that can change a result.
    pub(super) fn of_literals_in(expr: &Expr) -> Option<Self> {
        // A decimal compares with a literal as their nearest floats do. That is not so for a sum of literals.
        let is_computed = |operand: &Expr| matches!(operand, Expr::BinaryExpr(_));
        let changes_result = match expr {
            Expr::Cast(_) | Expr::TryCast(_) => return Some(Self::TextAsOneItem),
            Expr::ScalarFunction(call) if call.name() == "to_char" => return Some(Self::TimeFormat),
            Expr::BinaryExpr(BinaryExpr { left, op, right }) if !op.is_numerical_operators() => {
                (is_computed(left) || is_computed(right)) && left.as_literal().or(right.as_literal()).is_none()
            }
            Expr::Between(range) => is_computed(&range.low) || is_computed(&range.high),
            Expr::InList(list) => list.list.iter().any(is_computed),
            _ => true,
        };
        changes_result.then_some(Self::FloatLiteral)
    }
}
