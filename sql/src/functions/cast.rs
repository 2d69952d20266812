//! `CAST` and `TRY_CAST`.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, Decimal128Array, Float64Array, Int64Array, ListArray, MapArray, StructArray,
    new_null_array,
};
use arrow::datatypes::DataType;
use floodmark_dataflow::time::Zone;
use floodmark_dataflow::{Error, Result};

use super::calendar::DAY;
use super::call::push;
use super::vector::{longs, unscaled};
use super::{Call, cast_text, decimal};
use crate::expr::{Args, Expr, Moment, Purity, Value, from_longs};
use crate::types::{Declared, Length, Type};

/// The settings of a cast.
#[derive(Clone, Copy)]
pub(super) struct Caster {
    pub zone: Zone,
    /// Whether text that cannot be read gives NULL.
    pub lenient: bool,
}

pub(crate) fn cast(value: Expr, target: &Type, zone: Zone) -> Result<Expr> {
    Caster { zone, lenient: false }.expr(value, target)
}

/// A cast that the user wrote, which also cuts or pads to a declared length.
pub(crate) fn cast_as_declared(value: Expr, target: &Declared, lenient: bool, zone: Zone) -> Result<Expr> {
    if value.ty().is_timestamp() && *value.ty() == target.ty {
        // It changes no value, but makes a time attribute an ordinary timestamp.
        let call = Call::new("CAST", vec![value], zone).with_purity(Purity::Total);
        return call.kernel(target.ty.clone(), |args, _| Ok(args.values[0].array.clone()));
    }
    let value = Caster { zone, lenient }.expr(value, &target.ty)?;
    let Some(Length { limit, padded }) = target.length.filter(|length| length.padded || length.limit < 1 << 30) else {
        return Ok(value);
    };
    let padding = if padded { limit } else { 0 };
    crate::expr::check_length(padding, 0)?;
    let call = Call::new(&format!("{}_{limit}", if padded { "PAD_TO" } else { "CUT_TO" }), vec![value], zone);
    if target.ty == Type::Bytes {
        return call.bytes(move |row, out| {
            out.extend(row.bytes(0).iter().take(limit));
            out.resize(out.len() + padding.saturating_sub(row.bytes(0).len()), 0);
        });
    }
    call.text(move |row, out| {
        push(out, super::string::first_chars(row.text(0), limit));
        out.resize(out.len() + padding.saturating_sub(row.text(0).chars().take(padding).count()), b' ');
    })
}

fn is_possible(from: &Type, to: &Type) -> bool {
    use Type::*;
    match (from, to) {
        (Null, _) | (_, String) => true,
        (Array(a), Array(b)) => is_possible(a, b),
        (Map(k1, v1), Map(k2, v2)) => is_possible(k1, k2) && is_possible(v1, v2),
        (Row(a), Row(b)) => a.len() == b.len() && a.iter().zip(b.iter()).all(|(a, b)| is_possible(&a.1, &b.1)),
        (String, _) => !to.is_nested() && !to.is_interval(),
        (Date, Time(_)) | (Time(_), Date) => false,
        (Span | Months, Int | BigInt) => true,
        (Boolean, other) | (other, Boolean) if other.is_numeric() => true,
        _ => from == to || from.is_numeric() && to.is_numeric() || from.is_temporal() && to.is_temporal(),
    }
}

impl Caster {
    fn expr(self, value: Expr, target: &Type) -> Result<Expr> {
        let from = value.ty().clone();
        if from == *target {
            return Ok(value);
        }
        if !is_possible(&from, target) {
            let advice = match (from.is_numeric(), target.is_numeric()) {
                (true, _) if target.is_timestamp() => {
                    " Use TO_TIMESTAMP_LTZ(number, 3) for milliseconds, or 0 for seconds"
                }
                (_, true) if from.is_timestamp() => " Use UNIX_TIMESTAMP(CAST(time AS STRING)) or TIMESTAMPDIFF",
                _ => "",
            };
            return Err(Error::new(format!("{from} cannot be cast to {target}.{advice}")));
        }
        let cheap = from.digits().is_some() && target.is_numeric() || from == Type::Float && *target == Type::Double;
        let call = Call::new(if self.lenient { "TRY_CAST" } else { "CAST" }, vec![value], self.zone);
        let call = call.with_purity(if cheap { Purity::Total } else { Purity::Pure });
        call.kernel(target.clone(), move |args, to| self.array(&args.values[0].array, &from, to))
    }

    pub fn array(self, array: &ArrayRef, from: &Type, to: &Type) -> Result<ArrayRef> {
        let values = [Value::from(array.clone())];
        let args = Args::new(&values, array.len());
        match (from, to) {
            _ if from == to => Ok(array.clone()),
            (Type::Null, _) => Ok(new_null_array(&to.arrow(), array.len())),
            _ if from.is_integer() && to.is_integer() => from_longs(Int64Array::new(longs(array), args.nulls()), to),
            (_, Type::Double) if from.is_integer() => {
                Ok(Arc::new(Float64Array::new(longs(array).iter().map(|value| *value as f64).collect(), args.nulls())))
            }
            (_, Type::String) => cast_text::write(self, &args, from),
            (Type::String, _) => cast_text::read(self, &args, to),
            _ if from.is_nested() => self.nested(array, from, to).map_err(|mut error| {
                // The row is one of the elements, not of the batch.
                error.take_row();
                error
            }),
            _ if from.is_temporal() => self.temporal(&args, from, to),
            _ => number(&args, from, to),
        }
    }

    fn nested(self, array: &ArrayRef, from: &Type, to: &Type) -> Result<ArrayRef> {
        let nulls = array.nulls().cloned();
        Ok(match (from, to, to.arrow()) {
            (Type::Array(from), Type::Array(to), DataType::List(field)) => {
                let list = array.as_list::<i32>();
                Arc::new(ListArray::try_new(
                    field,
                    list.offsets().clone(),
                    self.array(list.values(), from, to)?,
                    nulls,
                )?)
            }
            (Type::Map(k1, v1), Type::Map(k2, v2), DataType::Map(field, _)) => {
                let map = array.as_map();
                let columns = vec![self.array(map.keys(), k1, k2)?, self.array(map.values(), v1, v2)?];
                let entries = StructArray::try_new(Type::entry_fields(k2, v2), columns, None)?;
                Arc::new(MapArray::try_new(field, map.offsets().clone(), entries, nulls, false)?)
            }
            (Type::Row(from), Type::Row(to), DataType::Struct(fields)) => {
                let columns = array.as_struct().columns().iter().zip(from.iter().zip(to.iter()));
                let columns = columns.map(|(column, (from, to))| self.array(column, &from.1, &to.1));
                Arc::new(StructArray::try_new(fields, columns.collect::<Result<_>>()?, nulls)?)
            }
            _ => return Err(Error::new(format!("{from} cannot be cast to {to}"))),
        })
    }

    fn temporal(self, args: &Args<'_>, from: &Type, to: &Type) -> Result<ArrayRef> {
        let (was_instant, is_instant) = (matches!(from, Type::Instant(_)), matches!(to, Type::Instant(_)));
        let moment = |row: crate::expr::Row<'_>| {
            let Moment { millis, nanos } =
                if *from == Type::Date { Moment::of_millis(row.long(0) * DAY) } else { row.moment(0) };
            let millis = match (was_instant, is_instant) {
                (true, false) => self.zone.to_wall(millis),
                (false, true) => self.zone.to_instant(millis),
                _ => millis,
            };
            Moment { millis, nanos }
        };
        match to {
            Type::Date => args.longs(to, |row| moment(row).millis.div_euclid(DAY)),
            Type::Time(_) => args.moments(to, |row| Moment::of_millis(moment(row).millis.rem_euclid(DAY))),
            _ => args.moments(to, moment),
        }
    }
}

/// Exact numbers as decimals, if no digit is lost and all of them fit.
fn without_rounding(args: &Args<'_>, from: &Type, to: &Type) -> Option<ArrayRef> {
    let Type::Decimal(precision, scale) = *to else { return None };
    let added = scale.checked_sub(from.digits()?.1)?;
    let (values, factor) = (unscaled(&args.values[0].array), 10_i128.pow(added.into()));
    if values.iter().map(|value| value.unsigned_abs()).max()? >= 10_u128.pow((precision - added).into()) {
        return None;
    }
    let values = if added == 0 { values } else { values.iter().map(|value| value * factor).collect() };
    Some(Arc::new(Decimal128Array::new(values, args.nulls()).with_data_type(to.arrow())))
}

/// Casts among numbers and Booleans, by Java's rules.
fn number(args: &Args<'_>, from: &Type, to: &Type) -> Result<ArrayRef> {
    let scale = from.digits().map_or(0, |(_, scale)| i32::from(scale));
    match (from, to) {
        (Type::Float | Type::Double, Type::Boolean) => args.booleans(|row| row.double(0) != 0.0),
        (_, Type::Boolean) => args.booleans(|row| row.decimal(0) != 0),
        (Type::Float | Type::Double, Type::Decimal(_, target)) => args.decimals(to, |row| match row.double(0) {
            value if value.is_finite() => Ok(decimal::of_double(value, *target as i8)),
            value => Err(Error::new(format!("{value} cannot be cast to {to}"))),
        }),
        _ if let Some(widened) = without_rounding(args, from, to) => Ok(widened),
        (_, Type::Decimal(_, target)) => {
            args.decimals(to, |row| decimal::shift(row.decimal(0), i32::from(*target) - scale))
        }
        (Type::Decimal(..), Type::Float | Type::Double) => {
            args.doubles(to, |row| decimal::to_double(row.decimal(0), scale))
        }
        (_, Type::Float | Type::Double) => args.doubles(to, |row| row.double(0)),
        (Type::Float | Type::Double, Type::BigInt) => args.longs(to, |row| row.double(0) as i64),
        (Type::Float | Type::Double, _) => args.longs(to, |row| i64::from(row.double(0) as i32)),
        (Type::Decimal(..), _) => args.longs(to, |row| (row.decimal(0) / 10_i128.pow(scale.unsigned_abs())) as i64),
        _ => args.longs(to, |row| row.long(0)),
    }
}
