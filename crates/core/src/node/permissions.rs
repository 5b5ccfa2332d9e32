//! Which peer may send which message.
//!
//! Every message from a peer passes this check before any rule sees it. One that fails is dropped, which
//! is always safe, because the protocol allows for lost messages. The check keeps a faulty participant
//! from acting as a TM. A node that the cluster file no longer lists is believed only about the ids whose
//! charter lists it.

use super::Node;
use crate::{Message, Peer};

impl Node {
    /// Why a peer's message must be dropped, or `None` if it may be handled.
    pub(super) fn reason_to_drop(&self, from: Peer, message: &Message) -> Option<&'static str> {
        let cx = &self.cx;
        let Some(link) = cx.links.get(from) else { return Some("its link is closed") };
        let id = message.id();
        let three_phase = id.is_some_and(|id| id.is_three_phase());
        let charter = || cx.registry.charter(id?);
        let is_tm = link.role.is_tm()
            && (cx.config.tms.contains(&from.name)
                || charter().is_some_and(|charter| {
                    charter.has_tm(from.name) || id.is_some_and(|id| id.stamp.is_from(from))
                }));
        let may_propose = is_tm
            || (three_phase
                && (cx.config.participant_witnesses.contains(&from.name)
                    || charter().is_some_and(|charter| charter.has_participant(from.name))));
        let allowed = match message {
            // Only the owner may send Prepare, so a transaction has one roster and its work runs once.
            Message::Prepare(prepare) => is_tm && prepare.branch.tx.stamp.is_from(from),
            Message::Relay { .. } | Message::Relayed { .. } => {
                link.role.is_tm() && cx.config.role.is_tm()
            }
            Message::Enlisted { .. } | Message::Clear { .. } => is_tm,
            Message::Canvass { .. }
            | Message::Claim { .. }
            | Message::Propose { .. }
            | Message::Finish { .. } => may_propose,
            // A witness answers with Settled when it is asked about a settled transaction.
            Message::Settled { id, .. } => {
                may_propose
                    || cx.config.witnesses.contains(&from.name)
                    || charter()
                        .is_some_and(|c| c.seats_for(*id).any(|seat| seat.name == from.name))
            }
            // Any log may hold an operator's resolution (E4), or lack a charter (C5).
            Message::Kept { id, .. } => is_tm || cx.is_witness_of(*id, from.name),
            // Any TM may hear a final outcome. One that replaces this node learns the earlier ones so.
            Message::Inquire { id } => {
                let is_final = || self.witness.as_ref().is_some_and(|w| w.outcome(*id).is_some());
                is_tm || cx.is_witness_of(*id, from.name) || (link.role.is_tm() && is_final())
            }
            // `node/charters.rs` says which runs the sender is believed about.
            Message::Charter { .. } => cx.decides() && link.decides(),
            Message::Cutover { .. } => cx.decides() && cx.config.trusts(from.name),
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
            | Message::Sighted { .. }
            | Message::Chartered { .. }
            | Message::Abstained { .. } => true,
        };
        if !allowed {
            return Some(
                "its role does not allow that message: check that both nodes use the same cluster file",
            );
        }
        let too_far =
            id.zip(message.stamp()).is_some_and(|(id, stamp)| cx.is_too_far_ahead(id, stamp));
        too_far.then_some("its stamp is in the future: check both clocks")
    }
}
