//! The released rule, the *cutover* from it to charters, and how to work with released nodes.
//!
//! Assent's first release has no charters. Its nodes all have one list of witnesses, a log abstains on
//! the ids up to its *birth*, ballots come from the clock, and one floor covers all runs. That is safe only
//! while nobody changes the list, and clocks differ by at most `timeouts.clock_skew`.
//!
//! A cluster keeps that rule until every node with an address is upgraded. Its first TM then leads it
//! through the stages of [`Stage`], and moves on only when every such node has logged the present one.
//! This fixes one *stamp*, above every released id and below every chartered one. Without it, an id whose
//! charter is merely missing would pass for a released one, and the wrong witnesses could decide it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::charter::names;
use crate::context::Context;
use crate::name::add;
use crate::stamp::micros;
use crate::{
    BranchId, Charter, Config, Effect, Link, Message, Name, Outcome, Peer, Record, Role, Stamp,
    Standing, TxId,
};

/// How far the stamp lies above the latest id or ballot, in microseconds. Takeovers of released ids go on
/// after the cutover, and their ballots must not lift the one floor up to the chartered ids.
const MARGIN: u64 = 10_000;

/// How far a cluster has come on its way to charters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Stage {
    /// TMs issue ids under the released rule.
    Open,
    /// Every node is upgraded. TMs issue no ids, and each node reports the latest time that it knows.
    Paused,
    /// The stamp is chosen, and the nodes are logging it.
    Cut,
    /// Every node has logged the stamp, so TMs publish charters.
    Done,
}

/// A cluster's way from the released rule to charters.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Cutover {
    /// The witnesses of the released ids. All their seats are blank.
    pub members: Arc<Charter>,
    /// How far it has come.
    pub stage: Stage,
    /// From [`Stage::Cut`] on, the time of the last id that may be a released one.
    pub stamp: u64,
}

impl Cutover {
    /// The state of a log that the release wrote, in a cluster with the witnesses in `config`.
    pub fn open(config: &Config) -> Cutover {
        Cutover { members: Arc::new(config.charter(|_| None)), stage: Stage::Open, stamp: 0 }
    }

    /// The witnesses of `id`, if an id of its time can be a released one.
    pub(crate) fn members_for(&self, id: TxId) -> Option<&Arc<Charter>> {
        (self.stage < Stage::Cut || id.stamp.time <= self.stamp).then_some(&self.members)
    }

    fn progress(&self) -> (Stage, u64) {
        (self.stage, self.stamp)
    }
}

/// The rule of birth: a log that is newer than an id may have replaced one that voted on it. It binds
/// every log for a released id, and a released node, which cannot read a charter, for every id.
pub(crate) fn is_old_enough(link: &Link, id: TxId, chartered: bool) -> bool {
    (chartered && !link.released) || link.birth.is_some_and(|birth| birth < id.stamp.time)
}

/// What an abstention means for settling a takeover's abort or expiry.
pub(crate) enum Abstention {
    /// The outcome must be kept for good (F3).
    Keep,
    /// F2 may pass the witness over, because its lost log never saw a ballot this late.
    PassOver,
    /// F2 may pass it over at a later ballot.
    TooEarly,
}

impl Context {
    /// What a message becomes on its way to a released node, or `None` if that node has no use for it.
    pub(crate) fn for_released(&self, link: &Link, message: Message) -> Option<Message> {
        match message {
            // The released rule has no F3, so what is kept under it is an operator's resolution.
            Message::Kept { id, outcome } if self.needs_clocks(id) => {
                Some(self.resolution_for(link, id, outcome))
            }
            // A released witness would forget a settled outcome, so it is left with its record instead.
            Message::Kept { id, outcome } => {
                link.log.is_none().then_some(Message::Settled { id, outcome, ballot: id.stamp })
            }
            Message::Charter { .. }
            | Message::Chartered { .. }
            | Message::Inquire { .. }
            | Message::Sighted { .. }
            | Message::Cutover { .. } => None,
            message => Some(message),
        }
    }

    /// Corrects a peer's birth if it abstains on a released id. A new log moves its birth up to the stamp when
    /// it learns of the cutover, which may be after its Hello.
    pub(crate) fn note_abstention(&mut self, from: Peer, message: &Message) {
        if let Message::Abstained { id, .. } = *message
            && self.stage() >= Stage::Cut
            && self.registry.of_run(id.run()).is_none()
            && id.stamp.time <= self.cutover_stamp()
            && let Some(link) = self.links.get_mut(from).filter(|link| !link.released)
        {
            link.birth = link.birth.map(|birth| birth.max(id.stamp.time));
        }
    }

    /// Whether the witnesses can keep an outcome for good, as far as this node can tell.
    pub(crate) fn all_can_keep(&self) -> bool {
        self.stage() != Stage::Open
            && !self.links.iter().any(|link| link.released && link.decides())
    }

    /// Judges a log with this `birth` that abstains on `ballot`. Released witnesses can keep nothing for good,
    /// and would list the transaction for ever. So their own form of F2 applies while they take part.
    pub(crate) fn abstention(&self, id: TxId, ballot: Stamp, birth: u64) -> Abstention {
        if !self.needs_clocks(id) || ballot == id.stamp || birth == Stamp::MAX_TIME {
            Abstention::Keep
        } else if birth < ballot.time {
            Abstention::PassOver
        } else {
            Abstention::TooEarly
        }
    }

    /// The message that gives a peer an operator's outcome. A released node can only have it settled.
    pub(crate) fn resolution_for(&self, link: &Link, id: TxId, outcome: Outcome) -> Message {
        let ballot = self.clock.peek_stamp(self.me).max(id.stamp);
        match link.released {
            true => Message::Settled { id, outcome, ballot },
            false => Message::Kept { id, outcome },
        }
    }

    /// Ends the reported branch of a released witness, if the `verdict` is one that it cannot be told.
    pub(crate) fn finish_released_branch(
        &mut self,
        to: Peer,
        branch: Option<u32>,
        verdict: &Message,
    ) {
        if let (Some(number), &Message::Kept { id, outcome }) = (branch, verdict)
            && self.links.get(to).is_some_and(|link| link.released && link.decides())
        {
            self.send(
                to,
                Message::Finish { branch: BranchId::new(id, number), outcome, receipt: None },
            );
        }
    }

    /// What a survey must assume of a released node. Only a ballot can find out what it holds.
    pub(crate) fn standing_of_released(&self, link: &Link, id: TxId) -> Option<Standing> {
        let standing =
            if self.registry.admits(id, link) { Standing::Blank } else { Standing::Abstains };
        link.released.then_some(standing)
    }

    /// The stage of the cutover. A cluster that never had the released rule has nothing left to do.
    pub(crate) fn stage(&self) -> Stage {
        self.registry.cutover.as_ref().map_or(Stage::Done, |cutover| cutover.stage)
    }

    /// The time that every chartered id must be above.
    pub(crate) fn cutover_stamp(&self) -> u64 {
        self.registry.cutover.as_ref().map_or(0, |cutover| cutover.stamp)
    }

    /// Whether `id` is under the released rule while released nodes may still take part.
    fn needs_clocks(&self, id: TxId) -> bool {
        self.stage() == Stage::Open && self.registry.of_run(id.run()).is_none()
    }

    /// Whether `stamp`, which is `id` or a ballot for it, must be refused for its date. It would otherwise
    /// be later than the birth of a log that replaces this one, and would lift the one floor too far.
    pub(crate) fn is_too_far_ahead(&self, id: TxId, stamp: Stamp) -> bool {
        self.needs_clocks(id) && stamp.time > self.horizon()
    }

    /// Whether a question must not make the witnesses record `id` just now. The stamp is being chosen, and
    /// an id that nobody has issued may turn out to be above it. No witnesses could ever settle it then.
    pub(crate) fn defers_question(&self, id: TxId) -> bool {
        self.stage() == Stage::Paused && self.registry.of_run(id.run()).is_none()
    }

    /// The time below which no ballot for `id` is taken. A released witness forgets an outcome by the
    /// date of its ballot.
    pub(crate) fn earliest_ballot(&self, id: TxId) -> u64 {
        if self.needs_clocks(id) { self.clock.wall } else { 0 }
    }

    /// The birth that this log states when it abstains on `id`. A released proposer settles without a
    /// witness that was born before its ballot, which is sound only for a released id.
    pub(crate) fn birth_to_state(&self, id: TxId) -> u64 {
        if self.needs_clocks(id) { self.registry.birth } else { Stamp::MAX_TIME }
    }

    /// Makes this log abstain on all the released ids so far, because it may lack their records.
    pub(crate) fn be_born_again(&mut self) {
        self.be_born_after(self.horizon().max(self.cutover_stamp()));
    }

    fn be_born_after(&mut self, time: u64) {
        if self.registry.log.is_some() && self.registry.birth < time {
            self.register(Record::Born(time));
        }
    }

    /// The latest time that any node's clock can show, under the released rule's assumption.
    fn horizon(&self) -> u64 {
        self.clock.wall.saturating_add(micros(self.config.timeouts.clock_skew))
    }
}

/// Whether this is the cutover of a participant that was upgraded on another cluster file. A cluster that
/// began with charters must not go back to the released rule with witnesses that it may no longer have.
fn is_stale(from: Peer, theirs: &Cutover, cx: &Context) -> bool {
    let sets = |charter: &Charter| {
        [&charter.two_phase, &charter.participants].map(|seats| BTreeSet::from_iter(names(seats)))
    };
    theirs.stage == Stage::Open
        && cx.links.get(from).is_some_and(|link| link.role == Role::Participant)
        && sets(&theirs.members) != sets(&cx.config.charter(|_| None))
}

/// What a linked node has last said of the cutover.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Report {
    progress: (Stage, u64),
    /// The latest time in any id or ballot that it knows.
    latest: u64,
}

/// A node's part in the cutover: it tells its peers its stage, and takes a later stage from them.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Progress {
    reports: BTreeMap<Peer, Report>,
    /// The latest time in the records that this node's witness had when the cutover paused.
    latest_record: u64,
}

impl Progress {
    pub(crate) fn on_linked(&mut self, link: &Link, cx: &mut Context) {
        // A new log cannot tell a new cluster from a released one in which a disk was lost.
        if link.released && link.role.is_tm() && cx.registry.cutover.is_none() && cx.decides() {
            cx.register(Record::Cutover(Cutover::open(&cx.config)));
            return self.announce(cx);
        }
        self.tell(link.peer, cx);
    }

    pub(crate) fn on_unlinked(&mut self, peer: Peer) {
        self.reports.remove(&peer);
    }

    /// Repeats this node's stage until the cutover is done. `latest_record` is only called before then.
    pub(crate) fn sweep(&mut self, latest_record: impl FnOnce() -> u64, cx: &mut Context) {
        if cx.stage() != Stage::Done {
            self.note_records(latest_record, cx);
            self.announce(cx);
        }
    }

    fn note_records(&mut self, latest_record: impl FnOnce() -> u64, cx: &Context) {
        if cx.stage() == Stage::Paused {
            self.latest_record = latest_record();
        }
    }

    fn announce(&self, cx: &mut Context) {
        for peer in cx.links.iter().map(|link| link.peer).collect::<Vec<_>>() {
            self.tell(peer, cx);
        }
    }

    /// Tells a peer that asks about a released id who its witnesses are. It may have missed that (C5).
    pub(crate) fn share(&self, to: Peer, id: TxId, cx: &mut Context) {
        let is_released =
            cx.registry.of_run(id.run()).is_none() && cx.registry.charter(id).is_some();
        if is_released && cx.stage() == Stage::Done && to != cx.me && cx.config.role != Role::Etcd {
            self.tell(to, cx);
        }
    }

    fn tell(&self, to: Peer, cx: &mut Context) {
        let Some(cutover) = cx.registry.cutover.clone() else { return };
        if cx.links.get(to).is_some_and(Link::decides) {
            let recorded = self.latest_record.max(cx.last_released_ballot());
            let latest = cx.clock.peek().max(cx.clock.wall).max(recorded);
            let message = Message::Cutover { cutover, latest };
            cx.after_sync(cx.log_position(), Effect::Send { to, message });
        }
    }

    /// Takes a peer's stage, or this node's own once that is durable.
    pub(crate) fn on_message(
        &mut self,
        from: Peer,
        theirs: Cutover,
        latest: u64,
        latest_record: impl FnOnce() -> u64,
        cx: &mut Context,
    ) {
        let report = Report { progress: theirs.progress(), latest };
        let known = self.reports.entry(from).or_insert(report);
        if report.progress > known.progress {
            *known = report;
        }
        let ours = cx.registry.cutover.clone();
        let is_behind = ours.as_ref().is_some_and(|ours| theirs.progress() < ours.progress());
        let next = match ours {
            Some(ours) if ours.progress() >= theirs.progress() => self.lead(ours, cx),
            // Released logs are upgraded with the witnesses in the cluster file, which may have changed if
            // this one has missed the cutover.
            Some(ours) if ours.stage == Stage::Open => Some(theirs),
            Some(ours) => Some(Cutover { members: ours.members, ..theirs }),
            None if is_stale(from, &theirs, cx) => None,
            // A run that has a charter is past that stage, so the message is an old one.
            None if theirs.stage != Stage::Done && cx.registry.of_run(from.into()).is_some() => {
                None
            }
            // This log was not there to log the stamp, so it is newer than every released id.
            None => {
                cx.be_born_after(theirs.stamp);
                Some(theirs)
            }
        };
        let changed = next.map(|next| cx.register(Record::Cutover(next))).is_some();
        if changed {
            self.note_records(latest_record, cx);
            self.announce(cx);
        } else if (is_behind || cx.config.role == Role::Etcd) && from != cx.me {
            // etcd speaks only when it is spoken to, and so does a node that is done.
            self.note_records(latest_record, cx);
            self.tell(from, cx);
        }
    }

    /// The next stage, if this node is the first TM and every node has logged the present one.
    fn lead(&self, ours: Cutover, cx: &Context) -> Option<Cutover> {
        if cx.config.tms.iter().min() != Some(&cx.me.name) || !self.awaited(cx).is_empty() {
            return None;
        }
        match ours.stage {
            Stage::Open => Some(Cutover { stage: Stage::Paused, ..ours }),
            Stage::Paused => {
                let latest = self.reports.values().map(|report| report.latest).max()?;
                Some(Cutover { stage: Stage::Cut, stamp: latest.saturating_add(MARGIN), ..ours })
            }
            Stage::Cut => Some(Cutover { stage: Stage::Done, ..ours }),
            Stage::Done => None,
        }
    }

    /// The nodes that are not known to have logged this node's stage, because they are out of reach or
    /// are not upgraded.
    pub(crate) fn awaited(&self, cx: &Context) -> Vec<Name> {
        let mut names = Vec::new();
        let Some(ours) = cx.registry.cutover.as_ref().filter(|ours| ours.stage != Stage::Done)
        else {
            return names;
        };
        let members = ours.members.seats().map(|seat| seat.name);
        for name in cx.config.tms.iter().copied().chain(members) {
            let report = cx.links.named(name).and_then(|link| self.reports.get(&link.peer));
            if report.is_none_or(|report| report.progress != ours.progress()) {
                add(&mut names, name);
            }
        }
        names
    }
}
