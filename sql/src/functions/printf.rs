//! `PRINTF`, with the everyday part of Java's format strings.

use floodmark_dataflow::text::excerpt;
use floodmark_dataflow::{Error, Result};

use super::Param::Any;
use super::call::push;
use super::{Call, Definition, cast, decimal};
use crate::expr::{Expr, Row, check_length};
use crate::types::Type;

pub(super) const FUNCTIONS: &[Definition] = &[("PRINTF", printf)];

/// `%[flags][width][.precision]letter`, and the text before it.
struct Conversion {
    before: String,
    flags: String,
    width: usize,
    precision: Option<usize>,
    letter: char,
}

fn parse(format: &str) -> Option<(Vec<Conversion>, String)> {
    let (mut conversions, mut before, mut rest) = (Vec::new(), String::new(), format);
    while let Some((plain, after)) = rest.split_once('%') {
        before += plain;
        let (spec, after) = after.split_at(after.find(|c: char| c == '%' || c.is_ascii_alphabetic())?);
        let letter = after.chars().next()?;
        rest = &after[1..];
        let sizes = spec.trim_start_matches(['-', '+', '0', ',']);
        let (width, precision) = sizes.split_once('.').map_or((sizes, None), |(width, digits)| (width, Some(digits)));
        match letter {
            '%' => before.push('%'),
            'n' => before.push('\n'),
            's' | 'd' | 'f' => conversions.push(Conversion {
                before: std::mem::take(&mut before),
                flags: spec[..spec.len() - sizes.len()].to_owned(),
                width: if width.is_empty() { 0 } else { width.parse::<u16>().ok()?.into() },
                precision: precision.map(str::parse::<u8>).transpose().ok()?.map(usize::from),
                letter,
            }),
            _ => return None,
        }
    }
    Some((conversions, before + rest))
}

fn printf(call: Call) -> Result<Expr> {
    let format = call.args.first().and_then(Expr::as_text).unwrap_or("%");
    let Some((conversions, tail)) = parse(format).filter(|(conversions, _)| conversions.len() < call.args.len()) else {
        let wanted = "a constant format of %s, %d and %f, and a value for each";
        return Err(Error::new(format!("PRINTF takes {wanted}, not '{}'", excerpt(format))));
    };
    let mut call = call.takes_many(&[Any])?.with_nulls();
    for (arg, conversion) in (1..).zip(&conversions) {
        let (value, ty) = (call.args[arg].clone(), call.ty(arg));
        call.args[arg] = match conversion.letter {
            's' if ty == Type::Boolean => call.other("LOWER", [cast(value, &Type::String, call.zone)?])?,
            's' => cast(value, &Type::String, call.zone)?,
            'd' if ty.is_integer() => cast(value, &Type::String, call.zone)?,
            'f' if ty.is_numeric() => fixed(value, conversion.precision.unwrap_or(6), &call)?,
            _ => return Err(call.mismatch("an integer for each %d, and a number for each %f")),
        };
    }
    call.text(move |row, out| {
        let start = out.len();
        for (arg, conversion) in (1..).zip(&conversions) {
            conversion.write(row, arg, out);
            check_length(out.len() - start, 0)?;
        }
        push(out, &tail);
        Ok::<_, Error>(())
    })
}

/// A number as text with so many digits after the point, rounded half up.
fn fixed(value: Expr, digits: usize, call: &Call) -> Result<Expr> {
    let value = cast(value, &Type::Double, call.zone)?;
    Call::new(&format!("FIXED_{digits}"), vec![value], call.zone).text(move |row, out| {
        match i8::try_from(digits).ok().and_then(|scale| Some((decimal::of_double(row.double(0), scale)?, scale))) {
            Some((unscaled, scale)) => floodmark_dataflow::text::write_decimal(out, unscaled, scale),
            None => floodmark_dataflow::text::write_double(out, row.double(0)),
        }
    })
}

impl Conversion {
    fn write(&self, row: Row<'_>, arg: usize, out: &mut Vec<u8>) {
        let is_number = self.letter != 's' && !row.is_null(arg);
        let text = if row.is_null(arg) { "null" } else { row.text(arg) };
        let (sign, mut body) = match text.strip_prefix('-') {
            _ if !is_number => ("", super::string::first_chars(text, self.precision.unwrap_or(usize::MAX)).to_owned()),
            Some(size) => ("-", size.to_owned()),
            None => (if self.flags.contains('+') { "+" } else { "" }, text.to_owned()),
        };
        if is_number && self.flags.contains(',') {
            let whole = body.bytes().take_while(u8::is_ascii_digit).count();
            (1..whole).rev().filter(|at| (whole - at) % 3 == 0).for_each(|at| body.insert(at, ','));
        }
        let padding = self.width.saturating_sub(sign.len() + body.chars().count());
        let (spaces, zeros) = (" ".repeat(padding), "0".repeat(padding));
        let parts = match (self.flags.contains('-'), is_number && self.flags.contains('0')) {
            (true, _) => [sign, &body, &spaces],
            (_, true) => [sign, &zeros, &body],
            _ => [&spaces, sign, &body],
        };
        push(out, &self.before);
        parts.into_iter().for_each(|part| push(out, part));
    }
}
