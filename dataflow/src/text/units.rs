//! Durations, sizes and counts, as settings spell them and as people read them.

use std::time::Duration;

use crate::{Error, Result};

fn split_unit(text: &str) -> Option<(u64, String)> {
    let text = text.trim();
    let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    Some((number.parse().ok()?, unit.trim().to_lowercase()))
}

/// Reads a duration as Flink does: `200`, `200 ms`, `10s`, `5 min`, `1h`, `2 d`. A bare number counts milliseconds.
pub fn parse_duration(text: &str) -> Result<Duration> {
    const LONGEST: Duration = Duration::from_secs(100 * 366 * 86_400);
    let read = split_unit(text).and_then(|(number, unit)| {
        let nanos: u64 = match unit.as_str() {
            "ns" | "nano" | "nanos" | "nanosecond" | "nanoseconds" => 1,
            "us" | "µs" | "micro" | "micros" | "microsecond" | "microseconds" => 1_000,
            "" | "ms" | "milli" | "millis" | "millisecond" | "milliseconds" => 1_000_000,
            "s" | "sec" | "secs" | "second" | "seconds" => 1_000_000_000,
            "m" | "min" | "minute" | "minutes" => 60_000_000_000,
            "h" | "hour" | "hours" => 3_600_000_000_000,
            "d" | "day" | "days" => 86_400_000_000_000,
            _ => return None,
        };
        Some(Duration::from_nanos(number.saturating_mul(nanos)).min(LONGEST))
    });
    read.ok_or_else(|| Error::new("expected a duration such as '500 ms', '10 s' or '5 min'"))
}

/// Reads a number of bytes as Flink does: `1024`, `64 kb`, `128MB`, `2g`. The units are powers of 1024.
pub fn parse_size(text: &str) -> Result<u64> {
    let read = split_unit(text).and_then(|(number, unit)| {
        let power = match unit.as_str() {
            "" | "b" | "bytes" => 0,
            "k" | "kb" | "kib" | "kibibytes" => 1,
            "m" | "mb" | "mib" | "mebibytes" => 2,
            "g" | "gb" | "gib" | "gibibytes" => 3,
            "t" | "tb" | "tib" | "tebibytes" => 4,
            _ => return None,
        };
        number.checked_mul(1024_u64.pow(power))
    });
    read.ok_or_else(|| Error::new("expected a size such as '64 kb' or '2 gb'"))
}

/// Reads `true` or `false`, in any letter case.
pub fn parse_bool(text: &str) -> Result<bool> {
    text.trim().to_lowercase().parse().map_err(|_| Error::new("expected 'true' or 'false'"))
}

/// A span of milliseconds in its two largest units, such as `1 h 30 min`.
pub fn show_span(millis: i64) -> String {
    const UNITS: [(u64, &str); 5] = [(86_400_000, "d"), (3_600_000, "h"), (60_000, "min"), (1000, "s"), (1, "ms")];
    let mut rest = millis.unsigned_abs();
    let largest = UNITS.iter().position(|(size, _)| rest >= *size).unwrap_or(UNITS.len() - 1);
    let mut parts = Vec::new();
    for (size, name) in UNITS.iter().skip(largest).take(2) {
        if parts.is_empty() || rest >= *size {
            parts.push(format!("{} {name}", rest / size));
        }
        rest %= size;
    }
    format!("{}{}", if millis < 0 { "-" } else { "" }, parts.join(" "))
}

/// The least span from `millis` on that [`show_span`] shows exactly. For advice, which must not fall short.
pub fn round_span_up(millis: i64) -> i64 {
    let unit = match millis {
        86_400_000.. => 3_600_000,
        3_600_000.. => 60_000,
        60_000.. => 1000,
        _ => 1,
    };
    millis.saturating_add(unit - 1) / unit * unit
}

/// A count with its thousands separated, such as `3,498`.
pub fn show_count(count: u64) -> String {
    match count {
        0..1000 => count.to_string(),
        _ => format!("{},{:03}", show_count(count / 1000), count % 1000),
    }
}

/// A number of bytes, such as `1.5 MiB`.
pub fn show_size(bytes: u64) -> String {
    match bytes.checked_ilog(1024).unwrap_or(0).min(4) {
        0 => format!("{bytes} B"),
        power => {
            let unit = ["KiB", "MiB", "GiB", "TiB"][power as usize - 1];
            format!("{:.1} {unit}", bytes as f64 / 1024_f64.powi(power as i32))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn units_are_read_as_in_flink() {
        assert_eq!(parse_duration("200").unwrap(), Duration::from_millis(200));
        assert_eq!(parse_duration("5 MIN").unwrap(), Duration::from_secs(300));
        assert!(parse_duration("-1s").is_err());
        assert_eq!(parse_size("2 mb").unwrap(), 2 << 20);
        assert!(parse_size("99999999999 tb").is_err());
    }

    #[test]
    fn figures_are_short_and_readable() {
        assert_eq!(show_span(5_400_250), "1 h 30 min");
        assert_eq!(show_span(10_000), "10 s");
        assert_eq!(show_span(0), "0 ms");
        assert_eq!(show_count(1_003_498), "1,003,498");
        assert_eq!(show_size(1536), "1.5 KiB");
    }
}
