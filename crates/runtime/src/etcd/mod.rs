//! etcd as the one witness of 2PC. `docs/etcd.md` is the manual.
//!
//! To the TM's core, etcd is a peer like any other witness: it is linked while it takes writes,
//! gets Claim, Propose and Settled, and answers them. The answers are those of the core's own
//! witness ([`rules`]), run over records that etcd then compares and swaps ([`store`]).

mod rules;
mod store;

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

use self::store::Store;
use crate::shared::{Mail, Queue, Shared, Stage, queue};

/// The most messages that are taken at once. They go to etcd in several transactions, side by side.
const MESSAGES: usize = 512;

const SUPERSEDED: &str = "a TM has used a newer log than this one: give all TMs the same `[etcd]`, \
                          and to go back to this log, stop them all at once";

/// Keeps etcd linked for as long as this task runs, through one member after another.
pub(crate) async fn keep(shared: Arc<Shared>, etcd: Etcd) {
    shared.reached(Stage::Ready).await;
    let (mut failures, mut errors) = (0, BTreeMap::new());
    for endpoint in etcd.endpoints.iter().cycle() {
        let error = match Store::open(&shared, &etcd, endpoint).await {
            Ok(store) if store.birth() < shared.etcd.borrow().latest_birth => SUPERSEDED.into(),
            Ok(store) => {
                shared.hear_of_etcd_log(store.birth());
                (failures, errors) = (0, BTreeMap::new());
                tracing::info!("connected to etcd at {endpoint}");
                link(&shared, &store).await
            }
            Err(error) => error,
        };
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

/// Serves the core until a request fails, and returns why. A failed request may have taken effect,
/// and gets no answer: to the core it is a lost message.
async fn link(shared: &Shared, store: &Store) -> String {
    let peer = Peer { name: shared.config.witnesses[0], incarnation: 0 };
    let link = Link { peer, role: Role::Etcd, store: 0, birth: Some(store.birth()) };
    let (queue, input) = queue(shared.cluster.settings().limits.queue_bytes);
    let _ = shared.mail.send(Mail::Linked(link, queue.outlet(false))).await;
    let mut view = shared.etcd.subscribe();
    let error = tokio::select! {
        Err(error) = answer(shared, store, peer, input, &queue) => error,
        Err(error) = tend(shared, store, peer) => error,
        _ = view.wait_for(|view| view.latest_birth > store.birth()) => SUPERSEDED.into(),
    };
    shared.etcd.send_modify(|view| view.unsettled = None);
    queue.close("etcd has failed");
    let _ = shared.mail.send(Mail::Unlinked(peer, queue.stream)).await;
    error
}

async fn answer(
    shared: &Shared,
    store: &Store,
    peer: Peer,
    input: impl Stream<Item = Envelope>,
    queue: &Queue,
) -> Result<Infallible, String> {
    let mut input = std::pin::pin!(input.ready_chunks(MESSAGES));
    while let Some(envelopes) = input.next().await {
        let (mut messages, mut ping) = (Vec::new(), None);
        for kind in envelopes.into_iter().filter_map(|envelope| envelope.kind) {
            match kind {
                Kind::Ping(sent) => ping = Some(sent.token),
                Kind::Claim(_) | Kind::Propose(_) | Kind::Settled(_) => {
                    messages.extend(assent_proto::decode_message(kind).ok().flatten());
                }
                _ => {}
            }
        }
        let answers = store.witness(shared, messages).await?;
        let _ = shared.mail.send(Mail::Messages(peer, answers)).await;
        ping.inspect(|token| queue.on_pong(*token));
    }
    Err("it is too slow for the load (limits.queue_bytes)".into())
}

/// Forgets old outcomes, and reports the unsettled records that nobody drives.
async fn tend(shared: &Shared, store: &Store, peer: Peer) -> Result<Infallible, String> {
    let mut suspects = BTreeSet::<TxId>::new();
    loop {
        let unsettled = store.scan_and_forget(shared).await?;
        shared.etcd.send_modify(|view| view.unsettled = Some(unsettled.len()));
        // A busy cluster always has records that are about to be settled.
        let mut stale = unsettled.clone();
        stale.retain(|(id, _)| suspects.contains(id));
        suspects = unsettled.into_iter().map(|(id, _)| id).collect();
        let orphans = move |node: &Node| {
            // Another TM that has the highest ballot finds the record in its own scan.
            stale.retain(|(_, ballot)| !node.links().skip(1).any(|link| ballot.is_from(link.peer)));
            stale
                .into_iter()
                .map(|(id, _)| Message::Report { id, branch: None, roster: None })
                .collect()
        };
        let reports = shared.inspect(orphans).await.unwrap_or_default();
        let _ = shared.mail.send(Mail::Messages(peer, reports)).await;
        sleep(shared.config.timeouts.scan).await;
    }
}
