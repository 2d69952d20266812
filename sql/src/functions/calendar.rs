//! Arithmetic on dates and times, and their fields.

use arrow::array::Int64Array;
use chrono::{Datelike, Months, NaiveDate};
use floodmark_dataflow::{Error, Result};

use super::Param::{Any, Integer, Text, Wall};
use super::vector::{longs, pairwise};
use super::{Call, Definition, cast};
use crate::expr::{Expr, Moment, Purity, Row, from_longs};
use crate::types::Type;

pub(super) const DAY: i64 = 86_400_000;

pub(super) const FUNCTIONS: &[Definition] = &[
    ("EXTRACT", extract),
    ("YEAR,QUARTER,MONTH,WEEK,DAYOFYEAR,DAYOFMONTH,DAYOFWEEK,HOUR,MINUTE,SECOND", |call| {
        let call = call.takes(&[Any])?;
        let field = match &*call.name {
            "DAYOFYEAR" => "DOY",
            "DAYOFMONTH" => "DAY",
            "DAYOFWEEK" => "DOW",
            same => same,
        };
        call.other("EXTRACT", [Expr::text(field), call.args[0].clone()])
    }),
    ("LAST_DAY", |call| {
        call.takes(&[Wall])?.long(Type::Date, |row| {
            let date = date_of(row.moment(0).millis)?;
            Ok(i64::from(date.to_epoch_days()) + i64::from(date.num_days_in_month()) - i64::from(date.day()))
        })
    }),
    ("TIMESTAMPADD", timestamp_add),
    ("TIMESTAMPDIFF", timestamp_diff),
];

/// The length of a unit of time.
#[derive(Clone, Copy)]
enum Unit {
    Nanos(i64),
    Millis(i64),
    Months(i64),
}

fn unit(name: &str) -> Result<Unit> {
    Ok(match name {
        "NANOSECOND" => Unit::Nanos(1),
        "MICROSECOND" => Unit::Nanos(1000),
        "MILLISECOND" => Unit::Millis(1),
        "SECOND" => Unit::Millis(1000),
        "MINUTE" => Unit::Millis(60_000),
        "HOUR" => Unit::Millis(3_600_000),
        "DAY" => Unit::Millis(DAY),
        "WEEK" => Unit::Millis(7 * DAY),
        "MONTH" => Unit::Months(1),
        "QUARTER" => Unit::Months(3),
        "YEAR" => Unit::Months(12),
        "DECADE" => Unit::Months(120),
        "CENTURY" => Unit::Months(1200),
        "MILLENNIUM" => Unit::Months(12_000),
        _ => return Err(Error::new(format!("{name} is not a unit of time such as SECOND, HOUR, DAY, WEEK or MONTH"))),
    })
}

fn out_of_range() -> Error {
    Error::new("a date is beyond the range of the calendar")
}

pub(super) fn date_of(millis: i64) -> Result<NaiveDate> {
    i32::try_from(millis.div_euclid(DAY)).ok().and_then(NaiveDate::from_epoch_days).ok_or_else(out_of_range)
}

/// Days since 1970. As in Java, a day up to 31 that the month lacks means its last.
pub(super) fn lenient_date(year: i32, month: u32, day: u32) -> Option<i64> {
    let first = NaiveDate::from_ymd_opt(year, month, 1).filter(|_| (1..=31).contains(&day))?;
    Some(i64::from(first.to_epoch_days()) + i64::from(day.min(first.num_days_in_month().into())) - 1)
}

fn add_months(millis: i64, months: i64) -> Result<i64> {
    let (date, count) = (date_of(millis)?, Months::new(months.unsigned_abs().try_into().map_err(|_| out_of_range())?));
    let moved = if months < 0 { date.checked_sub_months(count) } else { date.checked_add_months(count) };
    Ok(i64::from(moved.ok_or_else(out_of_range)?.to_epoch_days()) * DAY + millis.rem_euclid(DAY))
}

/// A date, time or timestamp, plus or minus an interval. The type stays as it is.
pub(super) fn add_interval(call: Call) -> Result<Expr> {
    let (ty, sign) = (call.ty(0), if &*call.name == "-" { -1 } else { 1 });
    let (per_milli, in_months) = (ty.ticks_per_milli(), call.ty(1) == Type::Months);
    let amount = move |row: Row<'_>| row.long(1).wrapping_mul(sign);
    match ty {
        Type::Time(_) if in_months => Ok(call.args[0].clone()),
        Type::Time(_) => call.long(ty, move |row| (row.long(0) + amount(row) % DAY).rem_euclid(DAY)),
        Type::Date if in_months => {
            call.long(ty, move |row| add_months(row.long(0) * DAY, amount(row)).map(|t| t / DAY))
        }
        Type::Date => call.long(ty, move |row| row.long(0) + amount(row) / DAY),
        _ if in_months => call.moment(ty, move |row| {
            add_months(row.moment(0).millis, amount(row)).map(|millis| Moment { millis, ..row.moment(0) })
        }),
        _ => call.with_purity(Purity::Total).kernel(ty, move |args, ty| {
            let [times, spans] = [0, 1].map(|arg| longs(&args.values[arg].array));
            let moved =
                pairwise(&times, &spans, |time, span| time.saturating_add(span.saturating_mul(sign * per_milli)));
            from_longs(Int64Array::new(moved, args.nulls()), ty)
        }),
    }
}

fn timestamp_add(call: Call) -> Result<Expr> {
    let call = call.takes(&[Text, Integer, Any])?;
    let (unit, mut time) = (unit(&call.keyword(0))?, call.args[2].clone());
    let (size, interval) = match unit {
        Unit::Months(months) => (months, Type::Months),
        Unit::Millis(millis) => (millis, Type::Span),
        Unit::Nanos(_) => return Err(Error::new("TIMESTAMPADD adds whole milliseconds at the least")),
    };
    match time.ty() {
        Type::Date if interval == Type::Span && size < DAY => time = cast(time, &Type::Timestamp(6), call.zone)?,
        Type::Timestamp(0..3) if interval == Type::Span && size == 1 => {
            time = cast(time, &Type::Timestamp(3), call.zone)?
        }
        ty if ty.is_temporal() => {}
        _ => return Err(call.mismatch("(unit, integer, date or time)")),
    }
    let amount = Call::new(&format!("{}S", call.keyword(0)), vec![call.args[1].clone()], call.zone);
    call.other("+", [time, amount.long(interval, move |row| row.long(0).saturating_mul(size))?])
}

fn timestamp_diff(call: Call) -> Result<Expr> {
    let alike =
        matches!((call.ty(1), call.ty(2)), (Type::Instant(_), Type::Instant(_)) | (Type::Time(_), Type::Time(_)));
    let call = if alike { call.takes(&[Text, Any, Any])? } else { call.takes(&[Text, Wall, Wall])? };
    let millis = |row: Row<'_>| row.moment(2).millis.wrapping_sub(row.moment(1).millis);
    match unit(&call.keyword(0))? {
        // As in Flink, units below a second count whole seconds.
        Unit::Millis(1) => call.int(move |row| millis(row) / 1000 * 1000),
        Unit::Millis(size) => call.int(move |row| millis(row) / size),
        Unit::Nanos(size) => call.long(if size == 1 { Type::BigInt } else { Type::Int }, move |row| {
            (millis(row) / 1000).wrapping_mul(1_000_000_000 / size)
        }),
        Unit::Months(size) => {
            call.int(move |row| whole_months(row.moment(1).millis, row.moment(2).millis).map(|m| m / size))
        }
    }
}

fn whole_months(from: i64, to: i64) -> Result<i64> {
    if to < from {
        return whole_months(to, from).map(|months| -months);
    }
    let months = month_number(date_of(to)?) - month_number(date_of(from)?);
    Ok(months - i64::from(add_months(from, months)? > to))
}

fn month_number(date: NaiveDate) -> i64 {
    i64::from(date.year()) * 12 + i64::from(date.month0())
}

fn extract(call: Call) -> Result<Expr> {
    let (field, ty) = (call.keyword(0), call.ty(1));
    let call = if ty.is_interval() || matches!(ty, Type::Time(_)) { call } else { call.takes(&[Text, Wall])? };
    let of_clock: Option<fn(Moment) -> i64> = match field.as_str() {
        "HOUR" => Some(|time| time.millis.rem_euclid(DAY) / 3_600_000),
        "MINUTE" => Some(|time| time.millis.rem_euclid(3_600_000) / 60_000),
        "SECOND" => Some(|time| time.millis.rem_euclid(60_000) / 1000),
        "MILLISECOND" => Some(|time| time.millis.rem_euclid(1000)),
        "MICROSECOND" => Some(|time| (time.nanos_of_second() / 1000).into()),
        "NANOSECOND" => Some(|time| time.nanos_of_second().into()),
        "EPOCH" => Some(|time| time.millis / 1000),
        _ => None,
    };
    match (&ty, field.as_str(), of_clock) {
        (Type::Months, "YEAR", _) => call.long(Type::BigInt, |row| row.long(1) / 12),
        (Type::Months, "MONTH", _) => call.long(Type::BigInt, |row| row.long(1) % 12),
        (Type::Span, "DAY", _) => call.long(Type::BigInt, |row| row.long(1) / DAY),
        (Type::Span, _, Some(part)) => call.long(Type::BigInt, move |row| {
            row.long(1).signum() * part(Moment::of_millis(row.long(1).saturating_abs()))
        }),
        (Type::Months, ..) | (Type::Span | Type::Time(_), _, None) => Err(Error::new(format!("{ty} has no {field}"))),
        (_, _, Some(part)) => call.long(Type::BigInt, move |row| part(row.moment(1))),
        (_, _, None) => {
            let part = date_field(&field)?;
            call.long(Type::BigInt, move |row| date_of(row.moment(1).millis).map(|date| i64::from(part(date))))
        }
    }
}

fn date_field(field: &str) -> Result<fn(NaiveDate) -> i32> {
    Ok(match field {
        "MILLENNIUM" => |date| (date.year() + 999) / 1000,
        "CENTURY" => |date| (date.year() + 99) / 100,
        "DECADE" => |date| date.year() / 10,
        "YEAR" => |date| date.year(),
        "ISOYEAR" => |date| date.iso_week().year(),
        "QUARTER" => |date| date.quarter() as i32,
        "MONTH" => |date| date.month() as i32,
        "WEEK" => |date| date.iso_week().week() as i32,
        "DAY" => |date| date.day() as i32,
        "DOY" | "DAYOFYEAR" => |date| date.ordinal() as i32,
        "DOW" | "DAYOFWEEK" => |date| date.weekday().number_from_sunday() as i32,
        "ISODOW" => |date| date.weekday().number_from_monday() as i32,
        _ => return Err(Error::new(format!("{field} is not a field such as YEAR, MONTH, DAY, DOW, HOUR or EPOCH"))),
    })
}

/// `FLOOR(time TO unit)` and `CEIL(time TO unit)`, on the wall clock.
pub(super) fn round_to_unit(call: Call, up: bool) -> Result<Expr> {
    let (ty, zone, unit) = (call.ty(0), call.zone, unit(&call.keyword(1))?);
    let call = if matches!(ty, Type::Time(_)) { call } else { call.takes(&[Wall, Text])? };
    let rounded = move |millis: i64| -> Result<i64> {
        // As in Flink, units above a day look at the date alone, and weeks start on Sunday.
        let midnight = millis.saturating_sub(millis.rem_euclid(DAY));
        let (floor, exact) = match unit {
            Unit::Nanos(_) => (millis, millis),
            Unit::Millis(size @ ..=DAY) => (millis.saturating_sub(millis.rem_euclid(size)), millis),
            Unit::Millis(_) => {
                (midnight - DAY * i64::from(date_of(millis)?.weekday().num_days_from_sunday()), midnight)
            }
            Unit::Months(size) => {
                let date = date_of(millis)?;
                let excess = (month_number(date) - if size > 120 { 12 } else { 0 }).rem_euclid(size);
                (add_months(midnight - DAY * i64::from(date.day0()), -excess)?, midnight)
            }
        };
        match unit {
            Unit::Months(size) if up && floor != exact => add_months(floor, size),
            Unit::Millis(size) if up && floor != exact => Ok(floor.saturating_add(size)),
            _ => Ok(floor),
        }
    };
    let wall = call.ty(0);
    cast(call.moment(wall, move |row| rounded(row.moment(0).millis).map(Moment::of_millis))?, &ty, zone)
}
