//! Functions that write JSON.

use std::collections::HashSet;

use arrow::array::{Array, ArrayRef, AsArray, StringArray};
use base64::Engine;
use floodmark_dataflow::text::excerpt;
use floodmark_dataflow::time::Zone;
use floodmark_dataflow::{Error, Result};

use super::Param::{Any, Text};
use super::call::{push, push_display};
use super::cast::Caster;
use super::json_tree::{Json, push_list, push_object, push_quoted};
use super::nested::items;
use super::{Call, Definition};
use crate::expr::{Args, Row, Value};
use crate::types::Type;

pub(super) const FUNCTIONS: &[Definition] = &[
    ("JSON_STRING", |call| {
        let ty = call.ty(0);
        let is_json = |(name, _)| matches!(name, "JSON" | "JSON_OBJECT" | "JSON_ARRAY");
        match call.takes(&[Any])? {
            call if call.args[0].as_call().is_some_and(is_json) => Ok(call.args[0].clone()),
            call => call.kernel(Type::String, move |args, _| to_json(&args.values[0].array, &ty)),
        }
    }),
    ("JSON", |call| {
        call.takes(&[Text])?.unfolded().text(|row, out| match Json::parse(row.text(0)) {
            None if row.text(0).trim().is_empty() => Ok(None),
            None => Err(Error::new(format!("'{}' is not JSON", excerpt(row.text(0))))),
            Some(value) => {
                value.write(out);
                Ok(Some(()))
            }
        })
    }),
    ("JSON_QUOTE", |call| {
        call.takes(&[Text])?.text(|row, out| {
            let mut quoted = Vec::new();
            push_quoted(&mut quoted, row.text(0));
            for unit in String::from_utf8_lossy(&quoted).encode_utf16() {
                match u8::try_from(unit) {
                    Ok(b'/') => push(out, "\\/"),
                    Ok(ascii @ ..0x7f) => out.push(ascii),
                    _ => push_display(out, format_args!("\\u{unit:04x}")),
                }
            }
        })
    }),
    ("JSON_ARRAY", |call| {
        with_json_values(call, 1)?
            .text(|row, out| push_list(out, b"[]", (1..row.arity()).filter_map(|arg| member(row, arg)), push))
    }),
    ("JSON_OBJECT", |call| {
        with_json_values(call, 2)?.text(|row, out| {
            let keys = (1..row.arity()).step_by(2).filter(|key| !row.is_null(*key));
            push_object(out, keys.filter_map(|key| Some((row.text(key), member(row, key + 1)?))), push);
        })
    }),
    // An array of keys and JSON values, and what to do with NULLs.
    ("JSON_OBJECT OF", |call| {
        let keeps_nulls = call.keyword(1) == "NULL ON NULL";
        call.with_nulls().kernel(Type::String, move |args, _| {
            let [keys, values] = [0, 1].map(|part| items(args, 0).as_struct().column(part).as_string::<i32>());
            args.texts(|row, out| {
                let (kept, mut seen) = (row.items(0).filter(|at| keeps_nulls || values.is_valid(*at)), HashSet::new());
                if !kept.clone().all(|at| keys.is_valid(at) && seen.insert(keys.value(at))) {
                    return Err(Error::new("JSON_OBJECTAGG met a key that is NULL, or the same key twice"));
                }
                push_object(out, kept.map(|at| (keys.value(at), or_null(values, at))), push);
                Ok(())
            })
        })
    }),
];

/// Turns every `step`th argument after the first into JSON. The call is not folded, so that one around it knows that
/// its result is JSON already.
fn with_json_values(mut call: Call, step: usize) -> Result<Call> {
    if call.args.len() % step != 1 % step {
        return Err(call.mismatch("a value for each key"));
    }
    for arg in (step..call.args.len()).step_by(step) {
        call.args[arg] = call.other("JSON_STRING", [call.args[arg].clone()])?;
    }
    Ok(call.takes_many(&[Text])?.with_nulls().unfolded())
}

/// The JSON of an argument, unless it is to be left out.
fn member(row: Row<'_>, arg: usize) -> Option<&str> {
    if row.is_null(arg) { (row.text(0) == "NULL ON NULL").then_some("null") } else { Some(row.text(arg)) }
}

fn or_null(texts: &StringArray, index: usize) -> &str {
    if texts.is_valid(index) { texts.value(index) } else { "null" }
}

/// Respells a double's exponent as Java's `BigDecimal` does.
fn push_number(out: &mut Vec<u8>, number: &str) {
    let (sign, size) = number.split_at(usize::from(number.starts_with('-')));
    match size
        .split_once('E')
        .and_then(|(digits, exponent)| Some((digits.replace('.', ""), exponent.parse::<isize>().ok()?)))
    {
        Some((digits, exponent @ -6..0)) => {
            push(out, &format!("{sign}0.{}{digits}", "0".repeat(exponent.unsigned_abs() - 1)))
        }
        Some((digits, exponent @ 0..)) => match digits.split_at_checked(exponent.unsigned_abs() + 1) {
            Some((whole, fraction)) => push(out, format!("{sign}{whole}.{fraction}").trim_end_matches('.')),
            None => push(out, &number.replace('E', "E+")),
        },
        _ => push(out, number),
    }
}

fn to_json(array: &ArrayRef, ty: &Type) -> Result<ArrayRef> {
    let as_text = |array, ty| Caster { zone: Zone::UTC, lenient: false }.array(array, ty, &Type::String);
    let part = |array, ty| to_json(array, ty).map(|texts| texts.as_string::<i32>().clone()).map_err(Error::without_row);
    let values = [Value::from(if ty.is_nested() || *ty == Type::Bytes { array.clone() } else { as_text(array, ty)? })];
    let args = Args::new(&values, array.len());
    match ty {
        Type::Float => to_json(&arrow::compute::cast(array, &Type::Double.arrow())?, &Type::Double),
        Type::Array(item) => {
            let items = part(items(&args, 0), item)?;
            args.texts(|row, out| push_list(out, b"[]", row.items(0).map(|at| or_null(&items, at)), push))
        }
        Type::Map(key, value) => {
            let (keys, values) = (as_text(array.as_map().keys(), key)?, part(array.as_map().values(), value)?);
            let keys = keys.as_string::<i32>();
            args.texts(|row, out| push_object(out, row.items(0).map(|at| (keys.value(at), or_null(&values, at))), push))
        }
        Type::Row(fields) => {
            let columns = fields
                .iter()
                .zip(array.as_struct().columns())
                .map(|((name, ty), column)| Ok((name, part(column, ty)?)));
            let columns = columns.collect::<Result<Vec<_>>>()?;
            args.texts(|row, out| {
                push_object(
                    out,
                    columns.iter().map(|(name, texts)| (name.as_str(), or_null(texts, row.index(0)))),
                    push,
                );
            })
        }
        Type::Bytes => {
            args.texts(|row, out| push_quoted(out, &base64::engine::general_purpose::STANDARD.encode(row.bytes(0))))
        }
        Type::Boolean => args.texts(|row, out| push(out, &row.text(0).to_lowercase())),
        Type::Timestamp(_) | Type::Instant(_) => args.texts(|row, out| {
            let (whole, fraction) = row.text(0).split_once('.').unwrap_or((row.text(0), ""));
            let fraction = fraction.trim_end_matches('0');
            let (point, zone) =
                (if fraction.is_empty() { "" } else { "." }, if matches!(ty, Type::Instant(_)) { "Z" } else { "" });
            push_quoted(out, &format!("{}{point}{fraction}{zone}", whole.replace(' ', "T")));
        }),
        _ => args.texts(|row, out| match row.text(0) {
            number if ty.is_numeric() && number.ends_with(|c: char| c.is_ascii_digit()) => push_number(out, number),
            text => push_quoted(out, text),
        }),
    }
}
