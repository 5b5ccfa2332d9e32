//! Telling and imposing an outcome outside any round: a node's answer to a survey, and an operator's
//! resolution.

use super::{Node, charters};
use crate::{Message, Outcome, Peer, Sighting, Standing, TxId, Witness};

impl Node {
    /// Tells a survey what this node knows of a transaction.
    pub(super) fn on_inquire(&mut self, from: Peer, id: TxId) {
        let Node { cx, witness, participant, cutover, .. } = self;
        charters::share(from, id, cx);
        cutover.share(from, id, cx);
        let witness = witness.as_ref();
        let message = witness.and_then(|witness| witness.verdict(id)).unwrap_or_else(|| {
            let participant = participant.as_ref();
            let waiting = participant.map(|p| p.waiting(id, cx)).unwrap_or_default();
            let sighting = Sighting {
                standing: witness.map_or(Standing::Abstains, |witness| witness.standing(id, cx)),
                branches: waiting.writers,
                committed: participant.is_some_and(|p| p.outcome(id) == Some(Outcome::Commit)),
                roster: waiting.roster.or_else(|| witness?.roster(id)),
            };
            Message::Sighted { id, sighting }
        });
        Witness::answer(from, message, cx);
    }

    /// Has every log in reach keep the outcome that an operator gives (E4). This is outside the protocol's
    /// guarantees, so it is ignored if the witnesses can still decide, or are known to have decided
    /// otherwise.
    ///
    /// The logs then give this outcome to whoever asks, so a participant that is away gets the same one,
    /// however late it returns.
    pub(super) fn resolve(&mut self, id: TxId, outcome: Outcome) {
        let lookup = self.look_up(id);
        if lookup.decidable || lookup.outcome.is_some_and(|known| known != outcome) {
            return;
        }
        let cx = &mut self.cx;
        let told = cx.links.iter().filter(|link| cx.decides() || link.peer == cx.me);
        for link in told.copied().collect::<Vec<_>>() {
            cx.send(link.peer, cx.resolution_for(&link, id, outcome));
        }
    }
}
