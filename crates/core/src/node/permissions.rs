//! Which peer may send which message.
//!
//! Every message from a peer passes this check before any rule sees it. One that fails is dropped, which
//! is always safe, because the protocol allows for lost messages. The check keeps a faulty participant
//! from acting as a TM, and keeps one bad clock from moving the others.

use super::Node;
use crate::{Message, Peer};

impl Node {
    /// Why a peer's message must be dropped, or `None` if it may be handled. In that case the clock has
    /// moved past the message's stamps.
    pub(super) fn reason_to_drop(&mut self, from: Peer, message: &Message) -> Option<&'static str> {
        let cx = &mut self.cx;
        let Some(link) = cx.links.get(from) else { return Some("its link is closed") };
        let three_phase = message.id().is_some_and(|id| id.is_three_phase());
        let may_propose = link.role.is_tm()
            || (three_phase && cx.config.participant_witnesses.contains(&from.name));
        let allowed = match message {
            // Only the owner may send Prepare, so a transaction has one roster and its work runs once.
            Message::Prepare(prepare) => link.role.is_tm() && prepare.branch.tx.stamp.is_from(from),
            Message::Relay { .. } | Message::Relayed { .. } => {
                link.role.is_tm() && cx.config.role.is_tm()
            }
            Message::Enlisted { .. } | Message::Clear { .. } => link.role.is_tm(),
            Message::Canvass { .. }
            | Message::Claim { .. }
            | Message::Propose { .. }
            | Message::Finish { .. } => may_propose,
            // A witness answers with Settled when it is asked about a settled transaction.
            Message::Settled { .. } => may_propose || cx.config.witnesses.contains(&from.name),
            // A report makes the receiver a proposer, so here it is the receiver's role that counts.
            Message::Report { .. } => {
                cx.config.role.is_tm() || (three_phase && self.witness.is_some())
            }
            Message::Damaged { .. } => cx.config.role.is_tm(),
            // These go to a round, which checks the sender against its own branches and witnesses.
            Message::Enlist { .. }
            | Message::Doom { .. }
            | Message::Vote { .. }
            | Message::Finished { .. }
            | Message::Promised { .. }
            | Message::Accepted { .. }
            | Message::Refused { .. }
            | Message::Abstained { .. } => true,
        };
        if !allowed {
            return Some(
                "its role does not allow that message: check that both nodes use the same cluster file",
            );
        }
        let skew = cx.config.timeouts.clock_skew;
        let plausible = message.stamp().is_none_or(|stamp| cx.clock.observe(stamp, skew));
        (!plausible).then_some("its stamp is in the future: check both clocks")
    }
}
