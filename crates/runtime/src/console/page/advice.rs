//! What an operator can do about a transaction. `docs/operations.md` has the same advice at length.

use std::fmt::{self, Display, Formatter};

use assent_cluster::settings::role_name;
use assent_core::{Cause, CauseKind, Name, Role, TxId, UnsettledState};

use super::html::names_or;
use super::nodes::Roll;
use crate::console::waits::Wait;

/// A sentence or two, and the commands that help. Neither has text from outside, other than names and ids.
pub(super) struct Advice {
    pub(super) text: String,
    commands: Vec<String>,
}

impl Display for Advice {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "<p>{}</p>", self.text)?;
        self.commands.iter().try_for_each(|command| write!(f, "<pre>{command}</pre>"))
    }
}

fn advice<const N: usize>(text: impl Into<String>, commands: [String; N]) -> Advice {
    Advice { text: text.into(), commands: commands.into() }
}

/// The nodes that any of these views of one transaction waits for.
pub(super) fn awaited(views: &[&Wait]) -> Vec<Name> {
    let mut names: Vec<Name> = views.iter().flat_map(|view| &view.tx.awaiting).copied().collect();
    names.sort();
    names.dedup();
    names
}

/// Advises on an unsettled transaction. `views` are what the nodes say of it, the most telling first.
pub(super) fn on_wait(views: &[&Wait], roll: &Roll) -> Advice {
    let (id, state) = (views[0].tx.id, views[0].tx.state);
    // A node's error names the command, if only an operator can end the transaction.
    let asks_for = |command| views.iter().flat_map(|v| &v.tx.error).any(|e| e.contains(command));
    let (clear, watch) = (format!("assent clear {id}"), format!("assent status {id} --wait 1m"));
    let awaited = awaited(views);
    // A branch or a witness names nobody, because any TM could finish the transaction.
    let needed = if awaited.is_empty() { roll.tms() } else { awaited.clone() };
    let down: Vec<(Name, Role)> =
        needed.iter().filter_map(|name| Some((*name, roll.role_if_down(*name)?))).collect();
    let standing = match views[0].tells_outcome() {
        true => "The outcome is final.",
        false => "It has no outcome yet, so its prepared branches keep their locks.",
    };
    if state == UnsettledState::Damaged {
        advice(
            "A branch has not ended as the others did. Repair its data, and then clear it.",
            [clear],
        )
    } else if asks_for("assent resolve") {
        let text = "Its witnesses cannot decide it. Start them on their earlier logs or, if those are lost for \
                    good, choose the outcome by hand.";
        advice(text, [format!("assent resolve {id} OUTCOME --reason TEXT")])
    } else if asks_for("assent clear") {
        let text = "Give the participant its old disk or database back. If that is lost, stop waiting for it.";
        advice(text, [clear])
    } else if matches!(state, UnsettledState::Open | UnsettledState::Working) {
        let text =
            "Its client has not asked to commit it yet. It aborts at its timeout if that stays so.";
        advice(text, [watch])
    } else if matches!(state, UnsettledState::Committing | UnsettledState::Aborting) {
        let on = views[0].on;
        let text =
            format!("{on} keeps trying to end its branch. Check its database, and its last error.");
        advice(text, ["assent list".into()])
    } else if !down.is_empty() {
        let names = names_or(&Vec::from_iter(down.iter().map(|(name, _)| *name)), "");
        let nodes = down.iter().filter(|(_, role)| *role != Role::Etcd);
        let starts = nodes.map(|(name, role)| format!("assent {} --node {name}", role_name(*role)));
        let text = format!("{standing} Start {names}, or mend the network, and it ends by itself.");
        Advice { text, commands: starts.chain([watch]).collect() }
    } else {
        let whom = names_or(&awaited, "a TM, or the other witnesses");
        let text =
            format!("{standing} It waits for {whom}: check their health, and their databases.");
        advice(text, ["assent nodes".into(), watch])
    }
}

/// Advises on an abort.
pub(super) fn on_abort(id: TxId, cause: &Cause, roll: &Roll) -> Advice {
    let (by, status, nodes) = (cause.by, format!("assent status {id}"), "assent nodes".into());
    match (cause.kind, roll.role_if_down(by)) {
        (CauseKind::Rejected, _) => advice(
            format!("{by} refused the work, so a retry fails until the data changes."),
            [status],
        ),
        (CauseKind::Invalid, _) => advice("The work is wrong. Correct the client.", [status]),
        (CauseKind::Conflict, _) => {
            advice("Another transaction held its locks. Run it again.", ["assent list".into()])
        }
        (CauseKind::Requested, _) => advice("Its client chose to abort it.", [status]),
        (_, Some(role)) => {
            let start = format!("assent {} --node {by}", role_name(role));
            advice(format!("{by} is down. Start it, and run the transaction again."), [start])
        }
        _ => advice(
            "Run it again. If such aborts go on, check the nodes and their databases.",
            [nodes],
        ),
    }
}
