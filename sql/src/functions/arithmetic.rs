//! `+`, `-`, `*`, `/` and `%`. Integers wrap around, as in Java.

use std::sync::Arc;

use arrow::array::{Decimal128Array, Int64Array};
use arrow::compute::kernels::numeric;
use floodmark_dataflow::{Error, Result};

use super::Param::{Any, Number};
use super::vector::{Divisor, longs, pairwise, unscaled};
use super::{Call, Definition, calendar, decimal};
use crate::expr::{Expr, Purity, Row, from_longs};
use crate::types::{DecimalRule, MAX_PRECISION, Type};

pub(super) const FUNCTIONS: &[Definition] =
    &[("+,-,*,/,%", arithmetic), ("MOD", |call| call.other("%", call.args.clone()))];

fn arithmetic(mut call: Call) -> Result<Expr> {
    if call.args.len() == 1 && &*call.name == "-" {
        return negate(call);
    }
    call = call.takes(&[Any, Any])?;
    let (left, right) = (call.ty(0), call.ty(1));
    match &*call.name {
        "+" if left.is_interval() && right.is_temporal() => {
            call.args.reverse();
            calendar::add_interval(call)
        }
        "*" if left.is_numeric() && right.is_interval() => {
            call.args.reverse();
            arithmetic(call)
        }
        "+" | "-" if left.is_temporal() && right.is_interval() => calendar::add_interval(call),
        "-" if left.is_temporal() && right.is_temporal() => {
            Err(Error::new("two times cannot be subtracted. Use TIMESTAMPDIFF(SECOND, earlier, later)"))
        }
        "+" if left.is_interval() && left == right => call.long(left, |row| row.long(0).wrapping_add(row.long(1))),
        "-" if left.is_interval() && left == right => call.long(left, |row| row.long(0).wrapping_sub(row.long(1))),
        "*" if left.is_interval() && right.is_numeric() => {
            call.cast(1, &Type::Double)?.long(left, |row| (row.double(0) * row.double(1)) as i64)
        }
        "/" if left.is_interval() && right.is_numeric() => {
            call.cast(1, &Type::Double)?.long(left, |row| (row.double(0) / row.double(1)) as i64)
        }
        _ => numbers(call.takes(&[Number, Number])?),
    }
}

fn negate(call: Call) -> Result<Expr> {
    let call = if call.ty(0).is_interval() { call } else { call.takes(&[Number])? };
    match call.ty(0) {
        ty @ Type::Decimal(..) => call.decimal(ty, |row| -row.decimal(0)),
        ty if ty.is_approximate() => call.double(ty, |row| -row.double(0)),
        ty => call.long(ty, |row| row.long(0).wrapping_neg()),
    }
}

fn numbers(call: Call) -> Result<Expr> {
    let (left, right, name) = (call.ty(0), call.ty(1), call.name.clone());
    if let Some(digits) = left.digits().zip(right.digits()).filter(|_| !(left.is_integer() && right.is_integer())) {
        return decimals(call, digits);
    }
    let (call, ty) = call.unify(0..2)?;
    let operation = match &*name {
        "+" => numeric::add_wrapping,
        "-" => numeric::sub_wrapping,
        "*" => numeric::mul_wrapping,
        "/" if ty.is_integer() => return divide(call, ty, Divisor::quotient, i64::wrapping_div),
        // A remainder has its divisor's type.
        _ if ty.is_integer() => return divide(call, right, Divisor::remainder, i64::wrapping_rem),
        "/" => numeric::div,
        _ => numeric::rem,
    };
    call.with_purity(Purity::Total).kernel(ty, move |args, _| Ok(operation(&args.values[0], &args.values[1])?))
}

fn division_by_zero() -> Error {
    Error::new("division by zero. Guard the divisor with NULLIF(divisor, 0) or CASE")
}

fn divide(
    call: Call,
    ty: Type,
    by_constant: impl Fn(Divisor, i64) -> i64 + Send + Sync + 'static,
    by_column: fn(i64, i64) -> i64,
) -> Result<Expr> {
    let Some(divisor) = call.args[1].as_long().and_then(Divisor::new) else {
        return call.long(ty, move |row| match row.long(1) {
            0 => Err(division_by_zero()),
            divisor => Ok(by_column(row.long(0), divisor)),
        });
    };
    call.with_purity(Purity::Total).kernel(ty, move |args, ty| {
        let results = longs(&args.values[0].array).iter().map(|dividend| by_constant(divisor, *dividend)).collect();
        from_longs(Int64Array::new(results, args.nulls()), ty)
    })
}

fn decimals(call: Call, (left, right): ((u8, u8), (u8, u8))) -> Result<Expr> {
    let (rule, negated) = match &*call.name {
        "+" => (DecimalRule::Sum, false),
        "-" => (DecimalRule::Sum, true),
        "*" => (DecimalRule::Product, false),
        "/" => (DecimalRule::Quotient, false),
        _ => (DecimalRule::Remainder, false),
    };
    let (precision, scale) = rule.result(left, right);
    // Below the greatest precision, the type has room for every sum and product, and nothing is rounded.
    if precision < MAX_PRECISION && matches!(rule, DecimalRule::Sum | DecimalRule::Product) {
        let factor = |own: u8| 10_i128.pow((scale - own).into());
        let (first, second) = (factor(left.1), if negated { -factor(right.1) } else { factor(right.1) });
        return call.with_purity(Purity::Total).kernel(Type::Decimal(precision, scale), move |args, ty| {
            let [a, b] = [0, 1].map(|arg| unscaled(&args.values[arg].array));
            let results = match rule {
                DecimalRule::Product => pairwise(&a, &b, i128::wrapping_mul),
                _ => pairwise(&a, &b, |a, b| a.wrapping_mul(first).wrapping_add(b.wrapping_mul(second))),
            };
            Ok(Arc::new(Decimal128Array::new(results, args.nulls()).with_data_type(ty.arrow())))
        });
    }
    call.decimal(Type::Decimal(precision, scale), move |row: Row<'_>| {
        let second = if negated { -row.decimal(1) } else { row.decimal(1) };
        if second == 0 && matches!(rule, DecimalRule::Quotient | DecimalRule::Remainder) {
            return Err(division_by_zero());
        }
        Ok(decimal::combine(rule, (row.decimal(0), left.1.into()), (second, right.1.into()), scale.into()))
    })
}
