//! Numbers for keys.

use std::hash::BuildHasher;

use hashbrown::{DefaultHashBuilder, HashTable};

/// A key in 16 bytes, of which the last is its length. A longer key has [`Print::LONG`] there, and its hash in front.
///
/// Most keys are short, and so are hashed and compared as one number, with no pointer to follow.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Print([u8; 16]);

impl Print {
    const LONG: u8 = u8::MAX;

    #[inline(always)]
    pub fn of(key: &[u8]) -> Self {
        let (len, word) = (key.len(), |bytes: &[u8; 8]| u64::from_le_bytes(*bytes));
        let (low, high) = match (key.first_chunk(), key.last_chunk()) {
            (Some(first), Some(last)) if len < 16 => (word(first), word(last).unbounded_shr(8 * (16 - len) as u32)),
            (Some(_), _) => (super::hash(key), u64::from(Self::LONG) << 56),
            _ => (key.iter().rev().fold(0, |low, byte| low << 8 | u64::from(*byte)), 0),
        };
        Self((u128::from(high | (len as u64) << 56) << 64 | u128::from(low)).to_le_bytes())
    }

    /// The key, if the print is all of it.
    #[inline(always)]
    pub fn short_key(&self) -> Option<&[u8]> {
        self.0.get(..usize::from(self.0[15]))
    }

    /// A hash for a table. That of a long key's print leaves out the part that [`KeyTable`] uses for its place.
    #[inline(always)]
    pub fn hash(self, hasher: &DefaultHashBuilder) -> u64 {
        let bits = u128::from_le_bytes(self.0);
        hasher.hash_one(if self.0[15] == Self::LONG { bits & u128::from(u64::MAX) } else { bits })
    }
}

/// Gives each distinct encoded key the next number from 0.
#[derive(Debug, Clone, Default)]
pub struct KeyTable {
    numbers: HashTable<u32>,
    hasher: DefaultHashBuilder,
    keys: Keys,
}

#[derive(Debug, Clone, Default)]
struct Keys {
    /// By number. In that of a long key, the seven bytes after its hash say where it starts in `long`.
    prints: Vec<Print>,
    /// Each long key after its length, as a little-endian `u64`.
    long: Vec<u8>,
}

impl Keys {
    #[inline]
    fn get(&self, number: u32) -> &[u8] {
        let print = &self.prints[number as usize];
        print.short_key().unwrap_or_else(|| {
            let start = (u128::from_le_bytes(print.0) << 8 >> 72) as usize;
            self.long[start..].split_first_chunk().map_or(&[], |(len, rest)| &rest[..u64::from_le_bytes(*len) as usize])
        })
    }

    #[inline(always)]
    fn is(&self, number: u32, print: Print, key: &[u8]) -> bool {
        if key.len() < 16 { self.prints[number as usize] == print } else { self.get(number) == key }
    }

    fn push(&mut self, mut print: Print, key: &[u8]) -> u32 {
        if print.short_key().is_none() {
            print.0[8..15].copy_from_slice(&(self.long.len() as u64).to_le_bytes()[..7]);
            self.long.extend_from_slice(&(key.len() as u64).to_le_bytes());
            self.long.extend_from_slice(key);
        }
        self.prints.push(print);
        self.prints.len() as u32 - 1
    }
}

impl KeyTable {
    /// The number of `key`, which is added if it is new.
    #[inline(always)]
    pub fn intern(&mut self, key: &[u8]) -> u32 {
        self.find(key).unwrap_or_else(|| self.add(key))
    }

    #[inline(never)]
    fn add(&mut self, key: &[u8]) -> u32 {
        let (Self { numbers, hasher, keys }, print) = (self, Print::of(key));
        let number = keys.push(print, key);
        numbers.insert_unique(print.hash(hasher), number, |&known| keys.prints[known as usize].hash(hasher));
        number
    }

    /// Makes room for this many more keys.
    pub fn reserve(&mut self, more: usize) {
        let Self { numbers, hasher, keys } = self;
        numbers.reserve(more, |&known| keys.prints[known as usize].hash(hasher));
        keys.prints.reserve(more);
    }

    /// The number of `key`, if it has one.
    #[inline(always)]
    pub fn find(&self, key: &[u8]) -> Option<u32> {
        let print = Print::of(key);
        self.numbers.find(print.hash(&self.hasher), |&known| self.keys.is(known, print, key)).copied()
    }

    /// The key with this number.
    #[inline]
    pub fn key(&self, number: u32) -> &[u8] {
        self.keys.get(number)
    }

    /// All keys, by number.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        (0..self.len() as u32).map(|number| self.key(number))
    }

    /// The number of keys.
    pub fn len(&self) -> usize {
        self.keys.prints.len()
    }

    /// Whether there are no keys.
    pub fn is_empty(&self) -> bool {
        self.keys.prints.is_empty()
    }

    /// The memory in use.
    pub fn bytes(&self) -> usize {
        self.numbers.allocation_size() + self.keys.long.capacity() + self.keys.prints.capacity() * size_of::<Print>()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_of_every_length_keep_their_numbers() {
        let (mut random, mut table, mut model) = (fastrand::Rng::with_seed(5), KeyTable::default(), Vec::new());
        for _ in 0..5000 {
            let mut key = vec![0; random.usize(..300) >> random.u8(..5)];
            let place = random.usize(..=key.len());
            key.get_mut(place).into_iter().for_each(|byte| *byte = random.u8(254..));
            let known = model.iter().position(|known| *known == key).map(|number| number as u32);
            assert_eq!(table.find(&key), known);
            assert_eq!(table.intern(&key), known.unwrap_or(model.len() as u32));
            model.extend(known.is_none().then_some(key));
        }
        assert!(table.iter().eq(model.iter().map(Vec::as_slice)));
    }
}
