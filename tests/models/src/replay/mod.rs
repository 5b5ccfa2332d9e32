//! Replays a recorded fault-free run as behaviours of TwoPhase and ThreePhaseCommit.

mod mapping;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use assent_history::{Outcome, Step};

use self::mapping::{Mapping, Run};
use crate::three_phase::ThreePhaseCommit;
use crate::two_phase::TwoPhase;
use crate::{Decision, Rm};

/// What [`replay`] replayed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Replayed {
    /// Transactions that are behaviours of TwoPhase.
    pub two_phase: u64,
    /// Transactions that are behaviours of ThreePhaseCommit.
    pub three_phase: u64,
    /// Those of both kinds whose TM decided to commit.
    pub committed: u64,
    /// Those of both kinds whose TM decided to abort.
    pub aborted: u64,
    /// Transactions given up before any `begin` or Prepare. They name no protocol, and are in no other count.
    pub abandoned: u64,
}

struct Recorded<'a> {
    time_us: u64,
    node: String,
    step: Step,
    file: &'a Path,
    line: u64,
}

impl Recorded<'_> {
    fn blame(&self, why: &str) -> String {
        format!("{:?} line {}: {:?} {}: {why}", self.file, self.line, self.node, self.step)
    }
}

/// Replays each transaction in `files`, in the order of `time_us`, as a behaviour of the specification that its
/// `begin` names. All nodes must share one clock. A `begin` must list a node once for each of its branches.
///
/// # Errors
///
/// The first event that is no step of the specification; or a history that is unreadable, empty, torn, has a fault, or
/// lacks a time.
pub fn replay(files: &[PathBuf]) -> Result<Replayed, String> {
    let mut replayed = Replayed::default();
    for (tx, mut events) in load(files)? {
        events.sort_by_key(|event| event.time_us);
        replay_one(&events, &mut replayed).map_err(|why| format!("transaction {tx:?}: {why}"))?;
    }
    if replayed.two_phase + replayed.three_phase == 0 {
        return Err("no transaction has a begin, so there is nothing to replay".to_owned());
    }
    Ok(replayed)
}

fn load(files: &[PathBuf]) -> Result<BTreeMap<String, Vec<Recorded<'_>>>, String> {
    let mut transactions = BTreeMap::<_, Vec<_>>::new();
    for file in files {
        let mut unfit = None;
        let torn =
            assent_history::read(file, |event| match (event.tx, event.time_us, event.step) {
                (None, _, Step::Started | Step::Stopped) => {}
                (None, ..) => {
                    unfit = unfit
                        .or(Some((event.line, "a fault; only fault-free runs can be replayed")))
                }
                (_, None, _) => {
                    unfit = unfit
                        .or(Some((event.line, "no time_us, which the replay needs for its order")))
                }
                (Some(tx), Some(time_us), step) => {
                    let recorded = Recorded {
                        time_us,
                        node: event.node.into_owned(),
                        step,
                        file,
                        line: event.line,
                    };
                    transactions.entry(tx.into_owned()).or_default().push(recorded);
                }
            });
        let torn = torn
            .map_err(|error| error.to_string())?
            .map(|line| (line, "torn; stop the nodes first"));
        if let Some((line, why)) = unfit.or(torn) {
            return Err(format!("{file:?} line {line}: {why}"));
        }
    }
    Ok(transactions)
}

fn replay_one(events: &[Recorded], replayed: &mut Replayed) -> Result<(), String> {
    let begin = events.iter().find_map(|event| match &event.step {
        Step::Begin { protocol, participants, .. } => {
            Some((event, protocol.as_deref(), participants.as_deref()))
        }
        _ => None,
    });
    let decision = match begin {
        Some((begin, Some("2pc"), Some(names))) => {
            replayed.two_phase += 1;
            follow(TwoPhase { participants: names.len() }, begin, names, events)?
        }
        Some((begin, Some("3pc"), Some(names))) => {
            replayed.three_phase += 1;
            // The specification has no "no" vote: a crash while idle is its only way to refuse.
            follow(
                ThreePhaseCommit { servers: names.len(), crash_from: &[Rm::Working] },
                begin,
                names,
                events,
            )?
        }
        Some((begin, ..)) => {
            return Err(begin.blame("a begin needs participants, and the protocol 2pc or 3pc"));
        }
        None => {
            let gives_up = |event: &&Recorded| match event.step {
                Step::Decided { outcome, .. } | Step::Told(outcome) => {
                    outcome != Outcome::Committed
                }
                ref step => *step == Step::Aborted,
            };
            if let Some(event) = events.iter().find(|event| !gives_up(event)) {
                return Err(event.blame("the transaction has no begin; give every TM's file"));
            }
            replayed.abandoned += 1;
            None
        }
    };
    replayed.committed += u64::from(decision == Some(Decision::Commit));
    replayed.aborted += u64::from(decision == Some(Decision::Abort));
    Ok(())
}

/// Takes the model through the events, and returns its decision.
fn follow<M: Mapping>(
    model: M,
    begin: &Recorded,
    names: &[String],
    events: &[Recorded],
) -> Result<Option<Decision>, String> {
    let mut run = Run::new(model);
    let mut begun = false;
    for event in events {
        let branches: Vec<_> =
            (0..names.len()).filter(|branch| names[*branch] == event.node).collect();
        let allowed = match event.step {
            Step::Begin { .. } => {
                event.step == begin.step
                    && (std::mem::replace(&mut begun, true) || M::begin(&mut run))
            }
            Step::Prepared { read_only, .. } => {
                run.advance(&branches, Rm::Prepared, |run, branch| run.prepare(branch, read_only))
            }
            // An owner that is a witness accepts its own Precommit.
            Step::Precommitted => {
                (!branches.is_empty() || event.node == begin.node)
                    && M::precommit(&mut run, &branches)
            }
            Step::Committed => {
                run.advance(&branches, Rm::Committed, |run, branch| run.take(M::commit(branch)))
            }
            Step::Aborted => run.advance(&branches, Rm::Aborted, |run, branch| {
                M::aborts(branch).into_iter().any(|a| run.take(a))
            }),
            Step::Decided { outcome, .. } => decision(outcome).is_some_and(|wanted| {
                run.decision() == Some(wanted) || M::decide(&mut run, wanted)
            }),
            Step::Told(outcome) => {
                decision(outcome).is_none_or(|told| run.decision() == Some(told))
            }
            _ => false,
        };
        if !allowed {
            return Err(event.blame(&format!(
                "no step of {} with {names:?} in {:?}",
                M::NAME,
                run.state
            )));
        }
    }
    Ok(run.decision())
}

fn decision(outcome: Outcome) -> Option<Decision> {
    match outcome {
        Outcome::Committed => Some(Decision::Commit),
        Outcome::Aborted => Some(Decision::Abort),
        _ => None,
    }
}
