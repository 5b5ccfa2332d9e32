//! Parses and evaluates the built-in store's commands.

use super::bytes::Value;
use crate::{Command, Error, Output};

/// Each command's name and syntax, for error messages.
const USAGE: [(&str, &str); 5] = [
    ("put", "put KEY VALUE"),
    ("get", "get KEY"),
    ("delete", "delete KEY"),
    ("expect", "expect KEY VALUE"),
    ("add", "add KEY N [min M]"),
];

/// A command whose name and arguments have been parsed.
pub(super) struct Operation<'a> {
    pub(super) key: &'a [u8],
    action: Action<'a>,
}

enum Action<'a> {
    Put(&'a [u8]),
    Get,
    Delete,
    Expect(&'a [u8]),
    Add { amount: i64, min: Option<i64> },
}

/// What an operation does to its key.
pub(super) enum Change {
    /// The key is only read.
    Read,
    /// The key is not changed, but it must keep its value until the outcome.
    Guard,
    /// The key is set, or deleted if the value is `None`.
    Write(Option<Value>),
}

/// Quotes, escapes and shortens bytes for use in an error message.
pub(super) fn quote(bytes: &[u8]) -> String {
    let more = if bytes.len() > 64 { "…" } else { "" };
    format!("{:?}{more}", String::from_utf8_lossy(&bytes[..bytes.len().min(64)]))
}

fn integer(bytes: &[u8]) -> Option<i64> {
    std::str::from_utf8(bytes).ok()?.parse().ok()
}

fn argument(bytes: &[u8]) -> Result<i64, Error> {
    integer(bytes).ok_or_else(|| {
        let text = quote(bytes);
        let (min, max) = (i64::MIN, i64::MAX);
        Error::invalid(format!("add: {text} is not a whole number from {min} to {max}"))
    })
}

impl<'a> Operation<'a> {
    pub(super) fn parse(command: &'a Command) -> Result<Operation<'a>, Error> {
        let (key, action) = match (command.name.as_str(), command.args.as_slice()) {
            ("put", [key, value]) => (key, Action::Put(value)),
            ("get", [key]) => (key, Action::Get),
            ("delete", [key]) => (key, Action::Delete),
            ("expect", [key, value]) => (key, Action::Expect(value)),
            ("add", [key, amount]) => (key, Action::Add { amount: argument(amount)?, min: None }),
            ("add", [key, amount, word, min]) if word == b"min" => {
                (key, Action::Add { amount: argument(amount)?, min: Some(argument(min)?) })
            }
            (name, _) => {
                return Err(Error::invalid(match USAGE.iter().find(|(known, _)| *known == name) {
                    Some((_, usage)) => format!("wrong arguments for {name}: write `{usage}`"),
                    None => {
                        let name = quote(name.as_bytes());
                        let all = USAGE.map(|(_, usage)| usage);
                        format!("unknown command {name}: the built-in store has {}", all.join(", "))
                    }
                }));
            }
        };
        Ok(Operation { key, action })
    }

    /// Runs the operation on the key's `current` value.
    pub(super) fn run(&self, current: Option<&[u8]>) -> Result<(Change, Output), Error> {
        let key = || quote(self.key);
        Ok(match self.action {
            Action::Put(value) => (Change::Write(Some(value.into())), Output::default()),
            Action::Get => (Change::Read, current.map(Output::from_value).unwrap_or_default()),
            Action::Delete => (Change::Write(None), Output::default()),
            Action::Expect(value) if current == Some(value) => (Change::Guard, Output::default()),
            Action::Expect(value) => {
                let found = current.map_or("missing".into(), quote);
                return Err(Error::rejected(format!("{} is {found}, not {}", key(), quote(value))));
            }
            Action::Add { amount, min } => {
                let text = current.unwrap_or(b"0");
                let old = integer(text).ok_or_else(|| {
                    Error::rejected(format!(
                        "{} holds {}, which is no whole number",
                        key(),
                        quote(text)
                    ))
                })?;
                let new = old.checked_add(amount).ok_or_else(|| {
                    Error::rejected(format!(
                        "{} is {old}, and adding {amount} overflows 64 bits",
                        key()
                    ))
                })?;
                if let Some(min) = min.filter(|min| new < *min) {
                    let message = format!("{} would be {new}, below the minimum of {min}", key());
                    return Err(Error::rejected(message));
                }
                let new = new.to_string().into_bytes();
                (Change::Write(Some(new[..].into())), Output::from_value(new))
            }
        })
    }
}
