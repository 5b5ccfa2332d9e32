//! Links: the long-lived gRPC streams between nodes.
//!
//! One node dials the other (`dial`), and each sends a Hello that the other checks (`hello`). From
//! then on both ends do the same: they pass incoming messages to the event loop, send heartbeats,
//! and close the link if the peer is silent for `timeouts.suspect`.

mod dial;
mod hello;

use std::sync::Arc;

use assent_cluster::text::{printable, root_cause};
use assent_core::Link;
use assent_proto::v1::envelope::Kind;
use assent_proto::v1::{Envelope, Ping};
use futures_util::StreamExt;
use tokio::time::MissedTickBehavior;
use tonic::Streaming;

pub(crate) use self::dial::{dial, peers_to_dial};
use self::hello::Greeting;
pub(crate) use self::hello::{hello, read_hello};
use crate::shared::{Mail, Queue, Shared};

/// Serves a link whose Hellos have been exchanged, until it breaks or the peer falls silent.
pub(crate) async fn run(
    shared: Arc<Shared>,
    greeting: Greeting,
    input: Streaming<Envelope>,
    queue: Queue,
) {
    let Greeting { link, framing } = greeting;
    let peer = link.peer;
    let stream = queue.stream;
    if shared.mail.send(Mail::Linked(link, queue.outlet(framing))).await.is_err() {
        return;
    }
    tracing::info!("connected to {}", peer.name);
    let reason = tokio::select! {
        reason = read(&shared, link, input, &queue) => reason,
        reason = queue.closed() => reason.into(),
    };
    queue.close("the stream has ended");
    if shared.mail.send(Mail::Unlinked(peer, stream)).await.is_ok() {
        tracing::warn!("lost {}: {}", peer.name, printable(&reason));
    }
}

/// Passes the peer's messages to the event loop and sends heartbeats. Returns why the link ended.
async fn read(shared: &Shared, link: Link, input: Streaming<Envelope>, queue: &Queue) -> String {
    let timeouts = &shared.cluster.settings().timeouts;
    let mut input = input.ready_chunks(256);
    let mut beats = tokio::time::interval(timeouts.heartbeat);
    // Silence is measured in heartbeats and not by the clock, and missed heartbeats are not made
    // up. If this process is paused, it therefore does not blame the peer afterwards.
    beats.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut silent_beats = 0;
    loop {
        let envelopes = tokio::select! {
            biased;
            _ = beats.tick() => {
                if timeouts.heartbeat * silent_beats >= timeouts.suspect {
                    return format!("silent for {:?}", timeouts.suspect);
                }
                silent_beats += 1;
                let etcd_birth = shared.etcd.borrow().latest_birth;
                queue.send_one(Kind::Ping(Ping { token: 0, etcd_birth }));
                continue;
            }
            envelopes = input.next() => envelopes,
        };
        let Some(envelopes) = envelopes else { return "it closed the stream".into() };
        silent_beats = 0;
        let mut messages = Vec::with_capacity(32);
        let mut ping = 0;
        let mut end = None;
        for envelope in envelopes {
            match envelope.map(|envelope| envelope.kind) {
                Ok(Some(Kind::Ping(Ping { token, etcd_birth }))) => {
                    ping = ping.max(token);
                    if link.role.is_tm() {
                        shared.hear_of_etcd_log(etcd_birth);
                    }
                }
                Ok(Some(Kind::Pong(Ping { token, .. }))) => queue.on_pong(token),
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
        // Keep reading even if the mailbox is closed. A stopping node takes no more mail, but it
        // still waits for the Pongs which show that its last messages have arrived.
        if !messages.is_empty() {
            let _ = shared.mail.send(Mail::Messages(link.peer, messages)).await;
        }
        if let Some(reason) = end {
            return reason;
        }
        // Heartbeats have the token 0 and need no answer.
        if ping != 0 {
            queue.send_one(Kind::Pong(Ping { token: ping, etcd_birth: 0 }));
        }
    }
}
