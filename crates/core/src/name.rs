//! Names of nodes, and helpers for the short lists in which the core keeps them.

use std::fmt;
use std::str::FromStr;

use arrayvec::ArrayString;
use serde::{Deserialize, Serialize, Serializer};

/// A node's name: 1 to 32 ASCII letters, digits, `-`, `_` or `.`, starting with a letter or digit.
///
/// The alphabet makes a name safe as a file name, a metric label and a line on a terminal.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Deserialize)]
#[serde(try_from = "ArrayString<32>")]
pub struct Name([u8; 32]); // Padded with zeros, so that it is cheap to copy and compare.

/// Text that is not a [`Name`].
#[derive(Debug, thiserror::Error)]
#[error(
    "{0:?} is not a valid name: use 1 to 32 letters, digits, '-', '_' or '.', \
     starting with a letter or digit"
)]
pub struct BadName(String);

impl Name {
    /// The name as text.
    pub fn as_str(&self) -> &str {
        std::str::from_utf8(self.bytes()).expect("a name is ASCII")
    }

    fn bytes(&self) -> &[u8] {
        &self.0[..self.0.iter().position(|byte| *byte == 0).unwrap_or(self.0.len())]
    }

    /// The number that stands for this name in stamps: its 32-bit FNV-1a hash.
    pub fn number(&self) -> u32 {
        self.bytes()
            .iter()
            .fold(0x811c_9dc5, |hash, b| (hash ^ u32::from(*b)).wrapping_mul(0x0100_0193))
    }
}

impl FromStr for Name {
    type Err = BadName;

    fn from_str(text: &str) -> Result<Self, BadName> {
        let valid = text.starts_with(|c: char| c.is_ascii_alphanumeric())
            && text.bytes().all(|b| b.is_ascii_alphanumeric() || b"-_.".contains(&b));
        let mut name = [0; 32];
        match name.get_mut(..text.len()) {
            Some(start) if valid => start.copy_from_slice(text.as_bytes()),
            _ => return Err(BadName(text.chars().take(64).collect())),
        }
        Ok(Name(name))
    }
}

impl Serialize for Name {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.as_str())
    }
}

impl TryFrom<ArrayString<32>> for Name {
    type Error = BadName;

    fn try_from(text: ArrayString<32>) -> Result<Self, BadName> {
        text.parse()
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

/// Names as a person would list them: `a, b, c`.
pub(crate) fn list(names: impl IntoIterator<Item = Name>) -> String {
    names.into_iter().map(|name| name.to_string()).collect::<Vec<_>>().join(", ")
}

/// Adds `item` to a short list unless it is there.
pub(crate) fn add<T: PartialEq>(items: &mut Vec<T>, item: T) {
    if !items.contains(&item) {
        items.push(item);
    }
}

/// Whether a short list has no item twice.
pub(crate) fn is_set<T: PartialEq>(items: &[T]) -> bool {
    items.iter().enumerate().all(|(at, item)| !items[..at].contains(item))
}
