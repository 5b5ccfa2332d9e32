//! Names of nodes.

use std::fmt;
use std::str::FromStr;

use arrayvec::ArrayString;
use serde::{Deserialize, Serialize};

/// A node's name: 1 to 32 ASCII letters, digits, `-`, `_` or `.`, starting with a letter or digit.
///
/// The alphabet makes a name safe as a file name, a metric label and a line on a terminal.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "ArrayString<32>")]
pub struct Name(ArrayString<32>);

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
        &self.0
    }

    /// The number that stands for this name in stamps: its 32-bit FNV-1a hash.
    pub fn number(&self) -> u32 {
        self.0.bytes().fold(0x811c_9dc5, |hash, b| (hash ^ u32::from(b)).wrapping_mul(0x0100_0193))
    }
}

impl FromStr for Name {
    type Err = BadName;

    fn from_str(text: &str) -> Result<Self, BadName> {
        let valid = text.starts_with(|c: char| c.is_ascii_alphanumeric())
            && text.bytes().all(|b| b.is_ascii_alphanumeric() || b"-_.".contains(&b));
        match ArrayString::from(text) {
            Ok(name) if valid => Ok(Name(name)),
            _ => Err(BadName(text.chars().take(64).collect())),
        }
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
        f.pad(&self.0)
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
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
