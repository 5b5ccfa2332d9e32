//! The cluster files of a run: the first, and the changes of witnesses that follow it.

use assent_core::{Name, Role};
use fastrand::Rng;

use crate::plan::{Chance, pick};

/// What a cluster file says about the nodes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct File {
    pub(crate) tms: Vec<(Name, Role)>,
    /// A TM that has no disk, and so is no witness.
    diskless: Option<Name>,
    /// The participants that have an address and a log.
    pub(crate) addressed: Vec<Name>,
    /// How it came from the file before it.
    pub(crate) change: Option<Change>,
}

/// An edit of the cluster file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Change {
    /// To three TMs.
    Grow,
    /// To one TM.
    Shrink,
    /// This TM dies for good, and one with a new name takes its place.
    Replace(Name),
    GiveAddress,
    TakeAddress,
    /// Back to the first file.
    Revert,
}

impl Change {
    pub(crate) fn label(self) -> &'static str {
        match self {
            Change::Grow => "changes: to three TMs",
            Change::Shrink => "changes: to one TM",
            Change::Replace(_) => "changes: a dead TM replaced",
            Change::GiveAddress => "changes: an address given",
            Change::TakeAddress => "changes: an address taken away",
            Change::Revert => "changes: back to the first file",
        }
    }
}

pub(crate) fn name(prefix: &str, number: usize) -> Name {
    format!("{prefix}{number}").parse().expect("a valid name")
}

impl File {
    pub(crate) fn first(participants: &[Name], rng: &mut Rng) -> File {
        let (count, coordinators) = (pick(rng, &[1, 2, 2, 3, 3]), pick(rng, &[1, 1, 2]));
        let role = |n| if n < coordinators { Role::Coordinator } else { Role::Backup };
        let tms: Vec<(Name, Role)> = (0..count).map(|n| (name("tm", n), role(n))).collect();
        let no_address = Chance(pick(rng, &[0, 0, 400, 1000]));
        let mut addressed = participants.to_vec();
        addressed.retain(|_| !no_address.hits(rng));
        let diskless = (count > 1 && rng.u8(..4) == 0).then(|| pick(rng, &tms).0);
        File { tms, diskless, addressed, change: None }
    }

    /// A file that could follow `earlier`, unless the change that the seed picks does not fit.
    pub(crate) fn next(earlier: &[File], participants: &[Name], rng: &mut Rng) -> Option<File> {
        let (first, last) = (earlier.first()?, earlier.last()?);
        let is_dead = |tm| earlier.iter().any(|file| file.change == Some(Change::Replace(tm)));
        let mut file = last.clone();
        let change = match rng.u8(..6) {
            0 => {
                // A TM that was taken out comes back before a new one is added.
                let spare =
                    (0..).map(|n| name("tm", n)).filter(|n| !last.has_tm(*n) && !is_dead(*n));
                file.tms.extend(spare.take(3 - last.tms.len()).map(|tm| (tm, Role::Backup)));
                Change::Grow
            }
            1 => {
                file.tms = vec![(pick(rng, &last.tms).0, Role::Coordinator)];
                file.diskless = None;
                Change::Shrink
            }
            2 => {
                let is_new = |tm: &Name| !earlier.iter().any(|file| file.has_tm(*tm));
                let new = (0..).map(|n| name("tm", n)).find(is_new)?;
                let place = rng.usize(..file.tms.len());
                Change::Replace(std::mem::replace(&mut file.tms[place].0, new))
            }
            3 => {
                let gains = pick(rng, participants);
                file.addressed = participants.to_vec();
                file.addressed.retain(|name| *name == gains || last.addressed.contains(name));
                Change::GiveAddress
            }
            4 => {
                let loses = pick(rng, participants);
                file.addressed.retain(|name| *name != loses);
                Change::TakeAddress
            }
            _ if first.tms.iter().any(|(tm, _)| is_dead(*tm)) => return None,
            _ => {
                file = first.clone();
                Change::Revert
            }
        };
        let differs = (&file.tms, &file.addressed) != (&last.tms, &last.addressed);
        differs.then_some(File { change: Some(change), ..file })
    }

    pub(crate) fn has_tm(&self, name: Name) -> bool {
        self.tms.iter().any(|(tm, _)| *tm == name)
    }

    /// The witnesses of 2PC.
    pub(crate) fn witnesses(&self) -> Vec<Name> {
        let mut witnesses: Vec<Name> = self.tms.iter().map(|(tm, _)| *tm).collect();
        witnesses.retain(|tm| Some(*tm) != self.diskless);
        if witnesses.len().is_multiple_of(2) {
            witnesses.extend(self.addressed.first());
        }
        witnesses
    }
}
