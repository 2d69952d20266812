//! Managed state. It is kept as the user's own types, and encoded only for checkpoints.

use std::any::Any;
use std::borrow::Cow;
use std::collections::{BTreeMap, HashMap};
use std::marker::PhantomData;

use floodmark_dataflow::key::Encoded;
use floodmark_dataflow::state::{Chunk, binaries, chunk_by_key_group};
use floodmark_dataflow::{Error, Result};

use crate::api::Data;
use crate::api::measured::Measured;
use crate::api::rows::{decode, encode};

/// What a key, and each of its states, costs apart from its bytes.
const ENTRY_BYTES: usize = 96;

pub(super) const KIND: &str = "state";

/// Names a state that each key has, for [`ProcessContext::state`](super::ProcessContext::state).
///
/// A checkpoint knows the state by this name.
pub struct State<S> {
    name: &'static str,
    holds: PhantomData<fn() -> S>,
}

/// At most one value for each key.
pub type ValueState<T> = State<Option<T>>;

/// A list for each key.
pub type ListState<T> = State<Vec<T>>;

/// An ordered map for each key.
pub type MapState<K, V> = State<BTreeMap<K, V>>;

impl<S> State<S> {
    /// The state of this name, which must be unique within its function.
    pub const fn new(name: &'static str) -> Self {
        Self { name, holds: PhantomData }
    }
}

impl<S> Clone for State<S> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<S> Copy for State<S> {}

/// What a state can hold. It is not exported, so there are no others.
pub trait Contents: Data + Default {
    fn is_empty(&self) -> bool;
}

impl<T: Data> Contents for Option<T> {
    fn is_empty(&self) -> bool {
        self.is_none()
    }
}

impl<T: Data> Contents for Vec<T> {
    fn is_empty(&self) -> bool {
        self.as_slice().is_empty()
    }
}

impl<K: Data + Ord, V: Data> Contents for BTreeMap<K, V> {
    fn is_empty(&self) -> bool {
        Self::is_empty(self)
    }
}

/// A state's contents with their type erased.
trait Held: Any {
    /// Notes that the contents may have changed, and tells whether any are left.
    fn settle(&mut self) -> bool;
    fn bytes(&self) -> usize;
    fn save(&self) -> Result<Vec<u8>>;
}

impl<S: Contents> Held for Measured<S> {
    fn settle(&mut self) -> bool {
        self.changed();
        !self.value.is_empty()
    }

    fn bytes(&self) -> usize {
        size_of::<S>() + Measured::bytes(self)
    }

    fn save(&self) -> Result<Vec<u8>> {
        let mut saved = Vec::new();
        encode(&self.value, &mut saved).map(|()| saved)
    }
}

/// Restored contents, whose type is not known until the function asks for them.
struct Saved(Vec<u8>);

impl Held for Saved {
    fn settle(&mut self) -> bool {
        true
    }

    fn bytes(&self) -> usize {
        self.0.len()
    }

    fn save(&self) -> Result<Vec<u8>> {
        Ok(self.0.clone())
    }
}

/// The states of one key.
#[derive(Default)]
pub(super) struct Cells(Vec<(Cow<'static, str>, Box<dyn Held>)>);

impl Cells {
    pub fn open<S: Contents>(&mut self, state: State<S>) -> Result<&mut S> {
        let index = self.0.iter().position(|(name, _)| name == state.name).unwrap_or(self.0.len());
        if index == self.0.len() {
            self.0.push((state.name.into(), Box::new(Measured::<S>::default())));
        }
        let held = &mut self.0[index].1;
        if let Some(Saved(saved)) = (held.as_ref() as &dyn Any).downcast_ref() {
            let contents: S =
                decode(saved).map_err(|error| error.context(format_args!("the state '{}'", state.name)))?;
            *held = Box::new(Measured::decoded(contents, saved.len()));
        }
        let measured = (held.as_mut() as &mut dyn Any).downcast_mut::<Measured<S>>();
        Ok(&mut measured.ok_or_else(|| Error::new(format!("the state '{}' is used with two types", state.name)))?.value)
    }

    fn bytes(&self, key: &[u8]) -> usize {
        self.0.iter().map(|(_, held)| ENTRY_BYTES + key.len() + held.bytes()).sum()
    }
}

/// The states of all keys of one subtask.
#[derive(Default)]
pub(super) struct Store {
    keys: HashMap<Box<[u8]>, Cells>,
    pub bytes: usize,
}

impl Store {
    /// Lends a key's states to `work`, and drops those that it leaves empty.
    pub fn with<T>(&mut self, key: &[u8], work: impl FnOnce(&mut Cells) -> T) -> T {
        let mut fresh = Cells::default();
        let known = self.keys.get_mut(key);
        let (is_known, cells) = (known.is_some(), known.unwrap_or(&mut fresh));
        self.bytes -= cells.bytes(key);
        let outcome = work(cells);
        cells.0.retain_mut(|(_, held)| held.settle());
        self.bytes += cells.bytes(key);
        match (is_known, cells.0.is_empty()) {
            (true, true) => drop(self.keys.remove(key)),
            (false, false) => drop(self.keys.insert(key.into(), fresh)),
            _ => {}
        }
        outcome
    }

    pub fn snapshot(&self) -> Result<Vec<Chunk>> {
        let all = self.keys.iter().flat_map(|(key, cells)| cells.0.iter().map(move |(name, held)| (key, name, held)));
        let mut all: Vec<_> = all.collect();
        all.sort_unstable_by_key(|(key, name, _)| (*key, *name));
        let placed = Encoded::new(&[binaries(all.iter().map(|(key, ..)| key))], all.len())?;
        chunk_by_key_group(KIND, placed.iter().zip(&all), |states| {
            let states = || states.iter().map(|(_, state)| state);
            let saved = states().map(|(.., held)| held.save()).collect::<Result<Vec<_>>>()?;
            let names = binaries(states().map(|(_, name, _)| name.as_bytes()));
            Ok(vec![binaries(states().map(|(key, ..)| key)), names, binaries(saved)])
        })
    }

    pub fn restore(&mut self, chunk: &Chunk) -> Result<()> {
        let (keys, names, saved) = (chunk.binaries(0)?, chunk.binaries(1)?, chunk.binaries(2)?);
        for row in 0..chunk.len() {
            let name = String::from_utf8_lossy(names.value(row)).into_owned();
            self.with(keys.value(row), |cells| cells.0.push((name.into(), Box::new(Saved(saved.value(row).to_vec())))));
        }
        Ok(())
    }
}
