//! The built-in store's keys and values, which need no allocation if they are short.
//!
//! A search of a large store spends its time waiting for memory. With a `Vec` it would follow a pointer for each
//! comparison, and an entry would take twice the room.

use std::borrow::Borrow;
use std::cmp::Ordering;
use std::hash::{Hash, Hasher};
use std::ops::Deref;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// A key. It takes 24 bytes.
pub(super) type Key = Compact<22>;

/// A value. It takes 16 bytes.
pub(super) type Value = Compact<7>;

/// Bytes that compare, hash and are stored as a `Vec<u8>` would.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Compact<const N: usize>(Form<N>);

#[derive(Clone, Debug, PartialEq, Eq)]
enum Form<const N: usize> {
    /// Up to `N` bytes, padded with zeros, and their number.
    Short([u8; N], u8),
    /// More than `N` bytes.
    Long(Box<[u8]>),
}

impl<const N: usize> From<&[u8]> for Compact<N> {
    fn from(bytes: &[u8]) -> Self {
        let mut padded = [0; N];
        let Some(start) = padded.get_mut(..bytes.len()) else {
            return Compact(Form::Long(bytes.into()));
        };
        start.copy_from_slice(bytes);
        Compact(Form::Short(padded, bytes.len() as u8))
    }
}

impl<const N: usize> Deref for Compact<N> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match &self.0 {
            Form::Short(padded, length) => &padded[..usize::from(*length)],
            Form::Long(bytes) => bytes,
        }
    }
}

impl<const N: usize> Borrow<[u8]> for Compact<N> {
    fn borrow(&self) -> &[u8] {
        self
    }
}

impl Ord for Key {
    fn cmp(&self, other: &Self) -> Ordering {
        // Two numbers cover all the bytes, and compare far faster than the bytes do.
        let numbers = |bytes: &[u8; 22], length: &u8| {
            let (first, last) = (bytes.first_chunk().copied(), bytes.last_chunk().copied());
            (first.map(u128::from_be_bytes), last.map(u64::from_be_bytes), *length)
        };
        match (&self.0, &other.0) {
            (Form::Short(one, length), Form::Short(two, other_length)) => {
                numbers(one, length).cmp(&numbers(two, other_length))
            }
            _ => (**self).cmp(other),
        }
    }
}

impl PartialOrd for Key {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<const N: usize> Hash for Compact<N> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (**self).hash(state);
    }
}

impl<const N: usize> Serialize for Compact<N> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(self)
    }
}

impl<'de, const N: usize> Deserialize<'de> for Compact<N> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        <&[u8]>::deserialize(deserializer).map(Compact::from)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_sort_as_their_bytes_do_whatever_their_lengths() {
        let lengths = [0, 1, 2, 8, 15, 16, 20, 21, 22, 23, 200];
        let fills = lengths.iter().flat_map(|length| [0, 1, 255].map(|byte| vec![byte; *length]));
        let all = Vec::from_iter(
            fills.flat_map(|fill| [&[][..], &[0], &[7]].map(|end| [&fill[..], end].concat())),
        );
        for one in &all {
            assert_eq!(*Key::from(&one[..]), one[..]);
            for two in &all {
                let keys = [one, two].map(|bytes| Key::from(&bytes[..]));
                assert_eq!((keys[0].cmp(&keys[1]), keys[0] == keys[1]), (one.cmp(two), one == two));
            }
        }
    }

    #[test]
    fn an_entry_of_the_data_takes_40_bytes() {
        assert_eq!([size_of::<Key>(), size_of::<Value>()], [24, 16]);
    }
}
