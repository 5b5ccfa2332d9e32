//! Which peers a node can reach, and what each has said about itself.
//!
//! A link shows only that a peer was alive a moment ago, and a missing link does not show that it is dead.
//! The protocol uses links to choose whom to ask and when to give up, never to conclude an outcome.

use std::sync::Arc;

use crate::{LogId, Member, Name, Role, Stamp, StoreId, Templates};

/// One run of one node. Replicas of a participant share the name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Peer {
    /// The node.
    pub name: Name,
    /// Chosen at random for each run.
    pub incarnation: u32,
}

/// What a peer says of itself when a link opens.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Link {
    /// Who it is.
    pub peer: Peer,
    /// What it is for.
    pub role: Role,
    /// The store id of a participant's resource.
    pub store: StoreId,
    /// The identity of its log, if it has one.
    pub log: Option<LogId>,
    /// The birth of its log, if it has one. It abstains on released ids up to that time.
    pub birth: Option<u64>,
    /// Whether it is written to the first release's contract, and so knows nothing of charters.
    pub released: bool,
}

impl Link {
    /// Whether the node takes part in deciding transactions, as a TM or with a log.
    pub fn decides(&self) -> bool {
        self.role.is_tm() || self.log.is_some()
    }

    pub(crate) fn member(&self) -> Member {
        Member { participant: self.peer.name, store: self.store }
    }
}

/// The open links, oldest first. A node is always linked to itself.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Links {
    open: Vec<Link>,
    /// The templates of the linked participants that can be joined.
    templates: Vec<(Peer, Arc<Templates>)>,
}

impl Links {
    pub(crate) fn new(me: Link) -> Links {
        Links { open: vec![me], templates: Vec::new() }
    }

    /// This node's link to itself.
    pub(crate) fn own(&self) -> &Link {
        &self.open[0]
    }

    pub(crate) fn own_mut(&mut self) -> &mut Link {
        &mut self.open[0]
    }

    pub(crate) fn insert(&mut self, link: Link) {
        self.open.retain(|other| other.peer != link.peer);
        self.open.push(link);
    }

    pub(crate) fn remove(&mut self, peer: Peer) {
        self.open.retain(|link| link.peer != peer);
        self.templates.retain(|(other, _)| *other != peer);
    }

    /// Keeps a participant's templates until its link closes.
    pub(crate) fn set_templates(&mut self, peer: Peer, templates: Arc<Templates>) {
        self.templates.retain(|(other, _)| *other != peer);
        self.templates.push((peer, templates));
    }

    /// The newest `wanted` link to a participant that can be joined, with its templates.
    pub(crate) fn joinable(&self, wanted: impl Fn(&Link) -> bool) -> Option<(&Link, &Templates)> {
        let links = self.open.iter().rev().filter(|link| link.role == Role::Participant);
        links.filter(|link| wanted(link)).find_map(|link| {
            let (_, templates) = self.templates.iter().find(|(peer, _)| *peer == link.peer)?;
            Some((link, &**templates))
        })
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Link> {
        self.open.iter()
    }

    pub(crate) fn get(&self, peer: Peer) -> Option<&Link> {
        self.open.iter().find(|link| link.peer == peer)
    }

    pub(crate) fn get_mut(&mut self, peer: Peer) -> Option<&mut Link> {
        self.open.iter_mut().find(|link| link.peer == peer)
    }

    pub(crate) fn has(&self, peer: Peer) -> bool {
        self.get(peer).is_some()
    }

    /// The newest link to this name; an older one may be a dead run that has yet to time out.
    pub(crate) fn named(&self, name: Name) -> Option<&Link> {
        self.open.iter().rfind(|link| link.peer.name == name)
    }

    /// A process that can speak for `member`'s branches.
    pub(crate) fn replica(&self, member: Member) -> Option<Peer> {
        self.open.iter().rfind(|link| link.member() == member).map(|link| link.peer)
    }

    /// The run that issued `stamp`, if it is linked.
    pub(crate) fn author(&self, stamp: Stamp) -> Option<Peer> {
        self.open.iter().map(|link| link.peer).find(|peer| stamp.is_from(*peer))
    }

    /// The linked TMs, in the order in which they take over. Every node sorts them alike.
    pub(crate) fn tms(&self) -> Vec<Peer> {
        let mut tms: Vec<&Link> = self.open.iter().filter(|link| link.role.is_tm()).collect();
        tms.sort_by_key(|link| (link.role, link.peer));
        tms.into_iter().map(|link| link.peer).collect()
    }
}
