//! Clients and services: what they ask, and when.

use std::collections::BTreeMap;
use std::time::Duration;

use assent_core::{
    BranchId, Command, Input, Name, Peer, Protocol, Reply, Request, State, TxId, Work,
};

use crate::Rule;
use crate::plan::{Chance, MAX_TRANSACTION, MS, pick};
use crate::process::host_of;
use crate::world::{Event, World};

/// The longest that a node may take to answer: a relay that times out, and then its own attempt.
const ANSWER_WITHIN: u64 = 4 * MAX_TRANSACTION;

/// A transaction that a client means to run.
pub(crate) struct Job {
    protocol: Protocol,
    work: Vec<Work>,
    /// The hosts whose services enlist.
    services: Vec<usize>,
    /// The participants that services join, each with a key.
    joins: Vec<(Name, &'static str)>,
    /// The TM to use, if this is to show that new transactions commit after the faults.
    probe: Option<usize>,
}

pub(crate) enum Action {
    Begin(Job),
    /// Sends a request to this TM, or to any.
    Ask(Option<usize>, Request),
    Enlist(usize, TxId),
}

struct Asked {
    run: Peer,
    at: u64,
    /// What to do with the id, if this is a Begin.
    job: Option<Job>,
    /// The request, if this is a Join.
    join: Option<Request>,
}

#[derive(Default)]
pub(crate) struct Clients {
    asked: BTreeMap<u64, Asked>,
    tokens: u64,
    /// Every id that a client has been given.
    pub(crate) issued: Vec<TxId>,
}

impl Clients {
    pub(crate) fn forget_requests_to(&mut self, run: Peer) {
        self.asked.retain(|_, asked| asked.run != run);
    }

    pub(crate) fn unanswered(&self) -> Option<String> {
        let (token, asked) = self.asked.first_key_value()?;
        Some(format!("{} never answered request {token}", asked.run.name))
    }
}

fn work(names: Vec<Name>) -> Vec<Work> {
    let work = |(n, participant): (u32, Name)| Work {
        participant,
        command: Command::new(n.to_string(), Vec::new()),
    };
    (0..).zip(names).map(work).collect()
}

impl World {
    /// Schedules the transactions, in bursts so that many run at once.
    pub(crate) fn plan_clients(&mut self) {
        let mut burst = 0;
        for _ in 0..self.plan.transactions {
            if self.rng.u8(..3) == 0 {
                burst = self.rng.u64(..self.plan.heal_at);
            }
            let (at, job) = (burst + self.rng.u64(..10 * MS), self.job());
            self.after(at, Event::Client(Action::Begin(job)));
        }
    }

    fn job(&mut self) -> Job {
        let (plan, rng) = (&self.plan, &mut self.rng);
        let addressed = &plan.files[rng.usize(..plan.files.len())].addressed;
        let three_phase = plan.three_phase.hits(rng) && !addressed.is_empty();
        let mut names = if three_phase { addressed } else { &plan.participants }.clone();
        rng.shuffle(&mut names);
        let mut services = Vec::new();
        if rng.u8(..4) == 0 {
            let hosts: Vec<usize> =
                (0..plan.names.len()).filter(|n| names.contains(&plan.names[*n])).collect();
            services.extend((0..rng.u8(1..=3)).map(|_| pick(rng, &hosts)));
        }
        let joins = self.plan_joins(&names);
        let rng = &mut self.rng;
        let least = usize::from(services.is_empty() && joins.is_empty());
        names.truncate(rng.usize(least..=names.len()));
        let protocol = if three_phase { Protocol::ThreePhase } else { Protocol::TwoPhase };
        names.extend(names.first().copied().filter(|_| rng.bool()));
        Job { protocol, work: work(names), services, joins, probe: None }
    }

    /// A transaction at `tm` with every participant that can take part.
    pub(crate) fn probe_job(&self, tm: usize, protocol: Protocol) -> Job {
        let names = match protocol {
            Protocol::ThreePhase => &self.plan.files[self.file].addressed,
            _ => &self.plan.participants,
        };
        let (services, joins) = Default::default();
        Job { protocol, work: work(names.clone()), services, joins, probe: Some(tm) }
    }

    pub(crate) fn act(&mut self, action: Action) {
        let tms: Vec<usize> = (0..self.plan.tms).filter(|tm| self.hosts[*tm].in_service).collect();
        let any = self.rng.choice(tms).unwrap_or(0);
        self.clients.tokens += 1;
        let token = self.clients.tokens;
        let (host, input, job) = match action {
            Action::Begin(job) => {
                let participants = job.work.iter().map(|work| work.participant).collect();
                let request =
                    Request::Begin { protocol: job.protocol, timeout: None, participants };
                (job.probe.unwrap_or(any), Input::Request { token, request }, Some(job))
            }
            Action::Ask(tm, request) => {
                (tm.unwrap_or(any), Input::Request { token, request }, None)
            }
            Action::Enlist(host, id) => (host, Input::Enlist { token, id }, None),
        };
        if let Some(run) = self.hosts[host].run() {
            let join = match &input {
                Input::Request { request: join @ Request::Join { .. }, .. } => Some(join.clone()),
                _ => None,
            };
            self.clients.asked.insert(token, Asked { run, at: self.now, job, join });
            self.after(0, Event::Input(run, input));
        }
    }

    fn answered(&mut self, token: u64) -> Option<Asked> {
        let Some(asked) = self.clients.asked.remove(&token) else {
            self.oracle.fail(Rule::Answers, format!("request {token} was answered twice"));
            return None;
        };
        let awake_since = asked.at.max(self.hosts[host_of(asked.run)].frozen_until);
        if self.now > awake_since + ANSWER_WITHIN {
            self.oracle.fail(Rule::Answers, format!("request {token} was answered too late"));
        }
        Some(asked)
    }

    pub(crate) fn on_reply(&mut self, token: u64, reply: Reply) {
        let Some(asked) = self.answered(token) else { return };
        match (reply, asked.job) {
            (Reply::Begun(id), Some(job)) => self.follow_up(host_of(asked.run), id, job),
            (Reply::Joined(joined), None) => self.on_joined(asked.join, &joined),
            (Reply::Status(status), None) => {
                self.counts.note(match status.state {
                    State::Committed => "answers: committed",
                    State::Aborted => "answers: aborted",
                    State::Pending => "answers: pending",
                    State::Expired => "answers: expired",
                    _ => "answers: unknown",
                });
                self.oracle.on_status(&status);
            }
            (Reply::Refused(_), _) => self.counts.note("answers: refused"),
            (reply, _) => self.oracle.fail(Rule::Answers, format!("{reply:?} fits no request")),
        }
    }

    /// Schedules all that is ever asked about a new id. Nothing waits for an earlier answer.
    fn follow_up(&mut self, tm: usize, id: TxId, job: Job) {
        self.oracle.on_begun(id, job.work.clone());
        self.clients.issued.push(id);
        let mut working = 0;
        for host in job.services {
            self.after(0, Event::Client(Action::Enlist(host, id)));
            working = self.rng.u64(4 * MS..20 * MS);
        }
        for join in job.joins {
            self.join(tm, id, join);
            // Some transactions stay open for so long that a scan finds their branches.
            let most = pick(&mut self.rng, &[20 * MS, 20 * MS, MAX_TRANSACTION]);
            working = self.rng.u64(4 * MS..most);
        }
        let commit = Request::Commit { id, work: job.work, timeout: None };
        if let Some(tm) = job.probe {
            self.probes.ids.entry((tm, job.protocol)).or_default().push(id);
            return self.after(0, Event::Client(Action::Ask(Some(tm), commit)));
        }
        let first = match self.rng.u8(..40) {
            0 => None, // The client has gone.
            1 => Some(Request::abort(id)),
            _ => Some(commit.clone()),
        };
        if let Some(request) = first {
            let delay = working + self.latency(Chance(20));
            self.after(delay, Event::Client(Action::Ask(Some(tm), request)));
        }
        for _ in 0..self.rng.u8(..4) {
            let request = match self.rng.u8(..8) {
                0 => Request::abort(id),
                1 | 2 => commit.clone(),
                _ => Request::Status {
                    id,
                    wait: Duration::from_millis(pick(&mut self.rng, &[0, 90])),
                },
            };
            let delay = working + self.outage();
            self.after(delay, Event::Client(Action::Ask(None, request)));
        }
    }

    pub(crate) fn on_enlisted(
        &mut self,
        run: Peer,
        token: u64,
        result: Result<(BranchId, Duration), String>,
    ) {
        let (Some(_), Ok((branch, _))) = (self.answered(token), result) else { return };
        self.counts.note("enlisted branches");
        self.begin_work(run, branch);
        let failure = (self.rng.u8(..20) == 0)
            .then(|| (assent_core::CauseKind::Rejected, "the service failed".to_string()));
        if failure.is_some() {
            self.oracle.on_abort(branch.tx, "a service failed");
        }
        let delay = self.latency(self.plan.rates.slow_call);
        self.after(delay, Event::Input(run, Input::Release { branch, failure }));
    }
}
