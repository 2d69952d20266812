//! Numbers for keys.

use hashbrown::HashTable;
use hashbrown::hash_table::Entry;

/// Gives each distinct encoded key the next number from 0. The keys share one allocation.
#[derive(Debug, Clone, Default)]
pub struct KeyTable {
    numbers: HashTable<u32>,
    keys: Keys,
}

#[derive(Debug, Clone, Default)]
struct Keys {
    bytes: Vec<u8>,
    spans: Vec<(usize, usize)>,
}

impl Keys {
    #[inline]
    fn get(&self, number: u32) -> &[u8] {
        let (start, end) = self.spans[number as usize];
        &self.bytes[start..end]
    }
}

/// The table tags its entries with a hash's top bits, which are the key group and so vary little within a subtask.
#[inline]
fn table_hash(key: &[u8]) -> u64 {
    super::hash(key).rotate_right(16)
}

/// Most keys are short enough to be compared as two overlapping words, without a call.
#[inline]
fn same(a: &[u8], b: &[u8]) -> bool {
    match a.len() {
        8..=16 => {
            a.len() == b.len() && a.first_chunk::<8>() == b.first_chunk() && a.last_chunk::<8>() == b.last_chunk()
        }
        _ => a == b,
    }
}

impl KeyTable {
    /// The number of `key`, which is added if it is new.
    #[inline]
    pub fn intern(&mut self, key: &[u8]) -> u32 {
        let keys = &mut self.keys;
        match self.numbers.entry(table_hash(key), |&n| same(keys.get(n), key), |&n| table_hash(keys.get(n))) {
            Entry::Occupied(entry) => *entry.get(),
            Entry::Vacant(entry) => {
                let number = keys.spans.len() as u32;
                keys.spans.push((keys.bytes.len(), keys.bytes.len() + key.len()));
                keys.bytes.extend_from_slice(key);
                *entry.insert(number).get()
            }
        }
    }

    /// The number of `key`, if it has one.
    #[inline]
    pub fn find(&self, key: &[u8]) -> Option<u32> {
        self.numbers.find(table_hash(key), |&n| same(self.keys.get(n), key)).copied()
    }

    /// The key with this number.
    #[inline]
    pub fn key(&self, number: u32) -> &[u8] {
        self.keys.get(number)
    }

    /// All keys, by number.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        self.keys.spans.iter().map(|&(start, end)| &self.keys.bytes[start..end])
    }

    /// The number of keys.
    pub fn len(&self) -> usize {
        self.keys.spans.len()
    }

    /// Whether there are no keys.
    pub fn is_empty(&self) -> bool {
        self.keys.spans.is_empty()
    }

    /// The memory in use.
    pub fn bytes(&self) -> usize {
        self.numbers.allocation_size() + self.keys.bytes.capacity() + self.keys.spans.capacity() * 16
    }
}
