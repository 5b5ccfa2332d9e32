//! The owner's part of `Join`, by which a service runs a branch on a database connection of its own.
//!
//! The owner adds a branch that no process has yet, and gives the service the statements that prepare it. The
//! participant first hears of the branch from Prepare, or finds it in a scan. Nobody controls the service: it
//! may prepare late, twice or never. Two rules follow for the owner.
//!
//! - **J1.** A joined branch may become prepared at any time, so it cannot vote no (`owner.rs`).
//! - **J3.** A branch is given out once. A client that repeats its Join is refused, because it might
//!   otherwise run its work twice. It can ask for a second branch on purpose, with another key.

use std::time::Duration;

use super::Caller;
use super::delivery::Target;
use super::owner::{reason_not_a_witness, too_many_branches, unknown_participant};
use super::round::{Phase, Round};
use crate::context::Context;
use crate::{BranchId, Name, RefusalKind, Reply, TxId};

/// The most bytes that a Join's key may have.
const KEY_BYTES: usize = 128;

/// A Join that has no answer yet.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct WaitingJoin {
    pub(super) caller: Caller,
    pub(super) participant: Name,
    pub(super) key: String,
    /// When to stop waiting for the participant.
    pub(super) until: Duration,
}

fn closed(id: TxId) -> Reply {
    let message = format!(
        "{id} is not open, because its commit or abort has begun, its time has run out or its TM has \
         restarted: ask for its outcome, and join only before the commit"
    );
    Reply::refused(RefusalKind::Closed, message)
}

/// The answer of a TM that has no round for `id`. Only the owner can add a branch, and a Join starts no
/// takeover.
pub(super) fn refuse_without_round(id: TxId, cx: &Context) -> Reply {
    match cx.links.iter().find(|link| link.peer.name.number() == id.stamp.node) {
        Some(link) if link.released => upgrading(),
        Some(link) if link.peer == cx.me || !id.stamp.is_from(link.peer) => closed(id),
        _ => {
            let message = format!(
                "the TM that issued {id} does not answer {}: abort the transaction, and run it again",
                cx.me.name
            );
            Reply::refused(RefusalKind::Unavailable, message)
        }
    }
}

/// A released TM knows none of the rules for joined branches, and may take any released id over.
fn upgrading() -> Reply {
    let message = "a service can join only once every node with an address is upgraded: see \
                   `assent nodes`";
    Reply::refused(RefusalKind::Invalid, message)
}

impl Round {
    /// Answers a Join, or lets it wait for its participant.
    pub(super) fn on_join(&mut self, join: WaitingJoin, cx: &mut Context) {
        match self.try_join(&join, cx) {
            Some(reply) => join.caller.answer(reply, cx),
            None => self.joins.push(join),
        }
    }

    /// Tries the waiting Joins again.
    pub(super) fn retry_joins(&mut self, cx: &mut Context) {
        for join in std::mem::take(&mut self.joins) {
            self.on_join(join, cx);
        }
    }

    /// Adds the branch or refuses to, and returns the answer. `None` means that the Join must wait.
    fn try_join(&mut self, join: &WaitingJoin, cx: &Context) -> Option<Reply> {
        let WaitingJoin { participant, ref key, until, .. } = *join;
        let id = self.id;
        let open_until = match self.phase {
            Phase::Open { until } if cx.now < until => until,
            _ => return Some(closed(id)),
        };
        if cx.registry.of_run(id.run()).is_none() {
            return Some(upgrading());
        }
        if let Some(reason) = self.bad_join(participant, key, cx) {
            return Some(Reply::refused(RefusalKind::Invalid, reason));
        }
        let obstacle = match cx.links.joinable(|link| link.peer.name == participant) {
            None if cx.links.named(participant).is_some() => {
                let message = format!(
                    "participant {participant} cannot be joined: join one whose resource is PostgreSQL, \
                     MariaDB or MySQL and that runs this release, or send this one work with the commit"
                );
                return Some(Reply::refused(RefusalKind::Invalid, message));
            }
            None => format!("is not connected to {}: start it", cx.me.name),
            // C2. The participant may have to finish the branch with no TM alive.
            Some(_) if id.is_three_phase() && !cx.can_rely_on(participant, id) => {
                "has no log that can witness this transaction: run the transaction again".into()
            }
            Some((link, templates)) => {
                let number = self.targets.len() as u32;
                self.targets.push(Target::joined(number, link.member(), key.clone()));
                let branch = templates.fill(BranchId::new(id, number), open_until - cx.now);
                return Some(Reply::Joined(branch));
            }
        };
        (until <= cx.now).then(|| {
            let message = format!("participant {participant} {obstacle}, or see `assent nodes`");
            Reply::refused(RefusalKind::Unavailable, message)
        })
    }

    /// Why the Join is wrong, if it is.
    fn bad_join(&self, participant: Name, key: &str, cx: &Context) -> Option<String> {
        let is_same = |target: &Target| {
            target.member.participant == participant && target.key.as_deref() == Some(key)
        };
        if key.len() > KEY_BYTES {
            return Some(format!("the key has over {KEY_BYTES} bytes: use a shorter one"));
        }
        // J3.
        if self.targets.iter().any(is_same) {
            return Some(format!(
                "{participant} has already been joined with this key, and a branch is given out only \
                 once: abort the transaction if that answer was lost, or give another `key` for a \
                 second branch"
            ));
        }
        unknown_participant(participant, cx)
            .or_else(|| reason_not_a_witness(participant, self.id, cx))
            .or_else(|| too_many_branches(self.targets.len() + self.joins.len() + 1, cx))
    }

    /// A joined branch's participant, if no process that could vote for the branch is linked.
    pub(super) fn absent_for_join(&self, cx: &Context) -> Option<Name> {
        let is_absent = |target: &&Target| target.is_joined() && target.voter(cx).is_none();
        self.targets.iter().find(is_absent).map(|target| target.member.participant)
    }
}
