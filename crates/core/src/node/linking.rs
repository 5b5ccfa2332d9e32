//! What a node does when its links open and close.

use super::reports::LinkChange;
use super::{Node, charters};
use crate::{Link, LogId, Peer, Record, Role};

impl Node {
    pub(super) fn on_linked(&mut self, link: Link) {
        let cx = &mut self.cx;
        cx.links.insert(link);
        if cx.config.role != Role::Etcd {
            self.cutover.on_linked(&link, cx);
        }
        charters::on_linked(&link, cx);
        cx.on_log_seen(&link);
        if let Some(participant) = &mut self.participant {
            participant.on_linked(link.peer, cx);
        }
        self.manager.on_linked(link.peer, cx);
        self.on_links_changed(if link.role.is_tm() {
            LinkChange::NewTm
        } else {
            LinkChange::Other
        });
    }

    pub(super) fn on_unlinked(&mut self, peer: Peer) {
        let cx = &mut self.cx;
        if cx.links.get(peer).is_some_and(|link| link.role == Role::Participant) {
            cx.reconnecting_until = cx.reconnecting_until.max(cx.now + cx.config.timeouts.retry);
        }
        cx.links.remove(peer);
        self.cutover.on_unlinked(peer);
        if let Some(participant) = &mut self.participant {
            participant.on_unlinked(peer, cx);
        }
        self.manager.on_unlinked(peer, self.witness.as_ref(), cx);
        self.on_links_changed(LinkChange::Other);
    }

    /// Drops every link, because the peers know this node by what it said when the links opened.
    pub(super) fn unlink_all(&mut self) {
        for peer in self.links().skip(1).map(|link| link.peer).collect::<Vec<_>>() {
            self.on_unlinked(peer);
        }
    }

    /// Makes the log a new one (E2). No charter names it, so it votes on no id so far. Its outcomes are
    /// still true, and it keeps them.
    pub(super) fn on_new_log(&mut self, log: LogId) {
        let cx = &mut self.cx;
        cx.be_born_again();
        cx.register(Record::Identified(log));
        let own = *cx.links.own();
        cx.on_log_seen(&own);
        self.unlink_all();
    }
}
