//! Checks the participants' data and replies. These checks do not use the history, so they hold
//! even if a node records its events wrongly.

use std::collections::{BTreeMap, HashSet};

use assent_client::{Committed, State, TxId};

use super::{Books, Check, Expected, Leg, Problem};

/// How many accounts each participant has. They are few, so that transfers compete for locks.
pub(super) const ACCOUNTS: u32 = 16;

/// Each account's opening balance. It is small, so that some transfers would overdraw it.
pub(super) const BALANCE: i64 = 200;

/// A transfer that a client tried to commit.
pub(super) struct Transfer {
    pub(super) id: TxId,
    pub(super) legs: Vec<Leg>,
    /// The last state that the client was told.
    pub(super) heard: State,
    /// Whether the commit itself gave no outcome.
    pub(super) asked_later: bool,
    /// Whether it had a statement that was to outlast its deadline, and then did time out.
    pub(super) late: bool,
    /// Whether it carried bulk work.
    pub(super) bulk: bool,
}

/// Compares what a transfer's commands returned with what each of them asked for. `expected` has
/// each command's participant too.
pub(super) fn audit_replies(
    committed: &Committed,
    expected: &[(&str, Expected)],
) -> Option<Problem> {
    let Committed { id, outputs, .. } = committed;
    let problem = |message| Some(Problem { check: Check::Replies, message });
    // A commit may have no outputs at all, because they are lost if their TM crashes.
    if !outputs.is_empty() && outputs.len() != expected.len() {
        let results = outputs.len();
        let commands = expected.len();
        return problem(format!("transfer {id} got {results} results for {commands} commands"));
    }
    for (output, (participant, expected)) in outputs.iter().zip(expected) {
        let Expected::Value(value) = expected else { continue };
        if output.rows != [[Some(value.clone().into())]] {
            let rows = &output.rows;
            return problem(format!(
                "transfer {id} asked {participant} for {value:?}, and got {rows:?}"
            ));
        }
    }
    None
}

/// Compares every participant's books with the transfers.
pub(super) fn audit(transfers: &[Transfer], books: &BTreeMap<String, Books>) -> Vec<Problem> {
    let mut problems = Vec::new();
    let mut found = |check, message| problems.push(Problem { check, message });
    let mut moved = BTreeMap::<(&str, u32), i64>::new();
    let mut expected = HashSet::new();

    for Transfer { id, legs, heard, .. } in transfers {
        let id = id.to_string();
        let mut counts = BTreeMap::new();
        for Leg { participant, account, amount, .. } in legs {
            let times = books[participant].markers.get(&id).copied().unwrap_or(0);
            *moved.entry((participant, *account)).or_default() += times.saturating_mul(*amount);
            expected.insert((participant, id.clone()));
            counts.insert(participant, times);
        }
        let all = |times| counts.values().all(|count| *count == times);
        if !all(0) && !all(1) {
            found(Check::Atomic, format!("transfer {id} was applied this often: {counts:?}"));
        } else if *heard == if all(1) { State::Aborted } else { State::Committed } {
            let applied = if all(1) { "everywhere" } else { "nowhere" };
            let message = format!("transfer {id} was applied {applied}; its client heard {heard}");
            found(Check::Heard, message);
        }
    }

    for (name, Books { balances, markers }) in books {
        for id in markers.keys().filter(|id| !expected.contains(&(name, (*id).clone()))) {
            found(Check::Atomic, format!("{name} applied {id}, which no client sent there"));
        }
        for account in 0..ACCOUNTS {
            let due = BALANCE + moved.get(&(name, account)).unwrap_or(&0);
            let message = match balances.get(&account) {
                None => "is missing".to_owned(),
                Some(held) if *held != due => format!("holds {held}; its transfers leave {due}"),
                Some(held) if *held < 0 => format!("is overdrawn, at {held}"),
                Some(_) => continue,
            };
            found(Check::Balance, format!("account {account} on {name} {message}"));
        }
    }

    let balances = books.values().flat_map(|books| books.balances.values());
    let total: i128 = balances.map(|balance| i128::from(*balance)).sum();
    let opened = books.len() as i128 * i128::from(ACCOUNTS) * i128::from(BALANCE);
    if total != opened {
        found(Check::Conserved, format!("the accounts hold {total}, and began with {opened}"));
    }
    problems
}
