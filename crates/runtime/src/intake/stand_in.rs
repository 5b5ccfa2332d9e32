//! What a Commit that is not read is replaced by.
//!
//! Such a Commit must be answered under its own token, without ending its Session. So the handler gets a small Commit in its place, with a mark before the id. A
//! marked id is no valid id, so the stand-in can never commit anything.

use assent_proto::v1::{CommitRequest, Request, request};
use prost::Message;

use super::items::{Value, fields};
use super::{COMMIT, REQUEST};

/// Why a message was not read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Unread {
    /// It is over its limit.
    TooLarge,
    /// Its sender's budget is used up.
    OverBudget,
}

impl Unread {
    fn mark(self) -> &'static str {
        match self {
            Unread::TooLarge => "too large:",
            Unread::OverBudget => "over budget:",
        }
    }
}

/// How much of a message is enough to find its token and its id, if they come first.
pub(super) const HEAD: usize = 256;

/// If a Commit is a stand-in, returns why, and the id of the real one. That is empty if none was found.
pub(crate) fn unread(commit: &CommitRequest) -> Option<(Unread, &str)> {
    let id = |why: Unread| Some((why, commit.id.strip_prefix(why.mark())?));
    id(Unread::TooLarge).or_else(|| id(Unread::OverBudget))
}

fn marked(why: Unread, commit: &[u8]) -> CommitRequest {
    let id = fields(commit).find_map(|field| match field {
        (1, Value::Bytes(id, 0)) if id.len() < HEAD => str::from_utf8(id).ok(),
        _ => None,
    });
    CommitRequest { id: format!("{}{}", why.mark(), id.unwrap_or_default()), ..Default::default() }
}

/// Encodes the stand-in for a message of the named type and of `length` bytes, which begins with `head`.
/// Returns `None` if the call must fail instead.
pub(super) fn stand_in(
    why: Unread,
    type_name: &str,
    head: &[u8],
    length: usize,
) -> Option<Vec<u8>> {
    if type_name == COMMIT {
        return Some(marked(why, head).encode_to_vec());
    } else if type_name != REQUEST {
        return None;
    }
    let (mut token, mut commit, mut seen) = (None, &[][..], head.len());
    for field in fields(head) {
        match field {
            (1, Value::Number(number)) => token = Some(number),
            (number, Value::Bytes(bytes, more)) => {
                seen = seen.saturating_add(more);
                commit = if number == 3 { bytes } else { commit };
            }
            _ => {}
        }
    }
    // A token of 0 is not encoded, but an absent token may also come after the work.
    let token = token.or((seen == length).then_some(0))?;
    Some(
        Request { token, kind: Some(request::Kind::Commit(marked(why, commit))), can_wait: false }
            .encode_to_vec(),
    )
}
