//! Functions on numbers.

use floodmark_dataflow::{Error, Result};

use super::Param::{Double, Integer, Number};
use super::{Call, Definition, calendar, decimal};
use crate::expr::{Expr, Purity, Row};
use crate::types::{MAX_PRECISION, Type};

pub(super) const FUNCTIONS: &[Definition] = &[
    ("ABS", |call| keep_type(call.takes(&[Number])?, i128::abs, f64::abs)),
    ("SIGN", |call| {
        let one = 10_i128.pow(scale(&call).unsigned_abs());
        let of_double = |value: f64| if value == 0.0 { value } else { value.signum() };
        keep_type(call.takes(&[Number])?, move |value| value.signum() * one, of_double)
    }),
    ("FLOOR", |call| whole(call, false)),
    ("CEIL,CEILING", |call| whole(call, true)),
    ("ROUND,TRUNCATE", round),
    ("SQRT", |call| of_double(call, f64::sqrt)),
    ("EXP", |call| of_double(call, f64::exp)),
    ("LN", |call| of_double(call, f64::ln)),
    ("LOG10", |call| of_double(call, f64::log10)),
    ("LOG2", |call| of_double(call, |value| value.ln() / std::f64::consts::LN_2)),
    ("LOG", |call| match call.args.len() {
        1 => of_double(call, f64::ln),
        _ => of_doubles(call, |base, value| value.ln() / base.ln()),
    }),
    ("POWER,POW", |call| of_doubles(call, f64::powf)),
    ("SIN", |call| of_double(call, f64::sin)),
    ("COS", |call| of_double(call, f64::cos)),
    ("TAN", |call| of_double(call, f64::tan)),
    ("COT", |call| of_double(call, |value| 1.0 / value.tan())),
    ("ASIN", |call| of_double(call, f64::asin)),
    ("ACOS", |call| of_double(call, f64::acos)),
    ("ATAN", |call| of_double(call, f64::atan)),
    ("ATAN2", |call| of_doubles(call, f64::atan2)),
    ("SINH", |call| of_double(call, f64::sinh)),
    ("COSH", |call| of_double(call, f64::cosh)),
    ("TANH", |call| of_double(call, f64::tanh)),
    ("DEGREES", |call| of_double(call, f64::to_degrees)),
    ("RADIANS", |call| of_double(call, f64::to_radians)),
    ("PI", |call| call.takes(&[])?.double(Type::Double, |_| std::f64::consts::PI)),
    ("E", |call| call.takes(&[])?.double(Type::Double, |_| std::f64::consts::E)),
    ("RAND", |call| unseeded(call, 0)?.double(Type::Double, |_| fastrand::f64())),
    ("RAND_INTEGER", |call| {
        unseeded(call, 1)?.takes(&[Integer])?.int(|row| match row.long(0) {
            bound @ 1.. => Ok(fastrand::i64(0..bound)),
            _ => Err(Error::new("the bound of RAND_INTEGER must be positive")),
        })
    }),
];

fn scale(call: &Call) -> i32 {
    call.ty(0).digits().map_or(0, |(_, scale)| scale.into())
}

fn of_double(call: Call, compute: fn(f64) -> f64) -> Result<Expr> {
    call.takes(&[Double])?.double(Type::Double, move |row| compute(row.double(0)))
}

fn of_doubles(call: Call, compute: fn(f64, f64) -> f64) -> Result<Expr> {
    call.takes(&[Double, Double])?.double(Type::Double, move |row| compute(row.double(0), row.double(1)))
}

fn unseeded(call: Call, arguments: usize) -> Result<Call> {
    if call.args.len() > arguments {
        return Err(Error::new(format!("{} with a seed is not supported. Leave the seed out", call.name)));
    }
    Ok(call.with_purity(Purity::Volatile))
}

/// A function whose result has its argument's type.
fn keep_type(
    call: Call,
    exact: impl Fn(i128) -> i128 + Send + Sync + 'static,
    approximate: fn(f64) -> f64,
) -> Result<Expr> {
    match call.ty(0) {
        ty @ Type::Decimal(..) => call.decimal(ty, move |row| exact(row.decimal(0))),
        ty if ty.is_integer() => call.long(ty, move |row| exact(row.decimal(0)) as i64),
        ty => call.double(ty, move |row| approximate(row.double(0))),
    }
}

fn whole(call: Call, up: bool) -> Result<Expr> {
    if call.args.len() == 2 {
        return calendar::round_to_unit(call, up);
    }
    let (one, call) = (10_i128.pow(scale(&call).unsigned_abs()), call.takes(&[Number])?);
    let exact = move |value: i128| if up { -(-value).div_euclid(one) } else { value.div_euclid(one) };
    match call.ty(0) {
        Type::Decimal(precision, _) => call.decimal(Type::Decimal(precision, 0), move |row| exact(row.decimal(0))),
        _ => keep_type(call, exact, if up { f64::ceil } else { f64::floor }),
    }
}

/// `ROUND`, which goes half away from zero, and `TRUNCATE`, which goes toward it.
fn round(call: Call) -> Result<Expr> {
    let (truncates, call) = (&*call.name == "TRUNCATE", call.takes_some(1, &[Number, Integer])?);
    let (scale, digits) = (scale(&call), |row: Row<'_>| row.long_or(1, 0).clamp(-400, 400) as i32);
    // The value with `digits` after the point, as a count of units of 10^-`unit`.
    let rounded = move |value: i128, digits: i32, unit: i32| {
        let dropped = (scale - digits).max(0);
        let kept = match truncates {
            true => 10_i128.checked_pow(dropped.unsigned_abs()).map_or(0, |divisor| value / divisor),
            false => decimal::shift(value, -dropped)?,
        };
        if kept == 0 { Some(0) } else { decimal::shift(kept, unit - scale + dropped) }
    };
    match (call.ty(0), call.args.get(1).map_or(Some(0), Expr::as_long)) {
        (Type::Decimal(precision, own), Some(wanted)) if wanted < own.into() => {
            let kept = wanted.max(0) as u8;
            let ty = Type::Decimal((precision - own + kept + 1).min(MAX_PRECISION), kept);
            call.decimal(ty, move |row| rounded(row.decimal(0), digits(row), kept.into()))
        }
        (ty @ Type::Decimal(..), _) => call.decimal(ty, move |row| rounded(row.decimal(0), digits(row), scale)),
        (ty, _) if ty.is_integer() => {
            call.long(ty, move |row| rounded(row.decimal(0), digits(row), 0).map(|v| v as i64))
        }
        (ty, _) => call.double(ty, move |row| round_double(row.double(0), digits(row), truncates)),
    }
}

/// Rounds the shortest decimal spelling, as Java does, so that 2.675 goes up though the double is just below it.
fn round_double(value: f64, digits: i32, truncates: bool) -> f64 {
    let Some((mantissa, scale)) = decimal::shortest(value).filter(|(_, scale)| *scale > digits) else { return value };
    let kept = match truncates {
        true => 10_i128.checked_pow(scale.abs_diff(digits)).map(|divisor| mantissa / divisor),
        false => decimal::shift(mantissa, digits - scale),
    };
    decimal::to_double(kept.unwrap_or(0), digits)
}
