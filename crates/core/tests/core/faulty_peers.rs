//! Input from a peer is refused, never asserted: no sequence of messages may crash a node or break its
//! invariants, even one that no correct node would send.

use std::sync::Arc;
use std::time::Duration;

use assent_core::*;
use fastrand::Rng;

const NAMES: [&str; 5] = ["tm1", "tm2", "a", "b", "stranger"];
const START: u64 = 1_000_000_000;

fn link(index: usize) -> Link {
    let role = [Role::Coordinator, Role::Backup].get(index).copied().unwrap_or(Role::Participant);
    let peer = Peer { name: NAMES[index].parse().unwrap(), incarnation: 7 };
    let log = (index < 4).then_some(index as u64);
    Link { peer, role, store: index as u64, log, birth: log.map(|_| 0), released: false }
}

/// One real node, and peers that say anything. They reuse the ids, ballots and tokens that the node has
/// used, so that their messages get past its first checks.
struct Fuzzer {
    rng: Rng,
    node: Node,
    now: Now,
    ids: Vec<TxId>,
    ballots: Vec<Stamp>,
    calls: Vec<Call>,
    appended: u64,
    decisions: usize,
}

impl Fuzzer {
    fn new(seed: u64) -> Fuzzer {
        let mut rng = Rng::with_seed(seed);
        let me = link(rng.usize(..3));
        let names = |range: std::ops::Range<usize>| range.map(|i| link(i).peer.name).collect();
        let config = Config {
            name: me.peer.name,
            role: me.role,
            store: me.store,
            templates: rng.bool().then(Arc::default),
            tms: names(0..2),
            addresses: Vec::new(),
            witnesses: names(0..3),
            participant_witnesses: names(2..4),
            participants: names(2..4),
            trusts_any_roster: rng.bool(),
            timeouts: Timeouts { retention: Duration::from_secs(90), ..Timeouts::default() },
            limits: Limits {
                open: 3,
                in_flight: 2,
                unsettled: 6,
                inquiries: 4,
                ..Limits::default()
            },
        };
        let mut log = Replayed::default();
        log.apply(Record::Born(0));
        log.apply(Record::Identified(me.store));
        let charter =
            Arc::new(config.charter(|name| {
                NAMES.iter().position(|n| *n == name.as_str()).map(|at| at as u64)
            }));
        if rng.u8(..4) == 0 {
            log.apply(Record::Cutover(Cutover::open(&config)));
        } else {
            let runs =
                (0..NAMES.len()).map(|index| link(index).peer).filter(|peer| *peer != me.peer);
            log.apply(Record::Chartered { charter, runs: runs.map(Run::from).collect() });
        }
        let node = Node::new(Arc::new(config), 7, Some(log));
        let now = Now { monotonic: Duration::ZERO, wall: START };
        let (ids, ballots, calls) = Default::default();
        let mut fuzzer = Fuzzer { rng, node, now, ids, ballots, calls, appended: 0, decisions: 0 };
        fuzzer.link_all();
        fuzzer
    }

    fn step(&mut self, input: Input) {
        let mut effects = Vec::new();
        self.node.step(self.now, input, &mut effects);
        self.node.check_invariants();
        let run_ends = effects.iter().any(|effect| matches!(effect, Effect::EndRun(_)));
        for effect in effects {
            match effect {
                Effect::Reply { reply: Reply::Begun(id), .. } => self.ids.push(id),
                Effect::Send { message: Message::Claim { ballot, .. }, .. } => {
                    self.ballots.push(ballot);
                }
                Effect::Append { .. } => self.appended += 1,
                Effect::Call(call) => self.calls.push(call),
                Effect::Event(_, Event::Decided { .. }) => self.decisions += 1,
                _ => {}
            }
        }
        if run_ends {
            self.step(Input::NewRun { incarnation: self.node.own_link().peer.incarnation + 1 });
            self.link_all();
        }
    }

    fn link_all(&mut self) {
        (0..NAMES.len()).for_each(|index| self.step(Input::Linked(link(index))));
    }

    fn run(&mut self) -> Run {
        if self.rng.bool() { self.node.own_link().peer.into() } else { self.id().run() }
    }

    fn charter(&mut self) -> Arc<Charter> {
        let seat = |f: &mut Self| {
            let link = f.link();
            Seat {
                name: link.peer.name,
                address: String::new(),
                log: link.log.filter(|_| f.rng.u8(..4) > 0),
            }
        };
        Arc::new(Charter { two_phase: self.some(seat), participants: self.some(seat) })
    }

    fn sighting(&mut self) -> Sighting {
        use Standing::*;
        Sighting {
            standing: self.rng.choice([Abstains, Recorded, Blank, Blank, Old, Full]).unwrap(),
            branches: self.some(|f| f.rng.u32(..3)),
            committed: self.rng.u8(..4) == 0,
            roster: self.maybe(Self::roster),
        }
    }

    fn link(&mut self) -> Link {
        link(self.rng.usize(..NAMES.len()))
    }

    fn maybe<T>(&mut self, make: impl FnOnce(&mut Self) -> T) -> Option<T> {
        self.rng.bool().then(|| make(self))
    }

    fn some<T>(&mut self, make: impl Fn(&mut Self) -> T) -> Vec<T> {
        (0..self.rng.usize(..4)).map(|_| make(self)).collect()
    }

    fn stamp(&mut self) -> Stamp {
        let wall = self.now.wall;
        let time =
            self.rng.choice([0, START, wall, wall, wall + 500_000, Stamp::MAX_TIME]).unwrap();
        Stamp { time, node: self.link().peer.name.number(), incarnation: 7 }
    }

    fn protocol(&mut self) -> Protocol {
        if self.rng.bool() { Protocol::TwoPhase } else { Protocol::ThreePhase }
    }

    fn id(&mut self) -> TxId {
        if self.ids.is_empty() || self.rng.u8(..40) == 0 {
            let id = TxId::new(self.stamp(), self.protocol());
            self.ids.push(id);
        }
        *self.rng.choice(&self.ids[self.ids.len().saturating_sub(2)..]).unwrap()
    }

    fn duration(&mut self) -> Duration {
        Duration::from_millis(self.rng.choice([0, 5_000, 5_000, u64::MAX]).unwrap())
    }

    fn member(&mut self) -> Member {
        let link = self.link();
        Member { participant: link.peer.name, store: link.store }
    }

    fn roster(&mut self) -> Arc<Roster> {
        let branches = self.some(Self::member);
        Arc::new(Roster { branches, witnesses: self.some(|f| f.link().peer.name) })
    }

    fn decision(&mut self) -> Decision {
        let branch =
            |f: &mut Self| PreparedBranch { member: f.member(), receipt: f.maybe(|_| vec![]) };
        let commit = Decision::Commit(self.some(branch).into());
        self.rng.choice([commit, Decision::Abort, Decision::Expired]).unwrap()
    }

    fn vote(&mut self) -> Vote {
        match self.rng.u8(..6) {
            0 => Vote::No(CauseKind::Rejected, String::new()),
            1 => Vote::Unsure(String::new()),
            _ => Vote::Yes {
                receipt: self.maybe(|_| vec![]),
                outputs: self.some(|_| Output::default()),
            },
        }
    }

    fn request(&mut self) -> Request {
        let id = self.id();
        let timeout = self.maybe(Self::duration);
        let command = || Command::new("", vec![]);
        let work = self.some(|f| Work { participant: f.link().peer.name, command: command() });
        match self.rng.u8(..9) {
            0 => Request::Begin { protocol: self.protocol(), timeout, participants: vec![] },
            1 => Request::abort(id),
            4 | 5 => {
                let key = self.rng.choice(["", "k"]).unwrap().into();
                Request::Join { id, participant: self.link().peer.name, key }
            }
            2 => Request::Status { id, wait: self.duration() },
            3 => Request::Clear { id },
            _ => Request::Commit { id, work, timeout },
        }
    }

    fn message(&mut self) -> Message {
        let id = self.id();
        let ballots =
            [id.stamp(), self.stamp(), self.ballots.last().copied().unwrap_or(id.stamp())];
        let ballot = self.rng.choice(ballots).unwrap();
        let branch = BranchId::new(id, self.rng.choice([0, 0, 1, 2, u32::MAX]).unwrap());
        let token = self.rng.u64(..2);
        let roster = self.maybe(Self::roster);
        let reason = String::new();
        match self.rng.u8(..37) {
            0 => Message::Enlist { id, token },
            1 => Message::Enlisted { id, token, result: Ok((branch.number, self.duration())) },
            2 => Message::Doom { id, kind: CauseKind::Rejected, reason },
            3 | 4 => Message::Prepare(Prepare {
                branch,
                incarnation: 7,
                roster: self.roster(),
                age: ballot,
                timeout: self.duration(),
                commands: self.some(|_| Command::new("", vec![])),
                joined: self.rng.bool(),
            }),
            5 => Message::Canvass { branch, roster: self.roster() },
            6..=9 => Message::Vote { branch, vote: self.vote() },
            10 => Message::Claim { id, ballot, roster },
            11..=13 => {
                let accepted = self.maybe(|f| (f.stamp(), f.decision()));
                Message::Promised {
                    id,
                    ballot,
                    promise: Promise { accepted, old: self.rng.bool(), roster },
                }
            }
            14 => Message::Propose { id, ballot, decision: self.decision(), roster },
            15..=18 => Message::Accepted { id, ballot },
            19 => Message::Refused { id, ballot, promised: self.stamp() },
            20 => Message::Abstained { id, ballot, birth: self.stamp().time },
            21 => {
                let receipt = self.maybe(|_| vec![]);
                Message::Finish { branch, outcome: self.decision().outcome(), receipt }
            }
            22 => Message::Finished {
                branch,
                ack: self.rng.choice([Ack::Applied, Ack::Done]).unwrap(),
            },
            23 if self.rng.u8(..4) == 0 => {
                Message::Settled { id, outcome: self.decision().outcome(), ballot }
            }
            24 => Message::Report { id, branch: self.maybe(|_| branch.number), roster },
            25 => Message::Damaged { id, reason },
            26 => Message::Relay { token, request: self.request() },
            27 => Message::Charter { charter: self.charter(), runs: self.some(Self::run) },
            28 | 29 => Message::Chartered { run: self.run() },
            30 => Message::Inquire { id },
            31..=33 => Message::Sighted { id, sighting: self.sighting() },
            34 if self.rng.u8(..4) == 0 => Message::Kept { id, outcome: self.decision().outcome() },
            35 if self.rng.u8(..20) == 0 => {
                let stage =
                    self.rng.choice([Stage::Open, Stage::Paused, Stage::Cut, Stage::Done]).unwrap();
                let mut time = || self.rng.choice([0, START, u64::MAX]).unwrap();
                let (stamp, latest) = (time(), time());
                Message::Cutover {
                    cutover: Cutover { members: self.charter(), stage, stamp },
                    latest,
                }
            }
            _ => Message::Clear { id },
        }
    }

    /// The resource is the user's code, so its answers need not make sense either.
    fn answer(&mut self) -> Option<Answer> {
        let at = self.rng.choice(0..self.calls.len())?;
        let endings = [Ending::Done, Ending::Applied, Ending::Gone, Ending::Damaged(String::new())];
        let ending = self.rng.choice(endings).filter(|_| self.rng.u8(..4) > 0).ok_or(String::new());
        Some(match self.calls.remove(at) {
            Call::Run { branch, .. } | Call::Prepare(branch) | Call::LookUp { branch, .. } => {
                Answer::Voted(branch, self.vote())
            }
            Call::Commit { branch, .. } | Call::Confirm { branch, .. } | Call::Abort(branch) => {
                Answer::Ended(branch, ending)
            }
            Call::Sync => Answer::Synced(ending.map(drop)),
            Call::Scan => Answer::Scanned(Ok(
                self.some(|f| Found::Prepared(BranchId::new(f.id(), 0), vec![]))
            )),
            Call::Discard(_) | Call::Forget(_) => return None,
        })
    }

    /// What an operator or a clock may do to a node.
    fn slip(&mut self) -> Input {
        match self.rng.u8(..8) {
            0 => Input::NewLog(self.rng.u64(..)),
            1 => Input::Linked(Link { log: self.maybe(|f| f.rng.u64(..)), ..self.link() }),
            2 | 3 => Input::Linked(Link { released: true, ..self.link() }),
            4 | 5 => Input::Resolve { id: self.id(), outcome: self.decision().outcome() },
            _ => {
                self.now.wall =
                    self.rng.choice([0, START, 2 * START, Stamp::MAX_TIME / 2]).unwrap();
                Input::Tick
            }
        }
    }

    fn input(&mut self) -> Input {
        match self.rng.u8(..40) {
            0 => Input::Unlinked(self.link().peer),
            1..=3 => Input::Linked(self.link()),
            4..=7 => Input::Durable(self.appended),
            8..=10 => Input::Request { token: self.rng.u64(..), request: self.request() },
            18 => Input::DeferTo(self.maybe(|f| f.link().peer.name)),
            19 => Input::Joinable(self.link().peer, Arc::default()),
            11 => Input::Enlist { token: self.rng.u64(..2), id: self.id() },
            12 => Input::Release { branch: BranchId::new(self.id(), 0), failure: None },
            13..=15 => self.answer().map_or(Input::Tick, Input::Answer),
            16 => {
                let pause = self.rng.choice([1, 10, 600, 600, 4_000, 50_000]).unwrap();
                self.now.monotonic += Duration::from_millis(pause);
                self.now.wall += 1000 * pause;
                Input::Tick
            }
            17 if self.rng.u8(..10) == 0 => self.slip(),
            _ => Input::Message { from: self.link().peer, message: self.message() },
        }
    }
}

#[test]
fn no_input_crashes_a_node_or_breaks_its_invariants() {
    let seeds = std::env::var("SEEDS").map_or(500, |seeds| seeds.parse().unwrap());
    let mut decisions = 0;
    for seed in 0..seeds {
        let mut fuzzer = Fuzzer::new(seed);
        for _ in 0..1000 {
            let input = fuzzer.input();
            fuzzer.step(input);
        }
        decisions += fuzzer.decisions;
    }
    assert!(decisions as u64 > seeds, "the inputs hardly ever led to a decision: {decisions}");
}

#[test]
fn one_participant_s_reports_leave_room_for_new_work_and_for_other_participants() {
    let is_new_tm =
        |fuzzer: &Fuzzer| fuzzer.node.own_link().role.is_tm() && fuzzer.node.cutover().is_none();
    let Fuzzer { mut node, now, .. } = (0..).map(Fuzzer::new).find(is_new_tm).unwrap();
    let mut flood = |from: usize, message: fn(TxId) -> Message| {
        for n in 0..100 {
            let stamp = Stamp { time: 1000 * from as u64 + n, node: 1, incarnation: 1 };
            let message = message(TxId::new(stamp, Protocol::TwoPhase));
            node.step(now, Input::Message { from: link(from).peer, message }, &mut Vec::new());
            node.check_invariants();
        }
        (node.tables().rounds, node.tables().damaged)
    };
    let branchless = |id| Message::Report { id, branch: None, roster: None };
    let report = |id| Message::Report { id, branch: Some(0), roster: None };
    let damaged = |id| Message::Damaged { id, reason: String::new() };
    // `limits.unsettled` is 6.
    assert_eq!(
        [branchless, report, damaged].map(|message| flood(4, message)),
        [(3, 0), (3, 0), (3, 3)]
    );
    assert_eq!([report, damaged].map(|message| flood(3, message)), [(5, 3), (5, 5)]);
}
