//! Lets etcd serve as the only witness for 2PC. `docs/etcd.md` is the manual.
//!
//! The TM's core sees etcd as a peer like any other witness. It is linked while it answers,
//! and it receives what a witness would. Since etcd cannot run the protocol, this module does
//! so on its behalf: it runs the core's own witness over the records from etcd ([`rules`]), and
//! writes the changes back with a compare-and-swap ([`log`]).

mod log;
mod member;
mod rules;

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::sync::Arc;

use assent_cluster::dial::pause;
use assent_cluster::settings::Etcd;
use assent_cluster::text::printable;
use assent_core::{Link, Message, Node, Peer, Role, TxId};
use assent_proto::v1::Envelope;
use assent_proto::v1::envelope::Kind;
use futures_util::{Stream, StreamExt};
use tokio::time::sleep;

use self::log::{EtcdLog, NO_SPACE, Scanner};
use crate::health::Trouble;
use crate::shared::{Framing, Handshake, Mail, Queue, Shared, Stage, queue};

/// The most messages that are handled at once. They are split among several concurrent etcd
/// transactions.
const MESSAGES: usize = 512;

/// The error for a log in etcd that is older than one which some TM has already used. Only the
/// released rule needs it, since it has no charters to tell two logs apart.
const SUPERSEDED: &str = "a TM has used a newer log than this one: give all TMs the same `[etcd]`, \
                          and to go back to this log, stop them all at once";

/// Keeps etcd linked for as long as this task runs. After each failure it tries the next endpoint.
pub(crate) async fn keep_linked(shared: Arc<Shared>, etcd: Etcd) {
    shared.reached(Stage::Ready).await;
    let mut failures = 0;
    // The last error of each endpoint, so that a repeated error is logged only once.
    let mut errors = BTreeMap::new();
    let memory = Arc::default();
    for endpoint in etcd.endpoints.iter().cycle() {
        let error = match EtcdLog::open(&shared, &etcd, endpoint, Arc::clone(&memory)).await {
            Ok(log) if log.is_released() && log.birth() < shared.etcd.borrow().latest_birth => {
                SUPERSEDED.into()
            }
            Ok(log) => {
                if log.is_released() {
                    shared.hear_of_etcd_log(log.birth());
                }
                failures = 0;
                errors.clear();
                tracing::info!("connected to etcd at {endpoint}");
                let ours = *shared.own_link.borrow();
                let error = link(&shared, &etcd, &log, ours).await;
                // The event loop closes every link when the TM starts a new run.
                if shared.own_link.borrow().peer != ours.peer {
                    continue;
                }
                error
            }
            Err(error) => error,
        };
        // The event loop closes the link when it ends, which is no fault of etcd.
        if *shared.stage.borrow() == Stage::Stopped {
            return;
        }
        // An etcd that does not answer may or may not be full, and has a graver fault either way.
        if error != NO_SPACE {
            shared.health.set(Trouble::EtcdFull, None);
        }
        if errors.get(endpoint) != Some(&error) {
            tracing::warn!(
                "cannot use etcd at {endpoint}, and will keep trying: {}",
                printable(&error)
            );
        }
        errors.insert(endpoint, error);
        sleep(pause(&shared.cluster, failures)).await;
        failures = u32::saturating_add(failures, 1);
    }
}

/// Links etcd to the core until a request to etcd fails, and returns the error. The failed request
/// may have taken effect. The core gets no answer to it, just as if a message had been lost.
/// `ours` is this TM's present run.
async fn link(shared: &Shared, etcd: &Etcd, log: &EtcdLog, ours: Link) -> String {
    let peer = Peer { name: shared.config.witnesses[0], incarnation: 0 };
    let birth = Some(log.birth());
    let theirs = Link { peer, role: Role::Etcd, store: 0, log: birth, birth, released: false };
    let (queue, input) = queue(shared.cluster.settings().limits.queue_bytes);
    let handshake = Box::new(Handshake { theirs, ours, our_log: None, templates: None });
    let _ = shared.mail.send(Mail::Linked(handshake, queue.outlet(Framing::Single))).await;
    let _ = shared.mail.send(Mail::Messages(peer, Vec::from_iter(log.cutover()))).await;
    let mut view = shared.etcd.subscribe();
    let error = tokio::select! {
        Err(error) = answer(shared, log, ours, peer, input, &queue) => error,
        Err(error) = scan_periodically(shared, log, peer) => error,
        Err(error) = log.watch_space(etcd) => error,
        _ = view.wait_for(|view| log.is_released() && view.latest_birth > log.birth()) => SUPERSEDED.into(),
    };
    shared.etcd.send_modify(|view| view.unsettled = None);
    queue.close("etcd has failed");
    let _ = shared.mail.send(Mail::Unlinked(peer, queue.stream)).await;
    error
}

/// Answers the messages that the core sends to etcd. It returns only with an error.
async fn answer(
    shared: &Shared,
    log: &EtcdLog,
    ours: Link,
    peer: Peer,
    input: impl Stream<Item = Envelope>,
    queue: &Queue,
) -> Result<Infallible, String> {
    let mut input = std::pin::pin!(input.ready_chunks(MESSAGES));
    while let Some(envelopes) = input.next().await {
        let mut messages = Vec::new();
        let mut ping = None;
        for kind in envelopes.into_iter().filter_map(|envelope| envelope.kind) {
            match kind {
                Kind::Ping(sent) => ping = Some(sent.token),
                Kind::Claim(_)
                | Kind::Propose(_)
                | Kind::Settled(_)
                | Kind::Kept(_)
                | Kind::Inquire(_)
                | Kind::Charters(_)
                | Kind::Cutover(_) => {
                    messages.extend(assent_proto::decode_message(kind).ok().flatten());
                }
                _ => {}
            }
        }
        let answers = log.witness(ours, messages).await?;
        let _ = shared.mail.send(Mail::Messages(peer, answers)).await;
        ping.inspect(|token| queue.on_pong(*token));
    }
    // The queue has closed. Unless the node is stopping or starts a new run, that means that it overflowed.
    Err("it is too slow for the load: its queue grew past `limits.queue_bytes`".into())
}

/// Scans etcd periodically. Each scan forgets old outcomes, and reports to the core the unsettled
/// transactions that no linked TM is working on.
async fn scan_periodically(
    shared: &Shared,
    log: &EtcdLog,
    peer: Peer,
) -> Result<Infallible, String> {
    let mut suspects = BTreeSet::<TxId>::new();
    let mut scanner = Scanner::default();
    loop {
        let unsettled = log.scan_and_forget(&mut scanner).await?;
        shared.etcd.send_modify(|view| view.unsettled = Some(unsettled.len()));
        // A busy cluster always has records that are about to be settled, so consider only those
        // that the previous scan found too.
        let mut stale = unsettled.clone();
        stale.retain(|(id, _)| suspects.contains(id));
        suspects = unsettled.into_iter().map(|(id, _)| id).collect();
        let orphans = move |node: &Node| {
            // If the highest ballot is from another linked TM, leave the record to that TM, which
            // finds it in its own scan.
            stale.retain(|(_, ballot)| !node.links().skip(1).any(|link| ballot.is_from(link.peer)));
            stale
                .into_iter()
                .map(|(id, _)| Message::Report { id, branch: None, roster: None })
                .collect()
        };
        let reports = shared.inspect(orphans).await.unwrap_or_default();
        let _ = shared.mail.send(Mail::Messages(peer, reports)).await;
        scanner.pause(shared.config.timeouts.scan, log).await;
    }
}
