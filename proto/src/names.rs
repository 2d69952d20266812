//! Enum values as people and JSON see them.

use std::fmt::Debug;

/// A value's name in lower case, such as `running`.
pub fn name_of(value: impl Debug) -> String {
    format!("{value:?}").to_lowercase()
}

pub(crate) fn serialize<E: TryFrom<i32> + Debug + Default, S: serde::Serializer>(
    number: &i32,
    out: S,
) -> Result<S::Ok, S::Error> {
    out.serialize_str(&name_of(E::try_from(*number).unwrap_or_default()))
}
