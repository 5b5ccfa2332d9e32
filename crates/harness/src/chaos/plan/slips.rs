//! Plans the episodes in which an operator changes the witnesses, or slips.
//!
//! The checks are as strict after these episodes as after any other, so every transaction must be
//! able to finish. An episode therefore takes the log of one node only, and ends with a wait until
//! nothing needs that log. If some id may have no majority without it, the log may come back during
//! that wait.

use std::time::Duration;

use assent_core::{Point, Role};

use super::{Fault, Plan, Step};
use crate::chaos::{Change, Layout, OtherLog, Slips};

/// The most TMs that a cluster grows to, unless it began with more.
const MOST_TMS: usize = 5;

/// How long a node gets to die in mid-commit. The clients may first have to give up on the locks of
/// transactions that a lost log has left in doubt.
const REACH: Duration = Duration::from_secs(5);

#[derive(Clone, Copy)]
pub(super) enum Episode {
    /// TMs are added or, if there are many, removed.
    Grow,
    /// TMs are removed or, if there is only one, added.
    Shrink,
    Replace,
    Address,
    LostLog,
    OlderLog,
    ForeignLog,
    RestoredLog,
    OneClock,
    AllClocks,
}

impl Episode {
    pub(super) fn of(slips: &[Slips]) -> Vec<Episode> {
        use Episode::*;
        let families: [(Slips, &[Episode]); 3] = [
            (Slips::Files, &[Grow, Shrink, Replace, Address]),
            (Slips::Logs, &[LostLog, OlderLog, ForeignLog, RestoredLog]),
            (Slips::Clocks, &[OneClock, OneClock, AllClocks]),
        ];
        let chosen = families.into_iter().filter(|(family, _)| slips.contains(family));
        chosen.flat_map(|(_, episodes)| episodes.iter().copied()).collect()
    }
}

impl Plan {
    pub(super) fn slip(&mut self) -> Vec<Step> {
        let tms = self.layout.tms.len();
        let mut steps = match self.slips.deal(&mut self.rng) {
            Episode::Grow if tms < MOST_TMS => self.grow(),
            Episode::Shrink if tms == 1 => self.grow(),
            Episode::Grow | Episode::Shrink => self.shrink(),
            Episode::Replace => self.replace(),
            Episode::Address => self.take_and_give_address(),
            Episode::LostLog => return self.other_log(OtherLog::Empty, false),
            Episode::OlderLog => return self.other_log(OtherLog::Empty, true),
            Episode::ForeignLog => {
                let returns = self.rng.bool();
                return self.other_log(OtherLog::Foreign, returns);
            }
            Episode::RestoredLog => return self.restored_log(),
            Episode::OneClock => {
                let node = self.victim();
                self.step_clocks(&[node])
            }
            Episode::AllClocks => self.step_clocks(&self.nodes()),
        };
        steps.push(Step::Settle(None));
        steps
    }

    /// An ordinary fault, and its healing.
    fn passing_fault(&mut self) -> Vec<Step> {
        let mut steps = self.fault();
        steps.extend([self.wait(100..1500), Step::Heal]);
        steps
    }

    /// Steps the clocks by 2 s to 9 hours either way, and usually puts them right again.
    fn step_clocks(&mut self, nodes: &[String]) -> Vec<Step> {
        let set = |ms| nodes.iter().map(move |node| Step::Change(node.clone(), Change::Clock(ms)));
        let size = self.rng.i64(1000..2000) << self.rng.u32(1..15);
        let mut steps: Vec<_> = set(if self.rng.bool() { size } else { -size }).collect();
        steps.extend([self.wait(100..1500), Step::Recover]);
        steps.extend(self.passing_fault());
        if self.rng.u8(..3) > 0 {
            steps.extend(set(0));
            steps.extend([self.wait(100..1500), Step::Recover]);
        }
        steps
    }

    /// Starts each node of `next` on that file, in any order and with faults in between. `spared`
    /// stays on its old file.
    fn roll(&mut self, next: &Layout, spared: Option<&str>) -> Vec<Step> {
        let mut nodes: Vec<_> = next.nodes().filter(|(name, _)| Some(&**name) != spared).collect();
        self.rng.shuffle(&mut nodes);
        let mut steps = Vec::new();
        for node in nodes {
            steps.push(Step::Change(node.0.clone(), Change::File(next.clone())));
            if node.1.is_tm() && !self.layout.tms.contains(&node) {
                self.layout.tms.push(node);
                self.layout.tms.sort_by_key(|(_, role)| *role);
            }
            steps.push(self.wait(100..900));
            if self.rng.u8(..4) == 0 {
                steps.extend(self.passing_fault());
            }
        }
        steps
    }

    /// Adds a TM under the first free name, which may be that of a TM that has left.
    fn add_tm(layout: &mut Layout, role: Role) {
        let mut names = (1..).map(|number| format!("tm{number}"));
        let free = names.find(|name| layout.tms.iter().all(|(taken, _)| taken != name));
        layout.tms.extend(free.map(|name| (name, role)));
        layout.tms.sort_by_key(|(_, role)| *role);
    }

    fn grow(&mut self) -> Vec<Step> {
        let mut next = self.layout.clone();
        for _ in 0..self.rng.usize(1..=2).min(MOST_TMS - next.tms.len()) {
            Plan::add_tm(&mut next, Role::Backup);
        }
        self.roll(&next, None)
    }

    /// Removes one TM, or all but the first coordinator.
    fn shrink(&mut self) -> Vec<Step> {
        let mut next = self.layout.clone();
        next.tms.truncate(if self.rng.bool() { 1 } else { next.tms.len() - 1 });
        self.change_tms(next)
    }

    /// Replaces a TM. It dies first, unless it is the only one.
    fn replace(&mut self) -> Vec<Step> {
        let (old, role) = self.layout.tms[self.rng.usize(..self.layout.tms.len())].clone();
        let mut next = self.layout.clone();
        Plan::add_tm(&mut next, role);
        next.tms.retain(|(name, _)| *name != old);
        if self.layout.tms.len() == 1 {
            return self.change_tms(next);
        }
        self.layout.tms.retain(|(name, _)| *name != old);
        let mut steps = vec![Step::Change(old, Change::Destroy), self.wait(100..1500)];
        steps.extend(self.roll(&next, None));
        steps
    }

    /// Rolls the cluster on to `next`, and then drains and retires the TMs that it leaves out.
    fn change_tms(&mut self, next: Layout) -> Vec<Step> {
        let mut steps = self.roll(&next, None);
        let left_out = self.layout.tms.iter().filter(|tm| !next.tms.contains(tm));
        let left_out: Vec<_> = left_out.map(|(name, _)| name.clone()).collect();
        // A TM on the old file names the others in its runs until it is drained too.
        steps.push(Step::Drain(left_out.clone()));
        steps.extend(left_out.into_iter().map(|name| Step::Change(name, Change::Retire)));
        self.layout.tms.retain(|tm| next.tms.contains(tm));
        steps
    }

    /// The address comes back within the episode, because 3PC and the checks need it.
    fn take_and_give_address(&mut self) -> Vec<Step> {
        let node = self.participant();
        let without = Layout { unaddressed: Some(node.clone()), ..self.layout.clone() };
        let mut steps = self.roll(&without, Some(&node));
        steps.push(Step::Drain(vec![node.clone()]));
        steps.extend([Step::Change(node, Change::File(without)), self.wait(500..1500)]);
        steps.extend(self.passing_fault());
        steps.extend(self.roll(&self.layout.clone(), None));
        steps
    }

    /// Picks a node that has a log.
    fn witness(&mut self) -> String {
        if self.etcd { self.participant() } else { self.victim() }
    }

    /// The wait that ends an episode in which `node` has changed logs. `troubled` says whether
    /// the episode has other faults too.
    fn settle_without(&self, node: String, troubled: bool) -> Step {
        let needed = match self.layout.participants.contains(&node) {
            // A takeover that lacks the roster needs every participant. With etcd, two
            // participants have no third witness.
            true => self.three_phase && (troubled || self.etcd),
            false => self.layout.tms.len() == 1,
        };
        Step::Settle(needed.then_some(node))
    }

    /// Has `node` die when a commit has reached only some of its branches.
    fn crash_in_mid_commit(&mut self, node: &str) -> Vec<Step> {
        let point = match self.tms().iter().position(|name| name == node) {
            None => Point::ParticipantBeforeCommit,
            Some(0) => Point::CoordinatorAfterFirstOutcome,
            // The clients use the first TM, so another one would seldom reach such a point.
            Some(_) => return Vec::new(),
        };
        let arm = Fault::Arm(node.to_owned(), point, self.rng.u32(1..10));
        vec![Step::Inject(arm), Step::AwaitCrash(node.to_owned(), REACH)]
    }

    /// Runs a node on another log for a while. If its own log `returns`, the other one is lost.
    fn other_log(&mut self, other: OtherLog, returns: bool) -> Vec<Step> {
        let node = self.witness();
        let troubled = self.rng.bool();
        let mut steps = vec![Step::Settle(None)];
        for log in [other].into_iter().chain(returns.then_some(OtherLog::Shelved)) {
            steps.push(self.wait(100..900));
            let mut trouble = [
                if troubled { self.fault() } else { Vec::new() },
                if self.rng.u8(..4) > 0 { self.crash_in_mid_commit(&node) } else { Vec::new() },
            ];
            self.rng.shuffle(&mut trouble);
            steps.extend(trouble.concat());
            steps.push(Step::Change(node.clone(), Change::Log(log)));
            steps.extend([self.wait(100..1500), Step::Heal, self.wait(500..1500)]);
        }
        steps.push(self.settle_without(node, troubled));
        steps
    }

    /// Only a peer that has stayed up can tell that a log has gone back, so no other node fails.
    fn restored_log(&mut self) -> Vec<Step> {
        let node = self.witness();
        let mut steps = vec![Step::Settle(None), self.wait(100..900)];
        steps.extend([Step::Change(node.clone(), Change::BackUp), self.wait(500..2000)]);
        steps.extend(self.crash_in_mid_commit(&node));
        steps.push(Step::Change(node.clone(), Change::Log(OtherLog::Backup)));
        steps.extend([self.wait(1000..2500), self.settle_without(node, false)]);
        steps
    }
}
