//! JSON documents whose numbers keep their digits, and paths into them.

use std::borrow::Cow;

use floodmark_dataflow::text::excerpt;
use floodmark_dataflow::{Error, Result};

use super::call::push;

const MAX_DEPTH: usize = 200;

pub(super) enum Json<'a> {
    /// A number, `true`, `false` or `null`, as it is written.
    Bare(&'a str),
    Text(Cow<'a, str>),
    Array(Vec<Json<'a>>),
    Object(Vec<(Cow<'a, str>, Json<'a>)>),
}

pub(super) fn push_quoted(out: &mut Vec<u8>, text: &str) {
    // Writing a string to a vector cannot fail.
    let _ = serde_json::to_writer(out, text);
}

/// Writes `items` between two brackets, with commas.
pub(super) fn push_list<T>(
    out: &mut Vec<u8>,
    brackets: &[u8; 2],
    items: impl IntoIterator<Item = T>,
    mut write: impl FnMut(&mut Vec<u8>, T),
) {
    out.push(brackets[0]);
    for (position, item) in items.into_iter().enumerate() {
        push(out, if position == 0 { "" } else { "," });
        write(out, item);
    }
    out.push(brackets[1]);
}

/// Writes an object. As in Flink, its keys are sorted, and a repeated one has its last value.
pub(super) fn push_object<'k, T>(
    out: &mut Vec<u8>,
    members: impl IntoIterator<Item = (&'k str, T)>,
    mut write: impl FnMut(&mut Vec<u8>, T),
) {
    push_list(out, b"{}", members.into_iter().collect::<std::collections::BTreeMap<_, _>>(), |out, (key, value)| {
        push_quoted(out, key);
        out.push(b':');
        write(out, value);
    });
}

impl<'a> Json<'a> {
    pub fn parse(text: &'a str) -> Option<Self> {
        let mut reader = Reader(text);
        reader.value(0).filter(|_| reader.0.trim_ascii().is_empty())
    }

    pub fn is_null(&self) -> bool {
        matches!(self, Self::Bare("null"))
    }

    /// The text of a string, a number or a Boolean.
    pub fn scalar(&self) -> Option<&str> {
        match self {
            Self::Bare(text) => Some(text),
            Self::Text(text) => Some(text),
            _ => None,
        }
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        match self {
            Self::Bare(text) => push(out, text),
            Self::Text(text) => push_quoted(out, text),
            Self::Array(items) => push_list(out, b"[]", items, |out, item| item.write(out)),
            Self::Object(members) => {
                push_object(out, members.iter().map(|(key, value)| (&**key, value)), |out, value| value.write(out));
            }
        }
    }
}

/// The text that has not been read yet.
struct Reader<'a>(&'a str);

impl<'a> Reader<'a> {
    fn eat(&mut self, mark: char) -> bool {
        self.0 = self.0.trim_ascii_start();
        self.0.strip_prefix(mark).map(|rest| self.0 = rest).is_some()
    }

    fn take(&mut self, length: usize) -> Option<&'a str> {
        self.0.split_at_checked(length).inspect(|(_, rest)| self.0 = rest).map(|(taken, _)| taken)
    }

    fn value(&mut self, depth: usize) -> Option<Json<'a>> {
        if depth > MAX_DEPTH {
            None
        } else if self.eat('[') {
            self.list(']', |reader| reader.value(depth + 1)).map(Json::Array)
        } else if self.eat('{') {
            let member =
                |reader: &mut Self| Some((reader.text().filter(|_| reader.eat(':'))?, reader.value(depth + 1)?));
            self.list('}', member).map(Json::Object)
        } else if self.0.starts_with('"') {
            self.text().map(Json::Text)
        } else {
            let word =
                self.take(self.0.bytes().take_while(|c| c.is_ascii_alphanumeric() || b"+-.".contains(c)).count())?;
            serde_json::from_str::<serde_json::Value>(word).is_ok().then_some(Json::Bare(word))
        }
    }

    fn list<T>(&mut self, close: char, item: impl Fn(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        let mut items = Vec::new();
        while !self.eat(close) {
            if !items.is_empty() && !self.eat(',') {
                return None;
            }
            items.push(item(self)?);
        }
        Some(items)
    }

    fn text(&mut self) -> Option<Cow<'a, str>> {
        self.0 = self.0.trim_ascii_start();
        let mut is_escaped = false;
        let is_end = |byte: u8| {
            let is_plain = !is_escaped;
            is_escaped = is_plain && byte == b'\\';
            is_plain && byte == b'"'
        };
        let length = self.0.strip_prefix('"')?.bytes().position(is_end)?;
        let quoted = self.take(length + 2)?;
        if quoted.contains('\\') {
            serde_json::from_str(quoted).ok().map(Cow::Owned)
        } else {
            Some(quoted[1..=length].into())
        }
    }
}

enum Step {
    Key(String),
    /// A negative one counts from the end.
    Index(i64),
    All,
}

/// A path such as `lax $.items[0].name`.
pub(super) struct Path {
    /// Whether a missing value is merely empty, and not an error.
    pub is_lax: bool,
    steps: Vec<Step>,
}

impl Path {
    pub fn new(text: &str) -> Result<Self> {
        let (mode, path) = text.trim().split_once(' ').unwrap_or_default();
        let is_lax = mode.eq_ignore_ascii_case("lax");
        let path = if is_lax || mode.eq_ignore_ascii_case("strict") { path } else { text }.trim();
        let steps = path.strip_prefix('$').map_or_else(|| Self::steps(&format!(".{path}")), Self::steps);
        steps.map(|steps| Self { is_lax, steps }).ok_or_else(|| {
            Error::new(format!("the JSON path '{}' is not made of $, .key, ['key'], [index] and [*]", excerpt(text)))
        })
    }

    fn steps(mut rest: &str) -> Option<Vec<Step>> {
        let mut steps = Vec::new();
        while !rest.is_empty() {
            let (step, after) = match rest.strip_prefix('.').unwrap_or(rest).strip_prefix('[') {
                Some(inside) if let Some(quote) = inside.chars().next().filter(|c| matches!(c, '\'' | '"')) => {
                    let (key, after) = inside[1..].split_once(quote)?;
                    (Step::Key(key.to_owned()), after.strip_prefix(']')?)
                }
                Some(inside) => match inside.split_once(']')? {
                    ("*", after) => (Step::All, after),
                    (index, after) => (Step::Index(index.trim().parse().ok()?), after),
                },
                None => {
                    let rest = rest.strip_prefix('.')?;
                    match rest.split_at(rest.find(['.', '[']).unwrap_or(rest.len())) {
                        ("*", after) => (Step::All, after),
                        (key, _) if key.is_empty() || key.contains(['(', ' ']) => return None,
                        (key, after) => (Step::Key(key.to_owned()), after),
                    }
                }
            };
            steps.push(step);
            rest = after;
        }
        Some(steps)
    }

    /// The value at this path. With a wildcard, it is an array of all such.
    pub fn find<'a>(&self, document: Json<'a>) -> Option<Json<'a>> {
        let (mut found, mut has_wildcard) = (vec![document], false);
        for step in &self.steps {
            has_wildcard |= matches!(step, Step::All) && !found.is_empty();
            found = found.into_iter().flat_map(|value| step.children(value)).collect();
        }
        if has_wildcard { Some(Json::Array(found)) } else { found.pop() }
    }
}

impl Step {
    fn children<'a>(&self, value: Json<'a>) -> Vec<Json<'a>> {
        match (self, value) {
            (Self::All, Json::Array(items)) => items,
            (Self::All, Json::Object(members)) => members.into_iter().map(|(_, value)| value).collect(),
            (Self::Key(wanted), Json::Object(members)) => {
                members.into_iter().rfind(|(key, _)| key == wanted).map(|(_, value)| value).into_iter().collect()
            }
            (Self::Index(index), Json::Array(items)) => {
                let index = usize::try_from(if *index < 0 { index + items.len() as i64 } else { *index });
                index.ok().and_then(|index| items.into_iter().nth(index)).into_iter().collect()
            }
            _ => Vec::new(),
        }
    }
}
