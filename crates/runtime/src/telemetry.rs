//! What a node says of its work in its log output.

use std::io::IsTerminal;

use assent_cluster::text::printable;
use assent_core::{Event, State, TxId};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

/// Sends log lines to standard error. `filter` is a level, or `target=level` pairs.
pub(crate) fn init(filter: Targets) {
    let format = tracing_subscriber::fmt::layer()
        .with_writer(std::io::stderr)
        .with_ansi(std::io::stderr().is_terminal())
        .log_internal_errors(false)
        .with_target(false);
    let _ = tracing_subscriber::registry().with(format).with(filter).try_init();
}

pub(crate) fn event(tx: TxId, event: &Event) {
    match event {
        Event::Decided { fate, takeover: true, .. } => {
            tracing::info!(%tx, "took the transaction over: {}", State::from(*fate));
        }
        Event::Damaged(reason) => {
            tracing::error!(%tx, "a branch is damaged: {}", printable(reason));
        }
        Event::Dropped(from, reason) => {
            tracing::warn!(%tx, "dropped a message from {from}: {reason}");
        }
        event => tracing::debug!(%tx, "{event:?}"),
    }
}
