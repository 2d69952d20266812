//! Comparisons and logic.

use std::cmp::Ordering;
use std::sync::Arc;

use arrow::array::{AsArray, BooleanArray, Datum};
use arrow::buffer::{BooleanBuffer, NullBuffer};
use arrow::compute::kernels::cmp;
use arrow::compute::{SortOptions, is_null, not};
use arrow::error::ArrowError;
use floodmark_dataflow::key::{Encoded, KeyTable};
use floodmark_dataflow::time::Zone;
use floodmark_dataflow::{Error, Result};

use super::Param::{Any, Boolean, Double};
use super::vector::pairwise;
use super::{Call, Definition, cast, decimal};
use crate::expr::{Expr, Op, Purity, natives};
use crate::types::{Type, common_type};

/// Up to this many values of `IN` are compared one by one; more go into a hash table.
const SHORT_LIST: usize = 4;

type ColumnComparison = fn(&dyn Datum, &dyn Datum) -> Result<BooleanArray, ArrowError>;

pub(super) const FUNCTIONS: &[Definition] = &[
    ("=,<>,<,<=,>,>=", compare),
    ("AND,OR", |call| {
        let call = call.takes_many(&[Boolean])?;
        Ok(Expr::new(if &*call.name == "AND" { Op::And } else { Op::Or }, call.args, Type::Boolean).folded())
    }),
    ("NOT", |call| {
        let call = call.takes(&[Boolean])?.with_purity(Purity::Total);
        call.kernel(Type::Boolean, |args, _| Ok(Arc::new(not(args.values[0].array.as_boolean())?)))
    }),
    ("IS NULL", |call| {
        let call = call.takes(&[Any])?.with_purity(Purity::Total);
        call.kernel(Type::Boolean, |args, _| Ok(Arc::new(is_null(&args.values[0].array)?)))
    }),
    ("IS TRUE,IS FALSE", |call| {
        let wanted = i64::from(&*call.name == "IS TRUE");
        call.takes(&[Boolean])?.with_nulls().boolean(move |row| !row.is_null(0) && row.long(0) == wanted)
    }),
    ("IS NOT DISTINCT FROM", |call| {
        let both_null = call.args.iter().map(|arg| call.other("IS NULL", [arg.clone()])).collect::<Result<_>>()?;
        call.other("COALESCE", [call.other("=", call.args.clone())?, Expr::all(both_null)])
    }),
    ("BETWEEN", |call| {
        let call = call.takes(&[Any, Any, Any])?;
        let bound = |name, limit: &Expr| call.other(name, [call.args[0].clone(), limit.clone()]);
        let within = |low, high| call.other("AND", [bound(">=", low)?, bound("<=", high)?]);
        match call.args[1].as_call() {
            Some(("SYMMETRIC", [first])) => {
                call.other("OR", [within(first, &call.args[2])?, within(&call.args[2], first)?])
            }
            _ => within(&call.args[1], &call.args[2]),
        }
    }),
    // It marks the first bound of `BETWEEN`.
    ("SYMMETRIC", |call| {
        let ty = call.ty(0);
        call.takes(&[Any])?.unfolded().kernel(ty, |args, _| Ok(args.values[0].array.clone()))
    }),
    ("IN", is_in),
    ("OVERLAPS", overlaps),
];

/// The type in which two values are compared. A string is read as the other side's type.
fn comparison_type(a: &Type, b: &Type) -> Result<Type> {
    let read_as = match (a, b) {
        (Type::String, other) | (other, Type::String) => match other {
            Type::Timestamp(digits) => Some(Type::Timestamp(*digits.max(&3))),
            Type::Date | Type::Time(_) | Type::Instant(_) | Type::Boolean => Some(other.clone()),
            _ if other.is_integer() => Some(Type::BigInt),
            _ => other.is_numeric().then_some(Type::Double),
        },
        _ => None,
    };
    let ty = read_as.or_else(|| common_type(a, b)).map(|ty| if ty == Type::Null { Type::Boolean } else { ty });
    ty.ok_or_else(|| Error::new(format!("{a} cannot be compared with {b}. Add a CAST")))
}

/// Two values in one type, so that equal ones are equal as keys.
fn comparable(a: &Expr, b: &Expr, zone: Zone) -> Result<[Expr; 2]> {
    let ty = comparison_type(a.ty(), b.ty())?;
    Ok([cast(a.clone(), &ty, zone)?, cast(b.clone(), &ty, zone)?])
}

fn compare(call: Call) -> Result<Expr> {
    let mut call = call.takes(&[Any, Any])?.with_purity(Purity::Total);
    let (kernel, holds): (ColumnComparison, fn(Ordering) -> bool) = match &*call.name {
        "=" => (cmp::eq, Ordering::is_eq),
        "<>" => (cmp::neq, Ordering::is_ne),
        "<" => (cmp::lt, Ordering::is_lt),
        "<=" => (cmp::lt_eq, Ordering::is_le),
        ">" => (cmp::gt, Ordering::is_gt),
        _ => (cmp::gt_eq, Ordering::is_ge),
    };
    let ty = comparison_type(&call.ty(0), &call.ty(1))?;
    // A common type of 38 digits may have lost some of the scale.
    if let (Some((_, s1)), Some((_, s2)), Type::Decimal(_, scale)) = (call.ty(0).digits(), call.ty(1).digits(), &ty)
        && *scale < s1.max(s2)
    {
        let order = move |a, b| decimal::order((a, s1.into()), (b, s2.into()));
        return call.boolean(move |row| holds(order(row.decimal(0), row.decimal(1))));
    }
    // So that a join still sees a time attribute, it is not cast where the stored values are the same.
    if call.ty(0).arrow() != call.ty(1).arrow() || !ty.is_timestamp() {
        call.args = comparable(&call.args[0], &call.args[1], call.zone)?.into();
    }
    if ty.is_approximate() {
        compare_doubles(call.takes(&[Double, Double])?)
    } else if ty.is_nested() {
        call.kernel(Type::Boolean, move |args, _| {
            let [a, b] = [0, 1].map(|arg| &args.values[arg].array);
            let order = arrow::array::make_comparator(a, b, SortOptions::default())?;
            args.booleans(|row| holds(order(row.index(0), row.index(1))))
        })
    } else {
        call.kernel(Type::Boolean, move |args, _| Ok(Arc::new(kernel(&args.values[0], &args.values[1])?)))
    }
}

/// Arrow orders NaN and tells the zeros apart; Java does neither.
fn compare_doubles(call: Call) -> Result<Expr> {
    let name = call.name.clone();
    call.kernel(Type::Boolean, move |args, _| {
        let [a, b] = [0, 1].map(|arg| natives::<f64>(&args.values[arg].array));
        let holds: Vec<bool> = match &*name {
            "=" => pairwise(&a, &b, |a, b| a == b),
            "<>" => pairwise(&a, &b, |a, b| a != b),
            "<" => pairwise(&a, &b, |a, b| a < b),
            "<=" => pairwise(&a, &b, |a, b| a <= b),
            ">" => pairwise(&a, &b, |a, b| a > b),
            _ => pairwise(&a, &b, |a, b| a >= b),
        };
        Ok(Arc::new(BooleanArray::new(BooleanBuffer::collect_bool(holds.len(), |row| holds[row]), args.nulls())))
    })
}

fn is_in(call: Call) -> Result<Expr> {
    let call = call.takes_many(&[Any, Any])?;
    let (value, list) = (&call.args[0], &call.args[1..]);
    let ty = list.iter().try_fold(value.ty().clone(), |ty, item| comparison_type(&ty, item.ty()))?;
    let literals: Vec<_> = list.iter().map(|item| cast(item.clone(), &ty, call.zone)).collect::<Result<_>>()?;
    let literals: Option<Vec<_>> = literals.iter().map(Expr::as_literal).collect();
    let Some(literals) = literals.filter(|all| all.len() > SHORT_LIST && !ty.is_approximate()) else {
        let tests = list.iter().map(|item| call.other("=", [value.clone(), item.clone()]));
        let mut tests = tests.collect::<Result<Vec<_>>>()?;
        return if tests.len() == 1 { Ok(tests.remove(0)) } else { call.other("OR", tests) };
    };
    let set = arrow::compute::concat(&literals.into_iter().map(AsRef::as_ref).collect::<Vec<_>>())?;
    let (mut table, has_null) = (KeyTable::default(), set.logical_null_count() > 0);
    Encoded::new(std::slice::from_ref(&set), set.len())?.iter().for_each(|key| _ = table.intern(key));
    // The list is an argument only to tell this call from others.
    let field = ty.item_field();
    let set =
        arrow::array::ListArray::try_new(field, arrow::buffer::OffsetBuffer::from_lengths([set.len()]), set, None)?;
    let args = vec![cast(value.clone(), &ty, call.zone)?, Expr::literal(Arc::new(set), Type::array(ty))];
    Call::new("IN", args, call.zone).with_purity(Purity::Total).kernel(Type::Boolean, move |args, _| {
        let keys = Encoded::new(&[args.array(0)?], args.rows)?;
        let found: BooleanBuffer = keys.iter().map(|key| table.find(key).is_some()).collect();
        let unknown = has_null.then(|| NullBuffer::new(found.clone()));
        Ok(Arc::new(BooleanArray::new(found, NullBuffer::union(args.nulls().as_ref(), unknown.as_ref()))))
    })
}

/// Whether two periods, each a start and an end or a length, share a point.
fn overlaps(call: Call) -> Result<Expr> {
    let period = |arg: usize| {
        let part = |index| super::nested::field_at(call.args[arg].clone(), index);
        if !matches!(call.ty(arg), Type::Row(fields) if fields.len() == 2) {
            return Err(call.mismatch("(start, end) on each side"));
        }
        let (start, end) = (part(0)?, part(1)?);
        let end = if end.ty().is_interval() { call.other("+", [start.clone(), end])? } else { end };
        Ok((call.other("LEAST", [start.clone(), end.clone()])?, call.other("GREATEST", [start, end])?))
    };
    let ((start1, end1), (start2, end2)) = (period(0)?, period(1)?);
    call.other("AND", [call.other(">=", [end1, start2])?, call.other(">=", [end2, start1])?])
}
