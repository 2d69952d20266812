//! Casts to and from strings.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BinaryArray, StringArray};
use floodmark_dataflow::text::{self, Fraction, excerpt};
use floodmark_dataflow::{Error, Result};

use super::calendar::DAY;
use super::call::{push, push_display};
use super::cast::Caster;
use crate::expr::{Args, Moment, Row};
use crate::types::Type;

pub(super) fn write(caster: Caster, args: &Args<'_>, from: &Type) -> Result<ArrayRef> {
    let fraction = Fraction::Digits(from.fraction_digits());
    match from {
        Type::Boolean => args.texts(|row, out| push(out, if row.long(0) == 0 { "FALSE" } else { "TRUE" })),
        Type::Float => args.texts(|row, out| text::write_float(out, row.double(0) as f32)),
        Type::Double => args.texts(|row, out| text::write_double(out, row.double(0))),
        Type::Bytes => args.texts(|row, out| push(out, &String::from_utf8_lossy(row.bytes(0)))),
        Type::Date => args.texts(|row, out| text::write_date(out, row.long(0))),
        Type::Time(_) => args.texts(|row, out| {
            let time = row.moment(0);
            // As in Flink, zeros at the end are dropped, down to one digit.
            let needed = 1 + u8::from(time.millis % 100 != 0) + u8::from(time.millis % 10 != 0);
            let fraction = Fraction::Digits(from.fraction_digits().min(needed));
            text::write_time_of_day(out, time.seconds() as u32, time.nanos_of_second(), fraction);
        }),
        Type::Timestamp(_) | Type::Instant(_) => args.texts(|row, out| {
            let mut time = row.moment(0);
            if matches!(from, Type::Instant(_)) {
                time.millis = caster.zone.to_wall(time.millis);
            }
            text::write_date_time(out, time.seconds(), time.nanos_of_second(), b' ', fraction);
        }),
        Type::Span | Type::Months => args.texts(|row, out| {
            let (sign, size, day) = (if row.long(0) < 0 { '-' } else { '+' }, row.long(0).unsigned_abs(), DAY as u64);
            if *from == Type::Months {
                return push_display(out, format_args!("{sign}{}-{:02}", size / 12, size % 12));
            }
            push_display(out, format_args!("{sign}{} ", size / day));
            let time = Moment::of_millis((size % day) as i64);
            text::write_time_of_day(out, time.seconds() as u32, time.nanos_of_second(), Fraction::Digits(3));
        }),
        Type::Array(_) | Type::Map(..) | Type::Row(_) => write_nested(caster, args, from),
        _ => {
            let scale = from.digits().map_or(0, |(_, scale)| scale as i8);
            args.texts(|row, out| text::write_decimal(out, row.decimal(0), scale))
        }
    }
}

/// `[1, 2]`, `{a=1, b=2}` or `(1, a)`.
fn write_nested(caster: Caster, args: &Args<'_>, from: &Type) -> Result<ArrayRef> {
    let array = &args.values[0].array;
    let (brackets, parts): (_, Vec<(&ArrayRef, &Type)>) = match from {
        Type::Array(item) => (b"[]", vec![(array.as_list::<i32>().values(), item)]),
        Type::Map(key, value) => (b"{}", vec![(array.as_map().keys(), key), (array.as_map().values(), value)]),
        Type::Row(fields) => (b"()", array.as_struct().columns().iter().zip(fields.iter().map(|f| &f.1)).collect()),
        _ => (b"()", Vec::new()),
    };
    let as_text = |(part, ty)| Ok(caster.array(part, ty, &Type::String)?.as_string().clone());
    let parts: Vec<StringArray> = parts.into_iter().map(as_text).collect::<Result<_>>()?;
    let is_row = matches!(from, Type::Row(_));
    args.texts(|row, out| {
        out.push(brackets[0]);
        for (nth, item) in if is_row { row.index(0)..row.index(0) + 1 } else { row.items(0) }.enumerate() {
            for (at, part) in parts.iter().enumerate() {
                push(
                    out,
                    if at > 0 && !is_row {
                        "="
                    } else if at + nth > 0 {
                        ", "
                    } else {
                        ""
                    },
                );
                push(out, if arrow::array::Array::is_null(part, item) { "NULL" } else { part.value(item) });
            }
        }
        out.push(brackets[1]);
    })
}

pub(super) fn read(caster: Caster, args: &Args<'_>, to: &Type) -> Result<ArrayRef> {
    fn reading<T>(
        caster: Caster,
        to: &Type,
        parse: impl Fn(&str) -> Option<T>,
    ) -> impl Fn(Row<'_>) -> Result<Option<T>> {
        move |row| match parse(row.text(0).trim_matches(|c| c <= ' ')) {
            None if !caster.lenient => {
                let value = excerpt(row.text(0));
                Err(Error::new(format!("'{value}' cannot be cast to {to}. TRY_CAST gives NULL for such a value")))
            }
            value => Ok(value),
        }
    }
    match to {
        Type::Bytes => Ok(Arc::new(BinaryArray::from(args.values[0].array.as_string::<i32>().clone()))),
        Type::Boolean => args.booleans(reading(caster, to, read_boolean)),
        Type::Float => args.doubles(to, reading(caster, to, |text| read_float::<f32>(text).map(f64::from))),
        Type::Double => args.doubles(to, reading(caster, to, read_float::<f64>)),
        Type::Decimal(precision, scale) => args
            .decimals(to, reading(caster, to, |text| text::parse_decimal(text.as_bytes(), *precision, *scale as i8)?)),
        Type::Date => args.longs(to, reading(caster, to, read_date)),
        Type::Time(_) => args.moments(to, reading(caster, to, read_time)),
        Type::Timestamp(_) => args.moments(to, reading(caster, to, read_timestamp)),
        Type::Instant(_) => {
            let instant = |wall: Moment| Moment { millis: caster.zone.to_instant(wall.millis), ..wall };
            args.moments(to, reading(caster, to, |text| read_timestamp(text).map(instant)))
        }
        _ => {
            let unused_bits = 64 - 8 * to.arrow().primitive_width().unwrap_or(8);
            let fits = |value: &i64| value << unused_bits >> unused_bits == *value;
            args.longs(to, reading(caster, to, |text| read_integer(text).filter(fits)))
        }
    }
}

fn read_boolean(text: &str) -> Option<bool> {
    let among = |words: [&str; 5]| words.iter().any(|word| word.eq_ignore_ascii_case(text));
    among(["t", "true", "y", "yes", "1"]).then_some(true).or(among(["f", "false", "n", "no", "0"]).then_some(false))
}

/// A fraction is allowed, and dropped.
fn read_integer(text: &str) -> Option<i64> {
    match text.split_once('.') {
        None => text.parse().ok(),
        Some((_, fraction)) if !fraction.bytes().all(|digit| digit.is_ascii_digit()) => None,
        Some(("" | "-" | "+", _)) => Some(0),
        Some((whole, _)) => whole.parse().ok(),
    }
}

/// Java's syntax: it has a type suffix, and only one spelling of infinity.
pub(super) fn read_float<T: std::str::FromStr>(text: &str) -> Option<T> {
    let unsigned = text.trim_start_matches(['+', '-']);
    if unsigned.starts_with(char::is_alphabetic) {
        return text.parse().ok().filter(|_| matches!(unsigned, "NaN" | "Infinity"));
    }
    text.strip_suffix(['d', 'D', 'f', 'F']).unwrap_or(text).parse().ok()
}

/// Days since 1970. The day, or the month and the day, may be missing, and a time after a space is ignored.
pub(super) fn read_date(text: &str) -> Option<i64> {
    let mut parts = text.split(' ').next()?.split('-').map(|part| part.parse::<u16>().ok());
    let year = parts.next()?.filter(|year| *year <= 9999)?;
    let (month, day) = (parts.next().unwrap_or(Some(1))?, parts.next().unwrap_or(Some(1))?);
    let date = chrono::NaiveDate::from_ymd_opt(year.into(), month.into(), day.into())?;
    parts.next().is_none().then(|| date.to_epoch_days().into())
}

fn read_time(text: &str) -> Option<Moment> {
    let hour = || text.parse::<u32>().ok().filter(|hour| *hour < 24).map(|hour| (hour * 3600, 0));
    let (seconds, nanos) = text::parse_time_of_day(text.as_bytes()).or_else(hour)?;
    Some(Moment::of_seconds(seconds.into(), nanos))
}

/// A date, and perhaps a space and a time. As in Flink, ISO 8601's `T` and offsets are not accepted.
pub(super) fn read_timestamp(text: &str) -> Option<Moment> {
    let (date, time) = text.split_once(' ').unwrap_or((text, "00:00:00"));
    let (date, day) = date.rsplit_once('-')?;
    let (year, month) = date.split_once('-').filter(|(year, _)| year.len() == 4)?;
    let days = super::calendar::lenient_date(year.parse().ok()?, month.parse().ok()?, day.parse().ok()?)?;
    let (seconds, nanos) = text::parse_time_of_day(time.as_bytes()).filter(|_| time.matches(':').count() == 2)?;
    Some(Moment::of_seconds(days * 86_400 + i64::from(seconds), nanos))
}
