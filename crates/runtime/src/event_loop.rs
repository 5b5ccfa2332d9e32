//! The node's task: it owns the core, feeds it inputs and carries out its effects.

use std::collections::HashMap;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use assent_cluster::Cluster;
use assent_cluster::text::printable;
use assent_core::{Answer, Call, Effect, Input, Node, Now, Peer, Point};
use assent_proto::v1;
use futures_util::future::join_all;
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, MissedTickBehavior, timeout};

use crate::crash::Crash;
use crate::history::History;
use crate::host::Host;
use crate::shared::{Mail, Outlet, Replier, Stage};
use crate::storage::{Durable, Stored, WitnessLog};
use crate::telemetry::Observer;
use crate::{Error, wall_clock};

/// How often the core looks at its timers.
const TICK: Duration = Duration::from_millis(10);

/// How long a crash point waits for what was sent before it to arrive.
const CRASH_WAIT: Duration = Duration::from_secs(5);

pub(crate) struct EventLoop {
    pub(crate) cluster: Cluster,
    pub(crate) node: Node,
    pub(crate) log: Option<WitnessLog>,
    pub(crate) host: Option<Box<dyn Host>>,
    pub(crate) history: Option<History>,
    pub(crate) crash: Option<Arc<Crash>>,
    pub(crate) stage: watch::Sender<Stage>,
    pub(crate) observer: Observer,
    pub(crate) state: State,
}

/// What the driver keeps between turns.
#[derive(Default)]
pub(crate) struct State {
    outlets: Vec<(Peer, Outlet)>,
    repliers: HashMap<u64, Replier>,
    last_token: u64,
    effects: Vec<Effect>,
    replies: Vec<(Replier, v1::Reply)>,
    scanned: bool,
    scan_error: Option<String>,
}

async fn next_durable(durable: &mut Option<Durable>) -> Result<u64, Error> {
    let Some(durable) = durable else { return std::future::pending().await };
    durable.changed().await.map_err(|_| Error("the log's thread has ended".into()))?;
    durable.borrow_and_update().clone()
}

impl EventLoop {
    /// Runs the node until it has stopped or failed.
    pub(crate) async fn run(mut self, mail: mpsc::Receiver<Mail>) -> Result<(), Error> {
        let served = self.serve(mail).await;
        if served.is_ok() {
            self.await_delivery(self.cluster.settings().timeouts.suspect).await;
        }
        self.state = State::default();
        self.stage.send_replace(Stage::Stopped);
        let resource = match self.host.take() {
            Some(host) => host.close().await,
            None => Ok(()),
        };
        let log = self.log.take().map_or(Ok(()), |log| log.journal.close());
        let history = self.history.as_mut().map_or(Ok(()), |history| {
            history.fault(if served.is_ok() { "stopped" } else { "crashed" }, "");
            history.flush()
        });
        if let Some(tracer) = &self.observer.tracer {
            tracer.flush().await;
        }
        served.and(resource).and(log).and(history)
    }

    async fn serve(&mut self, mut mail: mpsc::Receiver<Mail>) -> Result<(), Error> {
        let settings = self.cluster.settings().clone();
        let started = Instant::now();
        let mut durable = self.log.as_ref().map(|log| log.journal.durable());
        let mut ticks = tokio::time::interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut stop_by = None;
        let (mut letters, mut inputs) = (Vec::new(), Vec::new());
        loop {
            // A stalled disk pushes back on peers and clients, and does not fill the memory.
            let backlog = self.log.as_ref().map_or(0, |log| log.journal.backlog_bytes());
            let host = &mut self.host;
            let answers = poll_fn(|cx| {
                while let Some(Poll::Ready(input)) = host.as_mut().map(|host| host.poll(cx)) {
                    inputs.push(input?);
                }
                if inputs.is_empty() { Poll::Pending } else { Poll::Ready(Ok::<_, Error>(None)) }
            });
            let input = tokio::select! {
                _ = mail.recv_many(&mut letters, 64), if backlog < settings.limits.queue_bytes => None,
                answers = answers => answers?,
                position = next_durable(&mut durable) => Some(Input::Durable(position?)),
                _ = ticks.tick() => Some(Input::Tick),
            };
            let now = Now { monotonic: started.elapsed(), wall: wall_clock() };
            let tick = input == Some(Input::Tick);
            for input in inputs.drain(..).chain(input) {
                self.step(now, input);
            }
            for letter in letters.drain(..) {
                self.open(now, letter);
            }
            if tick {
                self.observer.metrics.sample();
            }
            if tick && stop_by.is_none() && self.advance_stage(now) == Stage::Draining {
                stop_by = Some(now.monotonic + settings.timeouts.stop);
                self.step(now, Input::Drain);
            }
            self.carry_out(now).await?;
            self.flush(tick)?;
            if stop_by.is_some_and(|at| at <= now.monotonic || self.node.is_quiet()) {
                return Ok(());
            }
        }
    }

    fn advance_stage(&mut self, now: Now) -> Stage {
        // Peers that link only now issue no id that this log would abstain on or refuse.
        let born = self.node.witness().is_none_or(|w| w.birth().max(w.floor().time) < now.wall);
        let recovered = born && (self.host.is_none() || self.state.scanned);
        self.stage.send_if_modified(|stage| {
            let ready = recovered && *stage == Stage::Recovering;
            if ready {
                *stage = Stage::Ready;
            }
            ready
        });
        *self.stage.borrow()
    }

    fn step(&mut self, now: Now, input: Input) {
        if let Input::Answer(answer) = &input {
            self.observer.answer(answer);
        }
        if let Input::Answer(Answer::Scanned(result)) = &input {
            let error = result.as_ref().err();
            if let Some(error) = error.filter(|_| error != self.state.scan_error.as_ref()) {
                tracing::warn!("cannot scan the resource; will try again: {}", printable(error));
            }
            self.state.scan_error = error.cloned();
            self.state.scanned |= result.is_ok();
        }
        self.node.step(now, input, &mut self.state.effects);
    }

    fn open(&mut self, now: Now, mail: Mail) {
        match mail {
            Mail::Linked(link, outlet) => {
                // A run has one stream. So has a TM or a witness, whose log is locked against a
                // second run: its older stream is dead, and has yet to time out.
                let alone = link.birth.is_some();
                let stale =
                    |peer: &Peer| *peer == link.peer || (alone && peer.name == link.peer.name);
                while let Some(at) = self.state.outlets.iter().position(|(peer, _)| stale(peer)) {
                    self.unlink(now, at);
                }
                self.state.outlets.push((link.peer, outlet));
                self.step(now, Input::Linked(link));
            }
            Mail::Unlinked(peer, stream) => {
                let same =
                    |(linked, outlet): &(Peer, Outlet)| *linked == peer && outlet.stream == stream;
                if let Some(at) = self.state.outlets.iter().position(same) {
                    self.unlink(now, at);
                }
            }
            Mail::Messages(from, messages) => {
                for message in messages {
                    self.step(now, Input::Message { from, message });
                }
            }
            Mail::Requests(requests) => {
                for (request, replier) in requests {
                    self.state.last_token += 1;
                    let token = self.state.last_token;
                    self.state.repliers.insert(token, replier);
                    self.step(now, Input::Request { token, request });
                }
            }
            Mail::Inspect(inspect) => inspect(&self.node),
            Mail::Operator(Input::Resume) if *self.stage.borrow() >= Stage::Draining => {}
            Mail::Operator(input) => self.step(now, input),
        }
    }

    fn unlink(&mut self, now: Now, at: usize) {
        let (peer, _) = self.state.outlets.remove(at);
        self.step(now, Input::Unlinked(peer));
    }

    async fn carry_out(&mut self, now: Now) -> Result<(), Error> {
        let mut effects = std::mem::take(&mut self.state.effects);
        let (mut appended, mut sync) = (false, false);
        for effect in effects.drain(..) {
            let state = &mut self.state;
            match effect {
                Effect::Send { to, message } => {
                    if let Some((_, outlet)) = state.outlets.iter_mut().find(|(p, _)| *p == to) {
                        outlet.push(message);
                    }
                }
                Effect::Append { record, urgent } => {
                    let log = self.log.as_ref().expect("only a node with a log appends");
                    log.journal.append(&Stored::Witness(record));
                    (appended, sync) = (true, sync || urgent);
                }
                Effect::Reply { token, reply } => {
                    self.observer.reply(&reply);
                    if let Some(replier) = state.repliers.remove(&token) {
                        let reply = assent_proto::encode_reply(replier.token, reply);
                        state.replies.push((replier, reply));
                    }
                }
                Effect::Call(call) => {
                    // The history must not lag behind what a kill would leave in the resource.
                    if matches!(call, Call::Abort(_) | Call::Forget(_)) {
                        self.history.as_mut().map_or(Ok(()), History::flush)?;
                    }
                    self.observer.call(&call);
                    self.host.as_mut().expect("only a participant calls").call(call);
                }
                Effect::Enlisted { token, result } => {
                    self.host.as_mut().expect("only a participant enlists").enlisted(token, result);
                }
                Effect::Event(id, event) => {
                    self.observer.event(id, &event, now.monotonic);
                    if let Some(history) = &mut self.history {
                        history.event(id, &event);
                    }
                }
                Effect::Reached(point) => {
                    if let Some(crash) = self.crash.clone().filter(|crash| crash.is_due(point)) {
                        self.complete(point).await?;
                        crash.exit();
                    }
                }
            }
        }
        self.state.effects = effects;
        if let (Some(log), Some(witness), true) = (&self.log, self.node.witness(), appended) {
            if sync {
                log.journal.sync_soon();
            }
            log.compact_if_due(witness);
        }
        Ok(())
    }

    /// Lets out what this turn has produced: the history first, since the rest follows from it.
    fn flush(&mut self, all: bool) -> Result<(), Error> {
        self.history.as_mut().map_or(Ok(()), History::flush)?;
        for (_, outlet) in &mut self.state.outlets {
            outlet.flush(all);
        }
        for (replier, reply) in self.state.replies.drain(..) {
            replier.send(reply);
        }
        Ok(())
    }

    /// Makes what the name of `point` says really so, before the process ends there.
    async fn complete(&mut self, point: Point) -> Result<(), Error> {
        self.flush(true)?;
        if let (Point::ParticipantAfterCommit, Some(host)) = (point, &self.host) {
            let _ = timeout(CRASH_WAIT, host.sync()).await;
        }
        self.await_delivery(CRASH_WAIT).await;
        Ok(())
    }

    async fn await_delivery(&mut self, limit: Duration) {
        let deliveries = self.state.outlets.iter_mut().map(|(_, outlet)| outlet.delivered());
        let _ = timeout(limit, join_all(deliveries)).await;
    }
}
