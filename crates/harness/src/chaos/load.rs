//! Runs the clients of a chaos run, and records what each was told.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use assent_client::{CauseKind, Client, Error, Protocol, State, Transaction, TxId};
use assent_runtime::history::History;
use fastrand::Rng;
use futures_util::future::try_join_all;
use tokio::time::sleep;

use super::audit::{ACCOUNTS, BALANCE, Transfer, audit, audit_replies};
use super::gap::{Gap, Gaps};
use super::service::{self, Next, Services};
use super::summary::Transfers;
use super::{Bank, CLIENTS, Check, Expected, Leg, Options, Problem, Stage};
use crate::eventually;

/// How long a client waits after a failure, so that it does not spin.
const PAUSE: Duration = Duration::from_millis(20);

/// The deadline of a transfer that has a late statement. It is short, since the transfer holds its
/// other locks until then.
const SHORT_DEADLINE: Duration = Duration::from_millis(300);

/// How long the client that asks about earlier transfers waits between its questions.
const QUESTION_PAUSE: Duration = Duration::from_millis(50);

/// The account that many transfers on databases use, on all their participants.
const HOT_ACCOUNT: u32 = 0;

/// An amount that is more than all the accounts hold together.
const UNAFFORDABLE: i64 = 1_000_000;

/// The bulk work that some transfers carry while a link is slow.
#[derive(Clone)]
pub(super) struct Bulk {
    /// The node behind the link. It gets the work if it is one of the transfer's participants.
    pub(super) node: String,
    /// The most work that a transfer carries.
    pub(super) bytes: usize,
    /// The timeout of such a transfer.
    pub(super) timeout: Duration,
}

pub(super) struct Load<'a> {
    bank: &'a Bank,
    options: &'a Options,
    /// The client that makes the transfers. Network faults affect it.
    client: RefCell<Client>,
    /// The client that the checks use. It connects to the nodes directly.
    observer: RefCell<Client>,
    services: Services,
    history: RefCell<History>,
    transfers: RefCell<Vec<Transfer>>,
    /// The transfers whose clients have no outcome yet, by position.
    open: RefCell<VecDeque<usize>>,
    /// A problem for each committed transfer that got a wrong reply, and for each answer that
    /// contradicted an earlier one.
    wrong_answers: RefCell<Vec<Problem>>,
    committed: Cell<u64>,
    started: Instant,
    gaps: RefCell<Gaps>,
    bulk: RefCell<Option<Bulk>>,
    /// Whether a transfer with bulk work is under way.
    carrying: Cell<bool>,
    /// How many clients are in the middle of a transfer.
    busy: Cell<usize>,
    held: Cell<bool>,
    stopped: Cell<bool>,
}

impl<'a> Load<'a> {
    /// Opens the accounts.
    pub(super) async fn open(
        stage: &dyn Stage,
        bank: &'a Bank,
        options: &'a Options,
    ) -> Result<Load<'a>> {
        anyhow::ensure!(bank.len() >= 2, "a transfer needs two participants: add one");
        anyhow::ensure!(
            !options.join || bank.values().any(|accounts| accounts.in_database()),
            "only a database can be joined: add one with --resources"
        );
        let observer = Client::new(stage.cluster());
        for (name, accounts) in bank {
            // Reading waits out an earlier try that is still in doubt.
            eventually(&format!("the accounts on {name} to open"), async || {
                accounts.open(&observer, ACCOUNTS, BALANCE).await?;
                accounts.read(&observer).await
            })
            .await?;
        }
        let history = History::open(&stage.dir().join("clients.jsonl"), CLIENTS)?;
        Ok(Load {
            bank,
            options,
            client: RefCell::new(Client::new(stage.clients())),
            observer: RefCell::new(observer),
            services: Services::default(),
            history: RefCell::new(history),
            transfers: RefCell::default(),
            open: RefCell::default(),
            wrong_answers: RefCell::default(),
            busy: Cell::new(0),
            held: Cell::new(false),
            committed: Cell::new(0),
            started: Instant::now(),
            gaps: RefCell::default(),
            bulk: RefCell::default(),
            carrying: Cell::new(false),
            stopped: Cell::new(false),
        })
    }

    /// How many commits have been answered with "committed".
    pub(super) fn committed(&self) -> u64 {
        self.committed.get()
    }

    /// How long ago the accounts were opened.
    pub(super) fn elapsed(&self) -> Duration {
        self.started.elapsed()
    }

    /// Notes which faults are active from now on, and whether a majority is `healthy`.
    pub(super) fn note_faults(&self, healthy: bool, active: BTreeSet<String>) {
        self.gaps.borrow_mut().change(self.elapsed(), healthy && !self.stopped.get(), active);
    }

    pub(super) fn longest_gap(&self) -> Option<Gap> {
        self.gaps.borrow().longest()
    }

    /// Has some later transfers carry bulk work, or none.
    pub(super) fn carry(&self, bulk: Option<Bulk>) {
        self.bulk.replace(bulk);
    }

    /// How many transfers have had an answer of any kind.
    pub(super) fn tried(&self) -> usize {
        self.transfers.borrow().len()
    }

    /// A protocol under which nothing has committed since `tried` transfers had their answers. The
    /// transfers that were then under way do not count.
    pub(super) fn protocol_without_commit(&self, tried: usize) -> Option<Protocol> {
        let transfers = self.transfers.borrow();
        let commits = |protocol: &Protocol| {
            let mut later = transfers.iter().skip(tried + self.options.clients);
            later.any(|t| t.heard == State::Committed && t.id.protocol() == *protocol)
        };
        self.options.protocols.iter().copied().find(|protocol| !commits(protocol))
    }

    /// Has later calls go to the nodes that are now on the stage.
    pub(super) fn reconnect(&self, stage: &dyn Stage) {
        self.client.replace(Client::new(stage.clients()));
        self.observer.replace(Client::new(stage.cluster()));
    }

    fn client(&self) -> Client {
        self.client.borrow().clone()
    }

    fn observer(&self) -> Client {
        self.observer.borrow().clone()
    }

    /// Has each client pause after its current transfer, or go on.
    pub(super) fn hold(&self, held: bool) {
        self.held.set(held);
    }

    pub(super) fn is_held(&self) -> bool {
        self.held.get()
    }

    /// Waits out a hold, and returns whether the load goes on.
    async fn goes_on(&self) -> bool {
        while self.held.get() && !self.stopped.get() {
            sleep(PAUSE).await;
        }
        !self.stopped.get()
    }

    /// Lets each client end after its current transfer.
    pub(super) fn stop(&self) {
        self.stopped.set(true);
        self.gaps.borrow_mut().close(self.elapsed());
    }

    pub(super) async fn run(&self) -> Result<()> {
        let mut seeds = Rng::with_seed(self.options.seed);
        let clients = (0..self.options.clients).map(|_| self.pay(seeds.fork()));
        let clients = try_join_all(clients);
        tokio::try_join!(clients, self.question(seeds.fork())).map(drop)
    }

    async fn pay(&self, mut rng: Rng) -> Result<()> {
        while self.goes_on().await {
            self.busy.set(self.busy.get() + 1);
            let paid = self.transfer(&mut rng).await;
            // Ask only now and then. Otherwise a few transfers in doubt would hold up all the load.
            let asked =
                if rng.u8(..4) == 0 { self.ask_again(&self.client()).await } else { Ok(()) };
            self.busy.set(self.busy.get() - 1);
            paid.and(asked)?;
        }
        Ok(())
    }

    /// In a run with slips, keeps asking about transfers that have an outcome, most often about
    /// recent ones. A node may no longer know, but it must not say the opposite.
    async fn question(&self, mut rng: Rng) -> Result<()> {
        while !self.options.slips.is_empty() && self.goes_on().await {
            let span = 1 << rng.u32(2..13);
            let back = rng.usize(1..=span);
            if let Some(at) = self.tried().checked_sub(back) {
                let Transfer { id, heard, .. } = self.transfers.borrow()[at];
                let now = self.client().status(id).await.map_or(State::Unknown, |s| s.state);
                self.told(id, now)?;
                if let (State::Committed, State::Aborted) | (State::Aborted, State::Committed) =
                    (heard, now)
                {
                    let message = format!("the client of {id} heard {heard}, and later {now}");
                    self.wrong_answers.borrow_mut().push(Problem { check: Check::Heard, message });
                }
            }
            sleep(QUESTION_PAUSE).await;
        }
        Ok(())
    }

    /// Chooses a transfer, in which one account pays one account on each of some other
    /// participants.
    fn legs(&self, rng: &mut Rng) -> Vec<Leg> {
        let mut names: Vec<&String> = self.bank.keys().collect();
        rng.shuffle(&mut names);
        names.truncate(rng.usize(2..=names.len()));
        let leg = |name: &String| Leg {
            participant: name.clone(),
            account: rng.u32(..ACCOUNTS),
            amount: rng.i64(1..=20),
            sleep: None,
            echo: false,
            joined: false,
        };
        let mut legs: Vec<Leg> = names.into_iter().map(leg).collect();
        if self.bank.values().any(|accounts| accounts.in_database()) {
            self.strain_databases(&mut legs, rng);
        }
        for leg in legs.iter_mut().filter(|_| self.options.join) {
            leg.joined =
                self.bank[&leg.participant].in_database() && leg.sleep.is_none() && rng.u8(..4) > 0;
        }
        legs[0].amount = -legs[1..].iter().map(|leg| leg.amount).sum::<i64>();
        legs
    }

    /// Makes some transfers meet at a hot row, some overdraw, some read, and some outlast their deadline.
    fn strain_databases(&self, legs: &mut [Leg], rng: &mut Rng) {
        if rng.u8(..4) == 0 {
            legs.iter_mut().for_each(|leg| leg.account = HOT_ACCOUNT);
        }
        if rng.u8(..4) == 0 {
            legs[1].amount += UNAFFORDABLE;
        }
        // Reads are few. Rows that reach the wrong statement tend to break the connection, which
        // would then be closed before it had done any harm that the checks can see.
        legs.iter_mut().for_each(|leg| leg.echo = rng.u8(..10) == 0);
        if rng.u8(..10) == 0
            && let Some(leg) = legs.iter_mut().find(|leg| self.bank[&leg.participant].in_database())
        {
            // Most end while the participant is still cleaning up after the deadline.
            let late_ms = if rng.u8(..4) == 0 { rng.u64(250..2000) } else { rng.u64(..250) };
            leg.sleep = Some(SHORT_DEADLINE + Duration::from_millis(late_ms));
        }
    }

    /// Gives one transfer in four bulk work, while a link is slow. Only one has it at a time, so
    /// that the link is fast enough for each. Returns its participant, and what it must return.
    fn add_bulk<'l>(
        &self,
        tx: &mut Transaction,
        legs: &'l [Leg],
        rng: &mut Rng,
    ) -> Vec<(&'l str, Expected)> {
        let bulk = self.bulk.borrow().clone();
        let Some(bulk) = bulk.filter(|_| !self.carrying.get() && rng.u8(..4) == 0) else {
            return Vec::new();
        };
        let leg = legs.iter().find(|leg| leg.participant == bulk.node).unwrap_or(&legs[0]);
        let bytes = rng.usize(bulk.bytes / 2..=bulk.bytes);
        let replies = self.bank[&leg.participant].add_bulk(tx, bytes);
        if !replies.is_empty() {
            tx.set_timeout(bulk.timeout);
            self.carrying.set(true);
        }
        replies.into_iter().map(|reply| (leg.participant.as_str(), reply)).collect()
    }

    async fn transfer(&self, rng: &mut Rng) -> Result<()> {
        let protocol = *rng.choice(&self.options.protocols).context("no protocol is chosen")?;
        let legs = self.legs(rng);
        let (joined, named): (Vec<&Leg>, Vec<&Leg>) = legs.iter().partition(|leg| leg.joined);
        let options = assent_client::Options::new().protocol(protocol);
        let options = if joined.is_empty() { options } else { options.timeout(service::OPEN_FOR) };
        let Ok(mut tx) = self.client().begin_with(options).await else {
            sleep(PAUSE).await;
            return Ok(());
        };
        let mut expected = Vec::new();
        for leg in named {
            let replies = self.bank[&leg.participant].add(&mut tx, leg);
            expected.extend(replies.into_iter().map(|reply| (leg.participant.as_str(), reply)));
        }
        let sleeps = legs.iter().any(|leg| leg.sleep.is_some());
        let bulk_replies = if sleeps || !joined.is_empty() {
            Vec::new()
        } else {
            self.add_bulk(&mut tx, &legs, rng)
        };
        let bulk = !bulk_replies.is_empty();
        expected.extend(bulk_replies);
        if sleeps {
            tx.set_timeout(SHORT_DEADLINE);
        }
        let id = tx.id();
        let (next, straggler) = match joined.is_empty() {
            true => (Next::Commit, None),
            false => self.services.run(self.bank, &tx, joined, rng).await,
        };
        let (heard, timed_out) = match next {
            Next::Commit => self.commit(tx, &expected).await,
            Next::Abort => (tx.abort().await.map_or(State::Unknown, |status| status.state), false),
            Next::Nothing => {
                tx.detach();
                (State::Unknown, false)
            }
        };
        let late = sleeps && timed_out;
        if bulk {
            self.carrying.set(false);
        }
        if let Some(straggler) = straggler {
            self.services.prepare_late(straggler).await;
        }
        self.told(id, heard)?;
        let asked_later = matches!(heard, State::Unknown | State::Pending);
        if asked_later {
            self.open.borrow_mut().push_back(self.transfers.borrow().len());
        }
        self.transfers.borrow_mut().push(Transfer { id, legs, heard, asked_later, late, bulk });
        match heard {
            State::Committed => {
                self.committed.set(self.committed() + 1);
                self.gaps.borrow_mut().commit(self.elapsed());
            }
            _ => sleep(PAUSE).await,
        }
        Ok(())
    }

    /// Commits a transfer and checks its replies. Returns what its client heard, and whether it timed out.
    async fn commit(&self, tx: Transaction, expected: &[(&str, Expected)]) -> (State, bool) {
        match tx.commit().await {
            Ok(committed) => {
                self.wrong_answers.borrow_mut().extend(audit_replies(&committed, expected));
                (State::Committed, false)
            }
            Err(Error::Aborted { cause, .. }) => {
                (State::Aborted, cause.is_some_and(|cause| cause.kind == CauseKind::Timeout))
            }
            // A refusal promises that nothing was started, so the checks treat it as an abort.
            Err(Error::Invalid(_) | Error::Unavailable(_)) => (State::Aborted, false),
            Err(Error::Expired { .. }) => (State::Expired, false),
            Err(_) => (State::Unknown, false),
        }
    }

    fn told(&self, id: TxId, state: State) -> Result<()> {
        let mut history = self.history.borrow_mut();
        history.told(id, state);
        Ok(history.flush()?)
    }

    /// Asks about one transfer that has no outcome yet, if there is one.
    async fn ask_again(&self, client: &Client) -> Result<()> {
        let Some(at) = self.open.borrow_mut().pop_front() else { return Ok(()) };
        let id = self.transfers.borrow()[at].id;
        let heard = client.status(id).await.map_or(State::Unknown, |status| status.state);
        self.transfers.borrow_mut()[at].heard = heard;
        if matches!(heard, State::Unknown | State::Pending) {
            self.open.borrow_mut().push_back(at);
            sleep(PAUSE).await;
        }
        self.told(id, heard)
    }

    /// Asks the healed cluster for every missing outcome. Returns a problem for each that is still
    /// unknown after `limit`. The load must be held or stopped.
    pub(super) async fn resolve(&self, limit: Duration) -> Result<Vec<Problem>> {
        // Each call of a client ends by its own deadline.
        while self.busy.get() > 0 {
            sleep(PAUSE).await;
        }
        let deadline = Instant::now() + limit;
        while !self.open.borrow().is_empty() && Instant::now() < deadline {
            self.ask_again(&self.observer()).await?;
        }
        let problem = |at: &usize| {
            let Transfer { id, heard, .. } = self.transfers.borrow()[*at];
            Problem { check: Check::Finished, message: format!("transfer {id} is still {heard}") }
        };
        Ok(self.open.borrow().iter().map(problem).collect())
    }

    /// The wrong replies and the contradictions that the clients got.
    pub(super) fn wrong_answers(&self) -> Vec<Problem> {
        self.wrong_answers.take()
    }

    /// Reads every participant's data, and checks it against the transfers.
    pub(super) async fn audit(&self) -> Vec<Problem> {
        let mut books = BTreeMap::new();
        let deadline = Instant::now() + self.options.patience;
        for (name, accounts) in self.bank {
            while !books.contains_key(name) {
                match accounts.read(&self.observer()).await {
                    Ok(read) => drop(books.insert(name.clone(), read)),
                    Err(_) if Instant::now() < deadline => sleep(PAUSE).await,
                    Err(error) => {
                        let message = format!("the stores are not checked: {name}: {error:#}");
                        return vec![Problem { check: Check::Finished, message }];
                    }
                }
            }
        }
        audit(&self.transfers.borrow(), &books)
    }

    pub(super) fn transfers(&self) -> Transfers {
        let joined = self.options.join.then(|| self.services.counts());
        let mut counts = Transfers { joined, ..Transfers::default() };
        for transfer in self.transfers.borrow().iter() {
            *match transfer.heard {
                State::Committed => &mut counts.committed,
                State::Aborted => &mut counts.aborted,
                State::Expired => &mut counts.expired,
                _ => &mut counts.unknown,
            } += 1;
            counts.asked_later += u64::from(transfer.asked_later);
            counts.late += u64::from(transfer.late);
            counts.bulk += u64::from(transfer.bulk);
            counts.bulk_committed += u64::from(transfer.bulk && transfer.heard == State::Committed);
            if let Some(joined) = &mut counts.joined
                && transfer.legs.iter().any(|leg| leg.joined)
            {
                joined.transfers += 1;
                joined.committed += u64::from(transfer.heard == State::Committed);
            }
        }
        counts
    }
}
