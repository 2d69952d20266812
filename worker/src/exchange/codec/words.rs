//! Runs of numbers, with the high bytes that they all share sent once.
//!
//! Within a batch, times, positions, ids and lengths seldom differ in more than their lowest two bytes.

use floodmark_proto::v1::Words;

pub(super) fn encode(words: impl Iterator<Item = u64> + Clone) -> Words {
    let first = words.clone().next().unwrap_or(0);
    match words.clone().fold(0, |differing, word| differing | (word ^ first)) {
        ..=0xff => narrow::<1>(first, words),
        0x100..=0xffff => narrow::<2>(first, words),
        0x1_0000..=0xffff_ffff => narrow::<4>(first, words),
        _ => narrow::<8>(first, words),
    }
}

fn narrow<const WIDTH: usize>(first: u64, words: impl Iterator<Item = u64>) -> Words {
    let lows: Vec<[u8; WIDTH]> = words.map(|word| std::array::from_fn(|byte| word.to_le_bytes()[byte])).collect();
    Words { high: first & u64::MAX.unbounded_shl(8 * WIDTH as u32), lows: lows.into_flattened().into() }
}

/// Appends what `convert` makes of each number. `None` unless there are `count` of them.
pub(super) fn decode<T>(words: &Words, count: usize, mut to: Vec<T>, convert: impl FnMut(u64) -> T) -> Option<Vec<T>> {
    match [1, 2, 4, 8].into_iter().find(|width| count.checked_mul(*width) == Some(words.lows.len()))? {
        1 => to.extend(widen::<1>(words).map(convert)),
        2 => to.extend(widen::<2>(words).map(convert)),
        4 => to.extend(widen::<4>(words).map(convert)),
        _ => to.extend(widen::<8>(words).map(convert)),
    }
    Some(to)
}

fn widen<const WIDTH: usize>(words: &Words) -> impl Iterator<Item = u64> {
    let high = words.high;
    words.lows.as_chunks::<WIDTH>().0.iter().map(move |low| {
        let mut bytes = [0; 8];
        bytes[..WIDTH].copy_from_slice(low);
        high | u64::from_le_bytes(bytes)
    })
}
