//! Line ends: LF, CRLF or a lone CR.

/// The index of the first line end from `at` on, or the length of `text`.
pub(crate) fn line_end(text: &[u8], at: usize) -> usize {
    memchr::memchr2(b'\n', b'\r', &text[at..]).map_or(text.len(), |found| at + found)
}

/// The index after the line end at `end`.
#[inline(always)]
pub(crate) fn next_line(text: &[u8], end: usize) -> usize {
    match text[end..] {
        [] => end,
        [b'\r', b'\n', ..] => end + 2,
        _ => end + 1,
    }
}

/// The start of `text` that holds whole lines. Unless `last`, a final CR may be half of a CRLF, and does not count.
pub(crate) fn whole_lines(text: &[u8], last: bool) -> &[u8] {
    if last {
        return text;
    }
    let certain = text.strip_suffix(b"\r").unwrap_or(text);
    &text[..memchr::memrchr2(b'\n', b'\r', certain).map_or(0, |end| end + 1)]
}

/// The number of line ends in `text`.
pub(crate) fn count_lines(text: &[u8]) -> u64 {
    let ends = memchr::memchr2_iter(b'\n', b'\r', text);
    ends.filter(|&end| !text[end..].starts_with(b"\r\n")).count() as u64
}
