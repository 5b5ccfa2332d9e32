//! Reads the built-in store's committed data, outside any transaction.

use std::ops::Bound::{Excluded, Included, Unbounded};

use assent_core::BranchId;
use tokio::time::timeout;

use super::Shared;
use super::bytes::Key;
use super::command::quote;
use super::record::Contents;
use crate::{Command, Error, Output};

/// Roughly how many bytes one page of a scan holds.
const PAGE_BYTES: usize = 512 << 10;

/// Runs `get KEY` or `scan PREFIX [AFTER]`.
pub(super) async fn read(store: &Shared, command: &Command) -> Result<Output, Error> {
    match (command.name.as_str(), command.args.as_slice()) {
        ("get", [key]) => {
            wait_for_prepared(store, key, |written| written == key).await?;
            let state = store.state();
            let value = state.contents.data.get(key.as_slice());
            Ok(value.map(|value| Output::from_value(&**value)).unwrap_or_default())
        }
        ("scan", [prefix, after @ ..]) if after.len() <= 1 => {
            wait_for_prepared(store, prefix, |written| written.starts_with(prefix)).await?;
            Ok(page(&store.state().contents, prefix, after.first().map(Vec::as_slice)))
        }
        _ => Err(Error::invalid("the built-in store reads `get KEY` and `scan PREFIX [AFTER]`")),
    }
}

/// Waits until every branch that is now prepared, and writes a key that `matches`, has ended. A
/// client may already have been told that such a branch committed, and must not read older data.
///
/// The keys that match must form one range that starts at `from`.
async fn wait_for_prepared(
    store: &Shared,
    from: &[u8],
    matches: impl Fn(&[u8]) -> bool,
) -> Result<(), Error> {
    let mut blockers: Vec<(BranchId, Key)> = Vec::new();
    for (branch, prepared) in &store.state().contents.prepared {
        let first = prepared
            .writes
            .range::<[u8], _>((Included(from), Unbounded))
            .next()
            .map(|(key, _)| key);
        blockers.extend(first.filter(|key| matches(key)).map(|key| (*branch, key.clone())));
    }
    let wait = async {
        loop {
            // This is created before the check, so that a branch which ends in between is not
            // missed.
            let ended = store.ended.notified();
            {
                let state = store.state();
                blockers.retain(|(branch, _)| state.contents.prepared.contains_key(branch));
            }
            if blockers.is_empty() {
                break;
            }
            ended.await;
        }
    };
    let _ = timeout(store.cluster.settings().timeouts.read, wait).await;
    blockers.iter().min().map_or(Ok(()), |(branch, key)| {
        Err(Error::unavailable(format!(
            "{} is held by transaction {}, which is prepared and has no outcome here yet: \
             see `assent list`",
            quote(key),
            branch.tx
        )))
    })
}

/// Returns the next page of the keys that start with `prefix` and come after `after`.
fn page(contents: &Contents, prefix: &[u8], after: Option<&[u8]>) -> Output {
    let start = after.filter(|after| *after >= prefix).map_or(Included(prefix), Excluded);
    let mut rows = Vec::new();
    let mut bytes = 0;
    for (key, value) in contents.data.range::<[u8], _>((start, Unbounded)) {
        if bytes >= PAGE_BYTES || !key.starts_with(prefix) {
            break;
        }
        bytes += 16 + key.len() + value.len();
        rows.push(vec![Some(key.to_vec()), Some(value.to_vec())]);
    }
    Output::from_rows(rows)
}
