//! Hashes, encodings and URLs.

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};
use floodmark_dataflow::text::excerpt;
use floodmark_dataflow::{Error, Result};
use sha2::Digest;

use super::Definition;
use super::Param::{Any, Bytes, Integer, Text};
use super::call::{push, push_char, push_display};
use crate::expr::{Expr, Purity, Row};
use crate::types::Type;

pub(super) const FUNCTIONS: &[Definition] = &[
    ("MD5", |call| call.takes(&[Bytes])?.text(digest::<md5::Md5>)),
    ("SHA1", |call| call.takes(&[Bytes])?.text(digest::<sha1::Sha1>)),
    ("SHA224,SHA256,SHA384,SHA512", |call| {
        let bits = call.name[3..].parse().unwrap_or_default();
        call.takes(&[Bytes])?.text(move |row, out| sha2(bits, row, out))
    }),
    ("SHA2", |call| call.takes(&[Bytes, Integer])?.text(|row, out| sha2(row.long(1), row, out))),
    ("HASH_CODE", |call| match call.ty(0) {
        Type::String => call.takes(&[Text])?.int(|row| {
            let hash =
                row.text(0).encode_utf16().fold(0_i32, |hash, unit| hash.wrapping_mul(31).wrapping_add(unit.into()));
            i64::from(hash.wrapping_abs())
        }),
        Type::BigInt => call.takes(&[Integer])?.int(|row| row.long(0) ^ row.long(0) >> 32),
        _ => call.takes(&[Integer])?.int(|row| row.long(0)),
    }),
    ("TO_BASE64", |call| call.takes(&[Bytes])?.text(|row, out| push(out, &STANDARD.encode(row.bytes(0))))),
    ("FROM_BASE64", |call| {
        call.takes(&[Bytes])?.text(|row, out| {
            let text = String::from_utf8_lossy(row.bytes(0));
            let bytes = STANDARD_NO_PAD.decode(text.trim_end_matches('='));
            let bytes = bytes.map_err(|_| Error::new(format!("'{}' is not Base64", excerpt(&text))));
            bytes.map(|bytes| push(out, &String::from_utf8_lossy(&bytes)))
        })
    }),
    ("BIN", |call| call.takes(&[Integer])?.text(|row, out| push_display(out, format_args!("{:b}", row.long(0))))),
    ("HEX", |call| match call.ty(0).is_integer() {
        true => call.takes(&[Integer])?.text(|row, out| push_display(out, format_args!("{:X}", row.long(0)))),
        false => call.takes(&[Bytes])?.text(|row, out| push(out, &hex::encode_upper(row.bytes(0)))),
    }),
    // As in Flink, a first digit without a partner gives a zero byte.
    ("UNHEX", |call| {
        call.takes(&[Text])?.bytes(|row, out| {
            let (odd, pairs) = row.bytes(0).split_at(row.bytes(0).len() % 2);
            out.extend(odd.iter().map(|_| 0));
            hex::decode(pairs).ok().filter(|_| odd.iter().all(u8::is_ascii_hexdigit)).map(|bytes| out.extend(bytes))
        })
    }),
    ("ENCODE", |call| {
        let call = call.takes(&[Text, Text])?;
        let charset = call.prepare(1, "", Charset::named)?;
        call.bytes(move |row, out| charset.with(row, |charset| charset.encode(row.text(0), out)))
    }),
    ("DECODE", |call| {
        let call = call.takes(&[Bytes, Text])?;
        let charset = call.prepare(1, "", Charset::named)?;
        call.text(move |row, out| charset.with(row, |charset| charset.decode(row.bytes(0), out)))
    }),
    ("URL_ENCODE", |call| {
        call.takes(&[Text])?
            .text(|row, out| url::form_urlencoded::byte_serialize(row.bytes(0)).for_each(|part| push(out, part)))
    }),
    ("URL_DECODE", |call| call.takes(&[Text])?.text(|row, out| url_decode(row.bytes(0)).map(|text| push(out, &text)))),
    ("PARSE_URL", |call| {
        call.takes_some(2, &[Text, Text, Text])?.slice(|row| match url_part(row.text(0), row.text(1))? {
            part if row.arity() == 2 => Some(part),
            query => query
                .split('&')
                .find_map(|pair| pair.strip_prefix(row.text(2))?.strip_prefix('='))
                .filter(|_| row.text(1) == "QUERY"),
        })
    }),
    ("INET_ATON", |call| {
        call.takes(&[Text])?.long(Type::BigInt, |row| {
            // Missing parts stand before the last one, so that 127.1 is 127.0.0.1.
            let parts: Vec<u8> = row.text(0).split('.').map(|part| part.parse().ok()).collect::<Option<_>>()?;
            let (last, first) = parts.split_last().filter(|_| parts.len() <= 4)?;
            Some(
                first.iter().zip([24, 16, 8]).map(|(part, shift)| i64::from(*part) << shift).sum::<i64>()
                    + i64::from(*last),
            )
        })
    }),
    ("INET_NTOA", |call| {
        call.takes(&[Integer])?.text(|row, out| {
            u32::try_from(row.long(0)).ok().map(|bits| push_display(out, std::net::Ipv4Addr::from(bits)))
        })
    }),
    ("UUID", |call| {
        call.takes(&[])?.with_purity(Purity::Volatile).text(|_, out| {
            // Version 4, variant 1.
            let digits = format!("{:032x}", fastrand::u128(..) & !(0xf << 76 | 0x3 << 62) | 0x4 << 76 | 0x2 << 62);
            push(out, &[0..8, 8..12, 12..16, 16..20, 20..32].map(|part| &digits[part]).join("-"));
        })
    }),
    ("TYPEOF", |call| call.takes_some(1, &[Any, Any]).map(|call| Expr::text(&call.ty(0).to_string()))),
];

fn digest<D: Digest>(row: Row<'_>, out: &mut Vec<u8>) {
    push(out, &hex::encode(D::digest(row.bytes(0))));
}

fn sha2(bits: i64, row: Row<'_>, out: &mut Vec<u8>) -> Result<()> {
    match bits {
        224 => digest::<sha2::Sha224>(row, out),
        256 => digest::<sha2::Sha256>(row, out),
        384 => digest::<sha2::Sha384>(row, out),
        512 => digest::<sha2::Sha512>(row, out),
        _ => return Err(Error::new("SHA2 takes a length of 224, 256, 384 or 512")),
    }
    Ok(())
}

#[derive(Clone, Copy)]
enum Charset {
    Utf8,
    /// One byte for each character, up to this one.
    Narrow(u8),
    Utf16 {
        little_endian: bool,
        marked: bool,
    },
}

impl Charset {
    fn named(name: &str) -> Result<Self> {
        Ok(match name.to_uppercase().as_str() {
            "UTF-8" | "UTF8" => Self::Utf8,
            "US-ASCII" | "ASCII" => Self::Narrow(0x7f),
            "ISO-8859-1" => Self::Narrow(0xff),
            name @ ("UTF-16" | "UTF-16BE" | "UTF-16LE") => {
                Self::Utf16 { little_endian: name == "UTF-16LE", marked: name == "UTF-16" }
            }
            _ => {
                return Err(Error::new(
                    "the character set must be UTF-8, US-ASCII, ISO-8859-1, UTF-16, UTF-16BE or UTF-16LE",
                ));
            }
        })
    }

    fn encode(self, text: &str, out: &mut Vec<u8>) {
        match self {
            Self::Utf8 => push(out, text),
            Self::Narrow(last) => {
                out.extend(text.chars().map(|c| u8::try_from(c).ok().filter(|c| *c <= last).unwrap_or(b'?')))
            }
            Self::Utf16 { little_endian, marked } => {
                let units = (marked && !text.is_empty()).then_some(0xfeff).into_iter().chain(text.encode_utf16());
                out.extend(units.flat_map(if little_endian { u16::to_le_bytes } else { u16::to_be_bytes }));
            }
        }
    }

    fn decode(self, bytes: &[u8], out: &mut Vec<u8>) {
        match (self, bytes) {
            (Self::Utf8, _) => push(out, &String::from_utf8_lossy(bytes)),
            (Self::Narrow(last), _) => {
                bytes.iter().for_each(|&byte| {
                    push_char(out, if byte <= last { byte.into() } else { char::REPLACEMENT_CHARACTER })
                });
            }
            (Self::Utf16 { marked: true, .. }, [first @ 0xfe, 0xff, rest @ ..] | [first @ 0xff, 0xfe, rest @ ..]) => {
                Self::Utf16 { little_endian: *first == 0xff, marked: false }.decode(rest, out);
            }
            (Self::Utf16 { little_endian, .. }, _) => {
                let units = bytes.as_chunks().0.iter().copied().map(if little_endian {
                    u16::from_le_bytes
                } else {
                    u16::from_be_bytes
                });
                push(out, &String::from_utf16_lossy(&units.collect::<Vec<_>>()));
            }
        }
    }
}

fn url_decode(mut encoded: &[u8]) -> Option<String> {
    let mut bytes = Vec::new();
    while let Some((&first, rest)) = encoded.split_first() {
        let (digits, rest) = rest.split_at_checked(if first == b'%' { 2 } else { 0 })?;
        bytes.push(match first {
            b'%' => hex::decode(digits).ok()?[0],
            b'+' => b' ',
            plain => plain,
        });
        encoded = rest;
    }
    Some(String::from_utf8_lossy(&bytes).into_owned())
}

/// A part of a URL just as it is written, which is what Java gives. A URL library would normalize it.
fn url_part<'a>(url: &'a str, part: &str) -> Option<&'a str> {
    let cut = |text: &'a str, mark| text.split_once(mark).map_or((text, None), |(head, tail)| (head, Some(tail)));
    let known = |(scheme, _): &(&str, &str)| {
        ["http", "https", "ftp", "file", "jar", "mailto"].iter().any(|known| known.eq_ignore_ascii_case(scheme))
    };
    let (scheme, rest) = url.trim().split_once(':').filter(known)?;
    let (rest, fragment) = cut(rest, '#');
    let (authority, file) = match rest.strip_prefix("//") {
        Some(rest) => rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len())),
        None => ("", rest),
    };
    let (user, address) = authority.rsplit_once('@').map_or((None, authority), |(user, address)| (Some(user), address));
    match part {
        "PROTOCOL" => Some(scheme),
        "AUTHORITY" => Some(authority),
        "USERINFO" => user,
        "HOST" => Some(address.rsplit_once(':').filter(|_| !address.ends_with(']')).map_or(address, |(host, _)| host)),
        "FILE" => Some(file),
        "PATH" => Some(cut(file, '?').0),
        "QUERY" => cut(file, '?').1,
        "REF" => fragment,
        _ => None,
    }
}
