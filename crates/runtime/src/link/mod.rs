//! Links: the long-lived gRPC streams between nodes.
//!
//! One node dials the other (`dial`), and each sends a Hello that the other checks (`hello`). The
//! Hellos also show a log that has gone back (`marks`), and a second process for one node (`rivals`). From
//! then on both ends do the same: they pass incoming messages to the event loop, send heartbeats,
//! and close the link if not a byte comes from the peer for `timeouts.suspect`. A node whose disk hangs
//! closes its links too, so that its peers go on as if it were dead.

mod clocks;
mod dial;
mod hello;
mod marks;
mod rivals;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use assent_cluster::text::{printable, root_cause};
use assent_core::{Link, Message, RefusalKind, Reply, Request};
use assent_proto::v1::envelope::Kind;
use assent_proto::v1::{Envelope, Fitness, Mark, Ping, Rival};
use futures_util::StreamExt;
use tokio::time::MissedTickBehavior;
use tonic::Streaming;

use self::clocks::ClockWatch;
pub(crate) use self::dial::{dial, dial_needed_witnesses, peers_to_dial, takes_links};
use self::hello::Greeting;
pub(crate) use self::hello::{hello, read_hello};
pub(crate) use self::marks::Marks;
pub(crate) use self::rivals::Holders;
use crate::console::Teller;
use crate::health::Trouble;
use crate::intake::{Intake, Limit};
use crate::shared::{Handshake, Mail, Queue, Shared};
use crate::{Error, wall_clock};

/// The incoming half of a link.
pub(crate) struct Incoming {
    pub(crate) envelopes: Streaming<Envelope>,
    /// Limits the envelopes, and shows that bytes arrive while a large one is not yet whole.
    pub(crate) intake: Arc<Intake>,
}

/// Serves a link whose Hellos have been exchanged, until it breaks or the peer falls silent. `ours` is
/// what this node's Hello said.
pub(crate) async fn run(
    shared: Arc<Shared>,
    greeting: Greeting,
    ours: Link,
    Incoming { envelopes: mut input, intake }: Incoming,
    queue: Queue,
) {
    if !rivals::admit(&shared, &greeting, &queue).await {
        // The peer needs time to read why. The wait also keeps it from dialling again at once.
        let ignore = async { while let Ok(Some(_)) = input.message().await {} };
        let _ = tokio::time::timeout(shared.cluster.settings().timeouts.suspect, ignore).await;
        return queue.close("another process has its place");
    }
    let peer = greeting.link.peer;
    let stream = queue.stream;
    let Greeting { link: theirs, our_log, .. } = greeting;
    let templates = greeting.templates.clone();
    let handshake = Box::new(Handshake { theirs, ours, our_log, templates });
    if shared.mail.send(Mail::Linked(handshake, queue.outlet(greeting.framing))).await.is_err() {
        return;
    }
    tracing::info!("connected to {}", peer.name);
    intake.set_limit(Limit::of_link(greeting.link.role));
    let is_held_up = AtomicBool::new(false);
    let reason = tokio::select! {
        biased;
        reason = queue.closed() => reason.into(),
        () = shared.health.hung() => "this node's disk hangs".into(),
        reason = beat(&shared, &greeting.link, &intake, &queue, &is_held_up) => reason,
        reason = read(&shared, &greeting, input, &queue, &is_held_up) => reason,
    };
    shared.peers.remove(stream);
    shared.console.forget(stream);
    queue.close("the stream has ended");
    shared.holders.release(&queue);
    if shared.mail.send(Mail::Unlinked(peer, stream)).await.is_ok() {
        tracing::warn!("lost {}: {}", peer.name, printable(&reason));
    }
}

/// Sends heartbeats until the peer has been silent for too long, and then says so. Silence does not count while
/// the reader `is_held_up` by the event loop.
async fn beat(
    shared: &Shared,
    link: &Link,
    intake: &Intake,
    queue: &Queue,
    is_held_up: &AtomicBool,
) -> String {
    let timeouts = &shared.cluster.settings().timeouts;
    let mut beats = tokio::time::interval(timeouts.heartbeat);
    // Silence is measured in heartbeats and not by the clock, and missed heartbeats are not made
    // up. If this process is paused, it therefore does not blame the peer afterwards.
    beats.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut silent_beats = 0;
    let mut arrivals = intake.arrivals();
    let mut told = Fitness::default();
    let is_between_tms = shared.me.role.is_tm() && link.role.is_tm() && !link.released;
    let mut teller = (link.role.is_tm() && !link.released).then(|| Teller::new(&shared.console));
    loop {
        beats.tick().await;
        if std::mem::replace(&mut arrivals, intake.arrivals()) != arrivals
            || is_held_up.load(Relaxed)
        {
            silent_beats = 0;
        }
        if timeouts.heartbeat * silent_beats >= timeouts.suspect {
            return format!("silent for {:?}", timeouts.suspect);
        }
        silent_beats += 1;
        let etcd_birth = shared.etcd.borrow().latest_birth;
        queue.send_heartbeat(Ping { token: 0, etcd_birth, wall: wall_clock() });
        if is_between_tms && let Some(fitness) = shared.peers.news(&told) {
            told.clone_from(&fitness);
            queue.send_one(Kind::Fitness(fitness));
        }
        if let Some(teller) = &mut teller {
            queue.send_extras(|| teller.news(shared));
        }
    }
}

/// Passes the peer's messages to the event loop. Returns why the link ended.
async fn read(
    shared: &Shared,
    greeting: &Greeting,
    input: Streaming<Envelope>,
    queue: &Queue,
    is_held_up: &AtomicBool,
) -> String {
    let Greeting { link, process, .. } = *greeting;
    let mut clock = ClockWatch::default();
    let timeouts = &shared.cluster.settings().timeouts;
    let mut input = input.ready_chunks(32);
    let mut is_heard = false;
    loop {
        let Some(envelopes) = input.next().await else { return "it closed the stream".into() };
        if !std::mem::replace(&mut is_heard, true) {
            shared.peers.add(queue.stream, link.peer.name, link.role);
        }
        let mut messages = Vec::with_capacity(32);
        let mut ping = 0;
        let mut their_time = 0;
        let mut end = None;
        for envelope in envelopes {
            match envelope.map(|envelope| envelope.kind) {
                Ok(Some(Kind::Ping(Ping { token, etcd_birth, wall }))) => {
                    their_time = if wall == 0 { their_time } else { wall };
                    ping = ping.max(token);
                    if link.role.is_tm() {
                        shared.hear_of_etcd_log(etcd_birth);
                    }
                }
                Ok(Some(Kind::Pong(Ping { token, .. }))) => queue.on_pong(token),
                Ok(Some(Kind::Synced(synced))) => {
                    if let Some(log) = link.log {
                        shared.marks.note(link.peer.name, Mark { log, process, synced });
                    }
                }
                Ok(Some(Kind::Fitness(fitness))) => shared.peers.note(queue.stream, fitness),
                Ok(Some(Kind::Rival(rival))) => on_rival(shared, &link, rival).await,
                Ok(Some(told @ (Kind::Card(_) | Kind::Waits(_) | Kind::News(_)))) => {
                    let from = link.peer.name;
                    shared.console.hear(queue.stream, from, shared.config.trusts(from), told);
                }
                Ok(Some(Kind::Traced(traced))) => {
                    traced.known_id().inspect(|id| shared.join_trace(*id, &traced.traceparent));
                }
                Ok(Some(kind)) => {
                    if let Err(error) = assent_proto::decode_messages(kind, &mut messages) {
                        end = Some(format!("it sent a malformed message: {error}"));
                    }
                }
                // A later version has sent a kind of message that this one does not know.
                Ok(None) => {}
                Err(status) => end = Some(root_cause(&status)),
            }
            if end.is_some() {
                break;
            }
        }
        messages.retain(|message| !decline_begin(shared, message, queue));
        // Keep reading even if the mailbox is closed. A stopping node takes no more mail, but it
        // still waits for the Pongs which show that its last messages have arrived.
        if !messages.is_empty() {
            is_held_up.store(true, Relaxed);
            let _ = shared.mail.send(Mail::Messages(link.peer, messages)).await;
            is_held_up.store(false, Relaxed);
        }
        if let Some(reason) = end {
            return reason;
        }
        if their_time != 0 {
            clock.compare(link.peer.name, their_time, timeouts);
        }
        // Heartbeats have the token 0 and need no answer.
        if ping != 0 {
            queue.send_one(Kind::Pong(Ping { token: ping, ..Ping::default() }));
        }
    }
}

/// Refuses a Begin that a backup has passed on, if this TM does not serve its own clients either. The backup then serves
/// it itself. Returns whether it did.
fn decline_begin(shared: &Shared, message: &Message, queue: &Queue) -> bool {
    let Message::Relay { token, request: Request::Begin { protocol, .. } } = *message else {
        return false;
    };
    let aside = || shared.health.is_deferring().then(|| Trouble::Aside.summary().into());
    let Some(why) = shared.health.refusal(protocol).or_else(aside) else { return false };
    let refusal = assent_proto::encode_reply(token, Reply::refused(RefusalKind::Unavailable, why));
    queue.send_one(Kind::Relayed(refusal));
    true
}

/// Handles a peer's word that two processes run as this node. The second one stops, so that it cannot be
/// the first to reach a peer that restarts later. Only a node that the cluster file trusts can stop it.
async fn on_rival(shared: &Shared, from: &Link, Rival { reason, refused }: Rival) {
    let name = from.peer.name;
    let reason = printable(&reason.chars().take(1024).collect::<String>()).to_string();
    if !shared.config.trusts(name) {
        return;
    }
    if refused {
        let _ =
            shared.mail.send(Mail::Fail(Error(format!("this process must stop: {reason}")))).await;
    } else {
        tracing::error!("this process goes on, but {reason}");
    }
}
