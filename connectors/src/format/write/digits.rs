//! Numbers and times as text.
//!
//! Appending a fixed number of bytes and cutting off the excess compiles to a few stores, where appending just the
//! right number would call `memcpy`.

use floodmark_dataflow::text::{write_date, write_decimal};

const ZEROS: u64 = 0x3030_3030_3030_3030;
const EIGHT_DIGITS: u64 = 100_000_000;

/// Appends the first `len` of `bytes`.
#[inline(always)]
pub(crate) fn append_start<const N: usize>(out: &mut Vec<u8>, bytes: &[u8; N], len: usize) {
    let end = out.len() + len;
    out.extend_from_slice(bytes);
    out.truncate(end);
}

/// The eight digits of `value`, one in each byte, the first lowest.
#[inline(always)]
fn digit_bytes(value: u64) -> u64 {
    let fours = (value / 10_000) | ((value % 10_000) << 32);
    let hundreds = ((fours * 10_486) >> 20) & 0x0000_007f_0000_007f;
    let pairs = hundreds | (fours - hundreds * 100) << 16;
    let tens = ((pairs * 103) >> 10) & 0x000f_000f_000f_000f;
    tens | (pairs - tens * 10) << 8
}

#[inline(always)]
fn write_short(out: &mut Vec<u8>, value: u64) {
    let digits = digit_bytes(value);
    let zeros = (digits | 1 << 56).trailing_zeros() / 8;
    append_start(out, &((digits | ZEROS) >> (8 * zeros)).to_le_bytes(), 8 - zeros as usize);
}

#[inline(always)]
fn write_natural(out: &mut Vec<u8>, value: u64) {
    if value < EIGHT_DIGITS {
        write_short(out, value);
    } else if value < EIGHT_DIGITS * EIGHT_DIGITS {
        write_short(out, value / EIGHT_DIGITS);
        out.extend_from_slice(&(digit_bytes(value % EIGHT_DIGITS) | ZEROS).to_le_bytes());
    } else {
        out.extend_from_slice(itoa::Buffer::new().format(value).as_bytes());
    }
}

/// Appends an integer.
#[inline(always)]
pub(crate) fn write_integer(out: &mut Vec<u8>, value: i64) {
    if value < 0 {
        out.push(b'-');
    }
    write_natural(out, value.unsigned_abs());
}

/// Appends a point and up to eight digits with no trailing zero, or nothing. `fraction` counts hundred-millionths.
#[inline(always)]
fn write_fraction(out: &mut Vec<u8>, fraction: u64) {
    let digits = digit_bytes(fraction);
    let len = 8 - digits.leading_zeros() as usize / 8;
    append_start(out, b".", usize::from(len > 0));
    append_start(out, &(digits | ZEROS).to_le_bytes(), len);
}

/// Appends a decimal without trailing zeros, as Flink's formats do. Unless `plain`, it has an exponent wherever
/// Java's `BigDecimal.toString` has one: `1.2E+3` for 1200.
#[inline(always)]
pub(crate) fn write_stripped_decimal(out: &mut Vec<u8>, unscaled: i128, scale: i8, plain: bool) {
    const POWERS: [u64; 9] = [1, 10, 100, 1000, 10_000, 100_000, 1_000_000, 10_000_000, EIGHT_DIGITS];
    if let (Ok(magnitude), scale @ 0..=6) = (u64::try_from(unscaled.unsigned_abs()), scale as usize) {
        let (whole, fraction) = (magnitude / POWERS[scale], magnitude % POWERS[scale]);
        if plain || fraction != 0 || whole % 10 != 0 {
            append_start(out, b"-", usize::from(unscaled < 0));
            write_natural(out, whole);
            return write_fraction(out, fraction * POWERS[8 - scale]);
        }
    }
    let mut buffer = itoa::Buffer::new();
    let digits = buffer.format(unscaled.unsigned_abs());
    let zeros = if unscaled == 0 { scale as usize } else { digits.len() - digits.trim_end_matches('0').len() };
    let zeros = if plain { zeros.min(scale as usize) } else { zeros };
    let (unscaled, scale) = (unscaled / 10_i128.pow(zeros as u32), scale - zeros as i8);
    if plain { write_decimal(out, unscaled, scale) } else { write_java_decimal(out, unscaled, scale) }
}

/// Appends a decimal as Java's `BigDecimal.toString` does.
pub(crate) fn write_java_decimal(out: &mut Vec<u8>, unscaled: i128, scale: i8) {
    let after_first = unscaled.unsigned_abs().checked_ilog10().unwrap_or(0) as i8;
    let exponent = after_first - scale;
    if scale >= 0 && exponent >= -6 {
        return write_decimal(out, unscaled, scale);
    }
    write_decimal(out, unscaled, after_first);
    out.extend_from_slice(if exponent < 0 { b"E" } else { b"E+" });
    write_integer(out, i64::from(exponent));
}

/// Writes dates with times. It remembers the last date, which neighbouring rows tend to share.
#[derive(Debug, Default)]
pub(crate) struct DateTimeWriter {
    /// The first second of the remembered day.
    midnight: i64,
    /// Its text and the separator, padded, and their length. That is 0 until there is one.
    date: [u8; 32],
    len: usize,
}

impl DateTimeWriter {
    /// Appends `yyyy-MM-dd`, the separator, `HH:mm:ss`, and a fraction with no trailing zero.
    #[inline(always)]
    pub(crate) fn write(&mut self, out: &mut Vec<u8>, seconds: i64, nanos: u32, separator: u8) {
        if self.len == 0 || !(0..86_400).contains(&seconds.wrapping_sub(self.midnight)) {
            self.remember(seconds.div_euclid(86_400), separator);
        }
        append_start(out, &self.date, self.len);
        let seconds = (seconds - self.midnight) as u64;
        let pairs = (seconds / 3600) | ((seconds / 60 % 60) << 24) | ((seconds % 60) << 48);
        let tens = ((pairs * 103) >> 10) & 0x000f_0000_0f00_000f;
        out.extend_from_slice(&(tens | (pairs - tens * 10) << 8 | u64::from_le_bytes(*b"00:00:00")).to_le_bytes());
        if nanos.is_multiple_of(10) {
            write_fraction(out, u64::from(nanos / 10));
        } else {
            out.extend_from_slice(&[b'.', b'0' + (nanos / 100_000_000) as u8]);
            out.extend_from_slice(&(digit_bytes(u64::from(nanos) % EIGHT_DIGITS) | ZEROS).to_le_bytes());
        }
    }

    #[inline(never)]
    fn remember(&mut self, day: i64, separator: u8) {
        let mut text = Vec::with_capacity(self.date.len());
        write_date(&mut text, day);
        text.push(separator);
        self.date[..text.len()].copy_from_slice(&text);
        (self.midnight, self.len) = (day * 86_400, text.len());
    }
}

#[cfg(test)]
mod tests {
    use floodmark_dataflow::text::{Fraction, write_date_time};

    use super::*;

    fn text(write: impl FnOnce(&mut Vec<u8>)) -> String {
        let mut out = Vec::new();
        write(&mut out);
        String::from_utf8(out).unwrap()
    }

    #[test]
    fn integers_and_times_match_the_plain_writers() {
        let (mut random, mut times) = (fastrand::Rng::with_seed(4), DateTimeWriter::default());
        for _ in 0..20_000 {
            let value = random.i64(..) >> random.u32(..64);
            assert_eq!(text(|out| write_integer(out, value)), value.to_string());
            let (seconds, step) = (value / 1000, 10_u32.pow(random.u32(..10)));
            let nanos = random.u32(..1_000_000_000) / step * step;
            let expected = text(|out| write_date_time(out, seconds, nanos, b' ', Fraction::Shortest));
            assert_eq!(text(|out| times.write(out, seconds, nanos, b' ')), expected);
        }
    }

    #[test]
    fn decimals_are_spelled_as_in_java() {
        let cases = [
            (1_200_000, 3, "1.2E+3", "1200"),
            (-10_000, 3, "-1E+1", "-10"),
            (908_000, 3, "908", "908"),
            (-50, 3, "-0.05", "-0.05"),
            (1, 6, "0.000001", "0.000001"),
            (1200, 10, "1.2E-7", "0.00000012"),
            (0, 2, "0", "0"),
            (0, 20, "0", "0"),
            (123_456_789_012_345_678_901_230, 2, "1234567890123456789012.3", "1234567890123456789012.3"),
        ];
        for (unscaled, scale, java, plain) in cases {
            assert_eq!(text(|out| write_stripped_decimal(out, unscaled, scale, false)), java);
            assert_eq!(text(|out| write_stripped_decimal(out, unscaled, scale, true)), plain);
        }
    }
}
