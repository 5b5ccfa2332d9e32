//! Passing charters on, so that every node that may have to decide an id knows who its witnesses are.
//!
//! A node sends all its charters when a link opens, and each new one as it learns it. If those messages are
//! lost, it asks for a charter when it needs one (C5).

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::context::Context;
use crate::{Charter, Effect, Link, Message, Peer, Record, Role, Run, Seat, TxId};

/// The most runs in one message.
const RUNS: usize = 4096;

/// Whether a peer is sent the charters of other runs. etcd gets each from its own run, and no others.
fn collects(link: &Link) -> bool {
    link.decides() && link.role != Role::Etcd
}

/// Notes which log a new peer has, and sends it every charter.
pub(super) fn on_linked(link: &Link, cx: &mut Context) {
    let name = link.peer.name;
    if !cx.decides() || cx.config.role == Role::Etcd {
        return;
    }
    if let Some(log) = link.log.filter(|log| cx.registry.last_log_of(name) != Some(*log))
        && cx.config.has_log(name)
    {
        cx.register(Record::Met { name, log });
    }
    if collects(link) {
        // A peer that has never met a node takes that node's log from the first charter that names one. So
        // the charters that agree with what this node knows today go first.
        let is_outdated = |seat: &&Seat| {
            let present = cx.links.named(seat.name).and_then(|link| link.log);
            seat.log.is_some() && seat.log != present.or(cx.registry.last_log_of(seat.name))
        };
        let mut groups = Vec::from_iter(cx.registry.grouped());
        groups.sort_by_key(|(charter, _)| charter.seats().filter(is_outdated).count());
        for (charter, runs) in groups {
            for runs in runs.chunks(RUNS).map(<[Run]>::to_vec) {
                cx.send(link.peer, Message::Charter { charter: charter.clone(), runs });
            }
        }
    }
}

/// Sends `to` the charter of `id`'s run, if this node has it.
pub(super) fn share(to: Peer, id: TxId, cx: &mut Context) {
    if let Some(charter) = cx.registry.of_run(id.run()).cloned().filter(|_| to != cx.me) {
        cx.send(to, Message::Charter { charter, runs: vec![id.run()] });
    }
}

/// Takes the charter of some runs from a peer, or from this TM's own run.
pub(super) fn on_charter(from: Peer, charter: Arc<Charter>, runs: Vec<Run>, cx: &mut Context) {
    let mut news = BTreeMap::<Arc<Charter>, Vec<Run>>::new();
    for &run in &runs {
        let learned = match cx.registry.of_run(run) {
            // Only this run writes its own charter (C1), and only the cluster file makes a node
            // trusted with a new one.
            _ if run == Run::from(cx.me) => None,
            None => cx.config.trusts(from.name).then(|| charter.clone()),
            Some(known) if *known == charter => None,
            Some(known) if cx.config.trusts(from.name) || known.seat(from.name).is_some() => {
                known.merged(&charter).filter(|merged| *merged != **known).map(Arc::new)
            }
            Some(_) => None,
        };
        if let Some(learned) = learned {
            news.entry(learned).or_default().push(run);
        }
    }
    for (charter, runs) in news {
        learn(from, charter, runs, cx);
    }
    // C2. The run learns that this log has its charter, and is named in it, only once that is durable.
    let run = Run::from(from);
    let seat = cx.registry.of_run(run).and_then(|charter| charter.seat(cx.me.name));
    if runs.contains(&run)
        && seat.is_some_and(|seat| seat.log.is_some() && seat.log == cx.registry.log)
    {
        let message = Message::Chartered { run };
        cx.after_sync(cx.log_position(), Effect::Send { to: from, message });
    }
}

/// Logs a charter that is new or has fewer blanks, and passes it on.
fn learn(from: Peer, charter: Arc<Charter>, runs: Vec<Run>, cx: &mut Context) {
    // A node may be out of reach when this TM writes a charter of its own (C1). A running TM that names a log
    // which this one has never heard of has met that node more lately.
    let is_present = runs.contains(&Run::from(from));
    for seat in charter.seats() {
        let Some(log) = seat.log.filter(|_| cx.config.role.is_tm()) else { continue };
        let is_news = cx
            .registry
            .last_log_of(seat.name)
            .is_none_or(|last| is_present && last != log && !cx.registry.names_log(seat.name, log));
        if is_news && cx.links.named(seat.name).is_none_or(|link| link.log.is_none()) {
            cx.register(Record::Met { name: seat.name, log });
        }
    }
    cx.register(Record::Chartered { charter: charter.clone(), runs: runs.clone() });
    let others =
        cx.links.iter().filter(|link| collects(link) && ![from, cx.me].contains(&link.peer));
    for peer in others.map(|link| link.peer).collect::<Vec<_>>() {
        cx.send(peer, Message::Charter { charter: charter.clone(), runs: runs.clone() });
    }
}
