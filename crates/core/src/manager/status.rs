//! What a round tells clients and operators. Nothing here changes it.
//!
//! A client hears `committed` or `aborted` only from [`Round::outcome`], which is set only once the
//! outcome is final. What a round has merely proposed is never reported.

use super::round::{Load, Phase, Round};
use crate::context::Context;
use crate::name::{add, list};
use crate::{Cause, CauseKind, Name, State, TxStatus, Unsettled, UnsettledState};

impl Round {
    /// Whether a client can be told more than "unknown": the outcome is final, or this node is the
    /// owner and is still at work.
    pub(super) fn has_news(&self) -> bool {
        self.decided.is_some() || matches!(self.load(), Load::Open | Load::InFlight)
    }

    /// The answer for a client.
    pub(super) fn status(&self, cx: &Context) -> TxStatus {
        let undecided = if self.has_news() { State::Pending } else { State::Unknown };
        let mut status = TxStatus::new(self.id, self.outcome().map_or(undecided, State::from));
        match status.state {
            State::Committed => {
                // A takeover may have committed although a vote, with its results, never reached the
                // owner. The client then gets no results, since a partial list would be misread.
                let outputs = self.results.iter().map(|result| result.output.clone());
                status.outputs = outputs.collect::<Option<_>>().unwrap_or_default();
            }
            State::Aborted => status.cause = self.cause.clone(),
            State::Unknown => {
                let waits = || {
                    let absent = list(self.awaiting(cx));
                    format!("waiting for witnesses: {absent}; check them with `assent nodes`")
                };
                let reason = self
                    .error
                    .clone()
                    .or_else(|| self.describe_lost_witnesses(cx))
                    .unwrap_or_else(waits);
                status.cause = Some(Cause::new(cx.me.name, CauseKind::Unavailable, reason));
            }
            State::Pending => status.open = self.load() == Load::Open,
            State::Expired => {}
        }
        if self.decided.is_some() {
            status.pending = self.behind();
        }
        status
    }

    /// The nodes that the round waits for.
    pub(super) fn awaiting(&self, cx: &Context) -> Vec<Name> {
        let mut names = if self.decided.is_some() { self.unfinished() } else { Vec::new() };
        let witnesses = self.witnesses(cx);
        let witnesses = witnesses.iter().flat_map(|witnesses| witnesses.names()).copied();
        let more: Vec<Name> = match &self.phase {
            Phase::Open { .. } | Phase::Done => Vec::new(),
            Phase::Connecting { work, .. } => work
                .iter()
                .map(|item| item.participant)
                .filter(|name| cx.links.named(*name).is_none())
                .chain(self.absent_for_join(cx))
                .collect(),
            Phase::Voting { votes, .. } => self
                .targets
                .iter()
                .filter(|target| votes.get(target.number as usize) == Some(&None))
                .map(|target| target.member.participant)
                .collect(),
            Phase::Claiming(claiming) => witnesses.filter(|n| !claiming.has_promise(*n)).collect(),
            Phase::Proposing(proposing) => proposing.awaiting().collect(),
            Phase::Resting { .. } | Phase::Surveying(_) => {
                witnesses.filter(|name| !cx.can_witness(*name, self.id)).collect()
            }
        };
        for name in more {
            add(&mut names, name);
        }
        names
    }

    /// Explains that the witnesses which are left cannot decide the transaction, if that is so.
    fn describe_lost_witnesses(&self, cx: &Context) -> Option<String> {
        let witnesses = self.witnesses(cx).filter(|_| self.decided.is_none())?;
        let is_lost = |name: Name| {
            cx.is_removed(name)
                || (cx.links.named(name).is_some() && !cx.can_witness(name, self.id))
        };
        (!witnesses.have_quorum(|name| !is_lost(name))).then(|| {
            let lost = list(witnesses.names().iter().copied().filter(|name| is_lost(*name)));
            format!(
                "too many of its witnesses have been removed, or have another log than when it began: \
                 {lost}; start them on their earlier logs, or see `assent resolve --help`"
            )
        })
    }

    /// The round's row in `assent list`.
    pub(super) fn describe(&self, cx: &Context) -> Unsettled {
        let state = match (self.outcome(), &self.phase) {
            (Some(outcome), _) => UnsettledState::from(outcome),
            (None, Phase::Open { .. }) => UnsettledState::Open,
            (None, Phase::Connecting { .. }) => UnsettledState::Connecting,
            (None, Phase::Voting { .. }) if self.is_first_ballot() => UnsettledState::Voting,
            (None, Phase::Proposing(_)) if self.is_first_ballot() => UnsettledState::Deciding,
            (None, _) => UnsettledState::TakingOver,
        };
        // If a resource has been replaced, that matters more than the last error that it gave.
        let error = self.describe_replaced_resource(cx).or_else(|| self.error.clone());
        let error = error.or_else(|| self.describe_lost_witnesses(cx));
        Unsettled { id: self.id, state, awaiting: self.awaiting(cx), error }
    }
}
