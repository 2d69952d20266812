//! Enum values as people and JSON see them.

use std::fmt::Debug;

/// A value's name in snake case, such as `running` or `empty_split`.
pub fn name_of(value: impl Debug) -> String {
    let mut name = String::new();
    for letter in format!("{value:?}").chars() {
        name.extend((letter.is_uppercase() && !name.is_empty()).then_some('_'));
        name.push(letter.to_ascii_lowercase());
    }
    name
}

pub(crate) fn serialize<E: TryFrom<i32> + Debug + Default, S: serde::Serializer>(
    number: &i32,
    out: S,
) -> Result<S::Ok, S::Error> {
    out.serialize_str(&name_of(E::try_from(*number).unwrap_or_default()))
}
