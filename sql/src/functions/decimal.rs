//! Arithmetic on unscaled decimals, rounding half away from zero. `None` means that the result does not fit.

use arrow::datatypes::i256;

use crate::types::DecimalRule;

fn power_of_ten(exponent: u32) -> Option<i256> {
    i256::from_i128(10).checked_pow(exponent)
}

fn round_quotient(dividend: i256, divisor: i256) -> Option<i128> {
    let (quotient, remainder) = (dividend.checked_div(divisor)?, dividend.checked_rem(divisor)?.wrapping_abs());
    let rounds_away = remainder >= divisor.wrapping_abs() - remainder;
    if rounds_away { quotient.checked_add(dividend.signum() * divisor.signum())? } else { quotient }.to_i128()
}

/// `value` × 10^`shift`.
fn shift_wide(value: i256, shift: i32) -> Option<i128> {
    let Some(factor) = power_of_ten(shift.unsigned_abs()) else { return (shift < 0).then_some(0) };
    if shift >= 0 { value.checked_mul(factor)?.to_i128() } else { round_quotient(value, factor) }
}

/// `value` × 10^`shift`.
#[inline]
pub(super) fn shift(value: i128, shift: i32) -> Option<i128> {
    match (shift, i64::try_from(value)) {
        (0, _) => Some(value),
        (1..=18, Ok(small)) => Some(i128::from(small) * i128::from(10_i64.pow(shift.unsigned_abs()))),
        (-18..0, Ok(small)) => {
            let divisor = 10_i64.pow(shift.unsigned_abs());
            Some((small / divisor + small % divisor * 2 / divisor).into())
        }
        _ => shift_wide(i256::from_i128(value), shift),
    }
}

/// `dividend` × 10^`digits` / `divisor`.
fn divide_rounded(dividend: i128, divisor: i128, digits: i32) -> Option<i128> {
    if let Some(scaled) = shift(dividend, digits.max(0)).filter(|_| digits >= 0) {
        let (quotient, remainder) = (scaled.checked_div(divisor)?, scaled.checked_rem(divisor)?.unsigned_abs());
        let rounds_away = remainder >= divisor.unsigned_abs() - remainder;
        return quotient.checked_add(if rounds_away { scaled.signum() * divisor.signum() } else { 0 });
    }
    let widen = |value, digits: i32| i256::from_i128(value).checked_mul(power_of_ten(digits.max(0).unsigned_abs())?);
    round_quotient(widen(dividend, digits)?, widen(divisor, -digits)?)
}

/// Combines two decimals, each with its scale, into one of `scale`.
#[inline]
pub(super) fn combine(rule: DecimalRule, (a, s1): (i128, i32), (b, s2): (i128, i32), scale: i32) -> Option<i128> {
    let common = s1.max(s2);
    let narrow = || shift(a, common - s1).zip(shift(b, common - s2));
    let widen = |value, own: i32| i256::from_i128(value).checked_mul(power_of_ten(common.abs_diff(own))?);
    match rule {
        DecimalRule::Sum => match narrow().and_then(|(a, b)| a.checked_add(b)) {
            Some(sum) => shift(sum, scale - common),
            None => shift_wide(widen(a, s1)?.checked_add(widen(b, s2)?)?, scale - common),
        },
        DecimalRule::Product => match (i64::try_from(a), i64::try_from(b)) {
            (Ok(a), Ok(b)) => shift(i128::from(a) * i128::from(b), scale - s1 - s2),
            _ => shift_wide(i256::from_i128(a).checked_mul(i256::from_i128(b))?, scale - s1 - s2),
        },
        DecimalRule::Quotient => divide_rounded(a, b, scale - s1 + s2),
        DecimalRule::Remainder => match narrow() {
            Some((a, b)) => shift(a.checked_rem(b)?, scale - common),
            None => shift_wide(widen(a, s1)?.checked_rem(widen(b, s2)?)?, scale - common),
        },
    }
}

/// The order of two decimals, each with its scale.
pub(super) fn order((a, s1): (i128, i32), (b, s2): (i128, i32)) -> std::cmp::Ordering {
    // A value that outgrows 128 bits is beyond the other one, which was not shifted.
    let aligned = |value: i128, own| shift(value, s1.max(s2) - own).unwrap_or(value.signum() * i128::MAX);
    aligned(a, s1).cmp(&aligned(b, s2))
}

/// The shortest decimal spelling of a finite double, which Java's `BigDecimal.valueOf` reads: its digits and its scale.
pub(super) fn shortest(value: f64) -> Option<(i128, i32)> {
    use std::io::Write;
    let mut buffer = std::io::Cursor::new([0; 32]);
    write!(buffer, "{:e}", value.abs()).ok()?;
    let (digits, exponent) = str::from_utf8(&buffer.get_ref()[..buffer.position() as usize]).ok()?.split_once('e')?;
    let mantissa = digits.bytes().filter(u8::is_ascii_digit).fold(0, |sum, digit| sum * 10 + i128::from(digit - b'0'));
    let scale = digits.len().saturating_sub(2) as i32 - exponent.parse::<i32>().ok()?;
    Some((if value < 0.0 { -mantissa } else { mantissa }, scale))
}

pub(super) fn of_double(value: f64, scale: i8) -> Option<i128> {
    shortest(value).and_then(|(mantissa, own)| shift(mantissa, i32::from(scale) - own))
}

pub(super) fn to_double(value: i128, scale: i32) -> f64 {
    // Both numbers are exact as doubles, so their quotient is rounded once.
    if value.unsigned_abs() < 1 << 53 && (0..=22).contains(&scale) {
        value as f64 / 10_f64.powi(scale)
    } else {
        format!("{value}e{}", -scale).parse().unwrap_or(f64::NAN)
    }
}
