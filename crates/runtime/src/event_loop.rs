//! The event loop: the one task that owns the protocol core.
//!
//! Each turn waits for something to happen: mail from another task, an answer from the resource, a
//! finished sync of the log, or a tick. It feeds that to the core, and carries out the effects that
//! the core returns. Messages and replies are collected during the turn and sent at its end, so
//! that many of them share one write.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, Instant};

use assent_cluster::Cluster;
use assent_cluster::text::printable;
use assent_core::{Answer, Call, Effect, Input, Link, Node, Now, Peer, Point};
use assent_proto::v1;
use foldhash::HashMap;
use futures_util::future::join_all;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::{MissedTickBehavior, timeout};

use crate::crash::Crash;
use crate::health::{Health, Trouble};
use crate::history::Recorder;
use crate::host::Host;
use crate::shared::{Flush, Handshake, Mail, Me, Outlet, Replier, Stage};
use crate::storage::{Durable, close_within};
use crate::telemetry::Observer;
use crate::witness_log::WitnessLog;
use crate::{Error, random, wall_clock};

/// How often the core looks at its timers.
const TICK: Duration = Duration::from_millis(10);

/// How many effects may collect before they are carried out. A busy turn has thousands, which together would
/// not stay in the processor's cache.
const EFFECTS: usize = 64;

/// How long a crash point waits for the resource to sync, and for earlier messages to arrive.
const CRASH_WAIT: Duration = Duration::from_secs(5);

/// The core, and everything that its effects act on.
pub(crate) struct EventLoop {
    pub(crate) cluster: Cluster,
    pub(crate) me: Me,
    /// What the node's Hello says.
    pub(crate) own_link: watch::Sender<Link>,
    pub(crate) node: Node,
    /// The node's log, if it is a witness.
    pub(crate) log: Option<WitnessLog>,
    /// The node's resource, if it is a participant.
    pub(crate) host: Option<Box<dyn Host>>,
    pub(crate) history: Option<Recorder>,
    pub(crate) crash: Option<Arc<Crash>>,
    pub(crate) stage: watch::Sender<Stage>,
    pub(crate) health: Health,
    pub(crate) observer: Observer,
    pub(crate) state: State,
}

/// What the event loop keeps between turns.
#[derive(Default)]
pub(crate) struct State {
    /// The sending end of each open link.
    outlets: Vec<(Peer, Outlet)>,
    /// Where to send the reply to each unanswered request, by the token that the core was given.
    repliers: HashMap<u64, Replier>,
    last_token: u64,
    /// The effects that the core has returned, and that are not yet carried out.
    effects: Vec<Effect>,
    /// Whether this turn has appended an urgent record.
    needs_sync: bool,
    /// The replies to send at the end of this turn, unless they can all wait.
    replies: Vec<(Replier, v1::Reply)>,
    /// How many of the records that this process has appended are durable.
    durable: u64,
    /// The tasks that wait until that many are.
    syncs: Vec<(u64, oneshot::Sender<()>)>,
    /// Why the core has asked for a new run, until it has one.
    run_ended: Option<String>,
    /// Whether a scan of the resource has succeeded since the node started.
    scanned: bool,
    /// Why the last scan failed. It is kept so that a repeated error is logged only once.
    scan_error: Option<String>,
}

/// Waits for the log's next sync, and returns how many records are durable. On a node without a log
/// it waits for ever.
async fn next_durable(durable: &mut Option<Durable>) -> Result<u64, Error> {
    let Some(durable) = durable else { return std::future::pending().await };
    durable
        .changed()
        .await
        .map_err(|_| Error("the log's thread has ended unexpectedly: restart the node".into()))?;
    durable.borrow_and_update().clone()
}

impl EventLoop {
    /// Runs the node until it has stopped or failed.
    pub(crate) async fn run(mut self, mail: mpsc::Receiver<Mail>) -> Result<(), Error> {
        let served = self.serve(mail).await;
        // After a clean stop, give the last messages time to reach the peers.
        if served.is_ok() {
            self.await_delivery(self.cluster.settings().timeouts.suspect).await;
        }
        // The stage changes first, so that a task whose link closes can tell why.
        self.stage.send_replace(Stage::Stopped);
        self.state = State::default();
        // Close everything even if an earlier step has failed, and report the first error.
        let resource = match self.host.take() {
            Some(host) => host.close().await,
            None => Ok(()),
        };
        let limit = self.cluster.settings().timeouts.stall;
        let log = match self.log.take() {
            Some(log) => close_within(limit, move || log.journal.close()).await,
            None => Ok(()),
        };
        if let Some(history) = self.history.take() {
            history.close(if served.is_ok() { "stopped" } else { "crashed" }).await;
        }
        if let Some(tracer) = &self.observer.tracer {
            tracer.flush().await;
        }
        served.and(resource).and(log)
    }

    /// Takes turns until a clean stop is complete, or until the log or the resource fails.
    async fn serve(&mut self, mut mail: mpsc::Receiver<Mail>) -> Result<(), Error> {
        let settings = self.cluster.settings().clone();
        let started = Instant::now();
        let mut durable = self.log.as_ref().map(|log| log.journal.durable());
        let mut ticks = tokio::time::interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut stop_by = None;
        let mut received = Vec::new();
        let mut inputs = Vec::new();
        loop {
            // While the log is far behind, take no mail. A stalled disk then slows peers and
            // clients down, instead of filling the memory with records.
            let backlog = self.log.as_ref().map_or(0, |log| log.journal.backlog_bytes());
            let host = &mut self.host;
            let answers = poll_fn(|cx| {
                while let Some(Poll::Ready(input)) = host.as_mut().map(|host| host.poll(cx)) {
                    inputs.push(input?);
                }
                if inputs.is_empty() { Poll::Pending } else { Poll::Ready(Ok::<_, Error>(None)) }
            });
            let input = tokio::select! {
                _ = mail.recv_many(&mut received, 64), if backlog < settings.limits.queue_bytes => None,
                answers = answers => answers?,
                position = next_durable(&mut durable) => Some(Input::Durable(position?)),
                _ = ticks.tick() => Some(Input::Tick),
            };
            self.observer.now = Instant::now();
            let now = Now { monotonic: self.observer.now - started, wall: wall_clock() };
            let tick = input == Some(Input::Tick);
            for input in inputs.drain(..).chain(input) {
                self.step(now, input);
                if self.has_many_effects() {
                    self.carry_out().await;
                }
            }
            for item in received.drain(..) {
                self.handle_mail(now, item).await?;
            }
            if tick && stop_by.is_none() && self.advance_stage() == Stage::Draining {
                stop_by = Some(now.monotonic + settings.timeouts.stop);
                self.step(now, Input::Drain);
            }
            self.carry_out().await;
            while let Some(reason) = self.state.run_ended.take() {
                tracing::warn!("starting a new run, because {reason}; its open ids abort");
                self.step(now, Input::NewRun { incarnation: random()? as u32 });
                self.reopen_links();
                self.carry_out().await;
            }
            self.tend_log();
            self.own_link
                .send_if_modified(|link| std::mem::replace(link, *self.node.own_link()) != *link);
            self.flush(if tick { Flush::All } else { Flush::IfUrgent }).await;
            if stop_by.is_some_and(|at| at <= now.monotonic || self.node.is_quiet()) {
                return Ok(());
            }
        }
    }

    /// Moves the node from `Recovering` to `Ready` if it has recovered, and returns its stage.
    fn advance_stage(&mut self) -> Stage {
        let recovered = self.host.is_none() || self.state.scanned;
        self.stage.send_if_modified(|stage| {
            let ready = recovered && *stage == Stage::Recovering;
            if ready {
                *stage = Stage::Ready;
            }
            ready
        });
        *self.stage.borrow()
    }

    /// Feeds one input to the core. The effects wait in `state.effects` for [`Self::carry_out`].
    fn step(&mut self, now: Now, input: Input) {
        if let Input::Durable(position) = input {
            self.state.durable = position;
            for (_, task) in self.state.syncs.extract_if(.., |(needs, _)| *needs <= position) {
                let _ = task.send(());
            }
        }
        if let Input::Answer(answer) = &input {
            self.observer.answer(answer);
        }
        if let Input::Answer(Answer::Scanned(result)) = &input {
            let error = result.as_ref().err();
            if let Some(error) = error.filter(|_| error != self.state.scan_error.as_ref()) {
                tracing::warn!("cannot scan the resource; will try again: {}", printable(error));
            }
            // One failure may only mean that a connection was closed.
            let lasting = error.filter(|_| self.state.scan_error.is_some() && self.state.scanned);
            let trouble = lasting.map(|error| format!("its resource does not answer: {error}"));
            self.health.set(Trouble::NoResource, trouble);
            self.state.scan_error = error.cloned();
            self.state.scanned |= result.is_ok();
        }
        self.node.step(now, input, &mut self.state.effects);
    }

    /// Whether so many effects have collected that they should be carried out now.
    fn has_many_effects(&self) -> bool {
        self.state.effects.len() >= EFFECTS
    }

    /// Handles one piece of mail from another task.
    async fn handle_mail(&mut self, now: Now, mail: Mail) -> Result<(), Error> {
        match mail {
            Mail::Linked(handshake, outlet) => self.link(now, *handshake, outlet)?,
            Mail::Unlinked(peer, stream) => {
                // The link may already have been replaced, and its successor must stay open.
                let same =
                    |(linked, outlet): &(Peer, Outlet)| *linked == peer && outlet.stream == stream;
                if let Some(at) = self.state.outlets.iter().position(same) {
                    self.unlink(now, at);
                }
            }
            Mail::Messages(from, messages) => {
                self.observer.messages(from, &messages);
                for message in messages {
                    self.step(now, Input::Message { from, message });
                    if self.has_many_effects() {
                        self.carry_out().await;
                    }
                }
            }
            Mail::Requests(requests) => {
                for (request, replier) in requests {
                    self.state.last_token += 1;
                    let token = self.state.last_token;
                    self.state.repliers.insert(token, replier);
                    self.step(now, Input::Request { token, request });
                    if self.has_many_effects() {
                        self.carry_out().await;
                    }
                }
            }
            Mail::Inspect(inspect) => inspect(&self.node, &mut self.observer.tracker),
            // An operator can cancel a drain, but not the drain that is part of a stop.
            Mail::Operator(Input::Resume) if *self.stage.borrow() >= Stage::Draining => {}
            Mail::Operator(input) => {
                self.step(now, input);
                self.health.set_draining(self.node.is_draining());
            }
            Mail::Sync(task) => {
                if let Some(log) = &self.log {
                    // Some records of this turn are not appended yet.
                    let waiting =
                        self.state.effects.iter().filter(|e| matches!(e, Effect::Append { .. }));
                    let position = log.appended + waiting.count() as u64;
                    if position > self.state.durable {
                        log.journal.sync_soon();
                        self.state.syncs.push((position, task));
                    }
                }
            }
            Mail::Fail(error) => return Err(error),
        }
        Ok(())
    }

    /// Takes a new link, unless its handshake shows that this node must present itself anew.
    fn link(&mut self, now: Now, handshake: Handshake, mut outlet: Outlet) -> Result<(), Error> {
        let Handshake { theirs: link, ours, our_log, templates } = handshake;
        let own = *self.node.own_link();
        // E2. This process may have gone past the mark since, but with other records.
        if let Some((mark, log)) = our_log.zip(self.log.as_ref())
            && (Some(mark.log), mark.synced > log.opened_at) == (own.log, true)
            && mark.process != self.me.process
        {
            tracing::error!(
                "this node's log has gone back: it had {} records at the start, but {} has seen {}. It \
                 was probably restored from a backup, so it goes on as a new log, and votes on no \
                 earlier transaction; see `assent list` for any that are in doubt",
                log.opened_at,
                link.peer.name,
                mark.synced,
            );
            self.step(now, Input::NewLog(random()?));
            self.reopen_links();
            return Ok(());
        }
        if (ours.peer, ours.log) != (own.peer, own.log) {
            return Ok(());
        }
        // The new link replaces any older link to the same run. A node with a log has only one process at
        // a time (E3), so a link to another run of it is dead too, although it has not timed out yet.
        let stale =
            |peer: &Peer| *peer == link.peer || (link.log.is_some() && peer.name == link.peer.name);
        while let Some(at) = self.state.outlets.iter().position(|(peer, _)| stale(peer)) {
            self.unlink(now, at);
        }
        if self.log.is_some() && !link.released && link.role != assent_core::Role::Etcd {
            outlet.tell_synced();
        }
        self.state.outlets.push((link.peer, outlet));
        if let Some(templates) = templates {
            self.step(now, Input::Joinable(link.peer, templates));
        }
        self.step(now, Input::Linked(link));
        Ok(())
    }

    /// Closes every link, after the core has dropped them. Whoever dialled them dials again.
    fn reopen_links(&mut self) {
        self.own_link.send_replace(*self.node.own_link());
        self.state.outlets.clear();
    }

    /// Closes the link at index `at` of `state.outlets`, and tells the core.
    fn unlink(&mut self, now: Now, at: usize) {
        let (peer, _) = self.state.outlets.remove(at);
        self.step(now, Input::Unlinked(peer));
    }

    /// Carries out the core's effects in order. Messages and replies wait for [`Self::flush`].
    async fn carry_out(&mut self) {
        let mut effects = std::mem::take(&mut self.state.effects);
        for effect in effects.drain(..) {
            let state = &mut self.state;
            match effect {
                Effect::Send { to, message } => {
                    // A message for a peer with no link is lost. The protocol allows for that.
                    if let Some((_, outlet)) = state.outlets.iter_mut().find(|(p, _)| *p == to) {
                        if let Some(traced) = self.observer.sending(to, &message)
                            && self.node.links().any(|link| link.peer == to && !link.released)
                        {
                            outlet.push_ahead(v1::envelope::Kind::Traced(traced));
                        }
                        outlet.push(message);
                    }
                }
                Effect::Append { record, urgent } => {
                    self.log.as_mut().expect("only a node with a log appends").append(record);
                    state.needs_sync |= urgent;
                }
                Effect::Reply { token, mut reply } => {
                    self.observer.reply(&reply);
                    self.health.explain(&mut reply);
                    if let Some(replier) = state.repliers.remove(&token) {
                        let reply = assent_proto::encode_reply(replier.token, reply);
                        state.replies.push((replier, reply));
                    }
                }
                Effect::Call(call) => {
                    // These calls erase a branch from the resource. Write its events first, or a
                    // kill could leave a history that lacks them and no branch to show them.
                    if matches!(call, Call::Abort(_) | Call::Forget(_)) {
                        self.write_history().await;
                    }
                    self.observer.call(&call);
                    self.host.as_mut().expect("only a participant calls").call(call);
                }
                Effect::Enlisted { token, result } => {
                    self.host.as_mut().expect("only a participant enlists").enlisted(token, result);
                }
                Effect::Event(id, event) => {
                    self.observer.event(id, &event);
                    if let Some(history) = &mut self.history {
                        history.event(id, &event);
                    }
                }
                Effect::EndRun(reason) => state.run_ended = Some(reason),
                Effect::Reached(point) => {
                    if let Some(crash) = self.crash.clone().filter(|crash| crash.is_due(point)) {
                        self.prepare_to_crash(point).await;
                        crash.exit();
                    }
                }
            }
        }
        // Put the empty vector back, to reuse its allocation.
        self.state.effects = effects;
    }

    /// Starts one sync for the urgent records of this turn, and a compaction if one is due. Every effect must have
    /// been carried out, or the snapshot would have records that the log has yet to get.
    fn tend_log(&mut self) {
        assert!(self.state.effects.is_empty(), "the log is behind the core");
        let Some(log) = &self.log else { return };
        if std::mem::take(&mut self.state.needs_sync) {
            log.journal.sync_soon();
        }
        log.compact_if_due(&self.node);
    }

    /// Sends the messages and replies that this turn has produced. The history is written first, so
    /// that no peer or client can act on an event that a kill would keep out of it.
    async fn flush(&mut self, flush: Flush) {
        self.write_history().await;
        self.flush_outlets(flush);
        let replies = &mut self.state.replies;
        if flush == Flush::All || replies.iter().any(|(replier, _)| !replier.can_wait) {
            for (replier, reply) in replies.drain(..) {
                replier.send(reply);
            }
        }
    }

    async fn write_history(&mut self) {
        if let Some(history) = &mut self.history {
            history.flush().await;
        }
    }

    fn flush_outlets(&mut self, flush: Flush) {
        let synced =
            self.log.as_ref().map_or(0, |log| log.opened_at.saturating_add(self.state.durable));
        for (_, outlet) in &mut self.state.outlets {
            outlet.flush(flush, synced);
        }
    }

    /// Finishes the steps that come before a crash point. The core has only asked for them, so a
    /// crash "after" a message or a commit could otherwise happen before it.
    async fn prepare_to_crash(&mut self, point: Point) {
        self.flush(Flush::All).await;
        if point == Point::ParticipantAfterCommit
            && let Some(host) = &self.host
        {
            let _ = timeout(CRASH_WAIT, host.sync()).await;
        }
        self.await_delivery(CRASH_WAIT).await;
    }

    /// Waits until every peer has received what was sent to it, or until `limit` has passed.
    async fn await_delivery(&mut self, limit: Duration) {
        self.flush(Flush::All).await;
        let deliveries = self.state.outlets.iter().map(|(_, outlet)| outlet.delivered());
        let _ = timeout(limit, join_all(deliveries)).await;
    }
}
