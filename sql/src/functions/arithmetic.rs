//! `+`, `-`, `*`, `/` and `%`. Integers wrap around, as in Java.

use std::sync::Arc;

use arrow::array::Int64Array;
use arrow::compute::kernels::numeric;
use floodmark_dataflow::{Error, Result};

use super::Param::{Any, Number};
use super::{Call, Definition, calendar, decimal};
use crate::expr::{Args, Expr, Purity, Row, from_longs, natives};
use crate::types::{DecimalRule, Type};

pub(super) const FUNCTIONS: &[Definition] =
    &[("+,-,*,/,%", arithmetic), ("MOD", |call| call.other("%", call.args.clone()))];

fn arithmetic(mut call: Call) -> Result<Expr> {
    if call.args.len() == 1 {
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
        "/" if ty.is_integer() => return call.kernel(ty, |args, ty| divide(args, ty, i64::wrapping_div)),
        // A remainder has its divisor's type.
        _ if ty.is_integer() => return call.kernel(right, |args, ty| divide(args, ty, i64::wrapping_rem)),
        "/" => numeric::div,
        _ => numeric::rem,
    };
    call.with_purity(Purity::Total).kernel(ty, move |args, _| Ok(operation(&args.values[0], &args.values[1])?))
}

fn division_by_zero() -> Error {
    Error::new("division by zero. Guard the divisor with NULLIF(divisor, 0) or CASE")
}

fn divide(args: &Args<'_>, ty: &Type, operation: impl Fn(i64, i64) -> i64) -> Result<arrow::array::ArrayRef> {
    let (dividends, divisor) = (&args.values[0].array, args.row(0).long(1));
    if args.values[1].scalar && divisor != 0 && *dividends.data_type() == Type::BigInt.arrow() {
        let results = natives::<i64>(dividends).iter().map(|dividend| operation(*dividend, divisor)).collect();
        let results = Int64Array::new(results, args.nulls());
        return if *ty == Type::BigInt { Ok(Arc::new(results)) } else { from_longs(results, ty) };
    }
    args.longs(ty, |row| match row.long(1) {
        0 => Err(division_by_zero()),
        divisor => Ok(operation(row.long(0), divisor)),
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
    call.decimal(Type::Decimal(precision, scale), move |row: Row<'_>| {
        let second = if negated { -row.decimal(1) } else { row.decimal(1) };
        if second == 0 && matches!(rule, DecimalRule::Quotient | DecimalRule::Remainder) {
            return Err(division_by_zero());
        }
        Ok(decimal::combine(rule, (row.decimal(0), left.1.into()), (second, right.1.into()), scale.into()))
    })
}
