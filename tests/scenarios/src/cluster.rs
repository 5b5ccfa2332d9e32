//! Hosts, stores and the network between them.

use std::sync::Arc;
use std::time::Duration;

use assent_core::{
    Answer, Call, Config, Effect, Input, Link, Message, Name, Now, Peer, Reply, Request, StoreId,
};

use crate::store::Store;
use crate::{Host, Layout, Oracle};

/// Something in flight from one run of a node to a host.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Envelope {
    /// The sender's host.
    pub from: usize,
    /// The sender's run.
    pub sender: Peer,
    /// The receiver's host.
    pub to: usize,
    /// `None` is the end of a dead sender's stream.
    pub message: Option<Message>,
}

/// Something that a host did, for the trace.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Note {
    /// It sent a message to a run that is alive.
    Sent(Envelope),
    /// It carried out another effect.
    Did(Effect),
    /// Its resource took a call.
    Called(Call, Option<Answer>),
    /// It synced its log.
    Synced,
    /// It crashed.
    Crashed,
}

/// A cluster that moves only when told to. Hosts are numbered as in the [`Layout`].
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Cluster {
    /// Shared between copies of the cluster until one changes.
    pub hosts: Vec<Arc<Host>>,
    /// What is in flight, oldest first.
    pub network: Vec<Envelope>,
    /// The safety checks.
    pub oracle: Oracle,
    /// What each host did since the caller last emptied this.
    pub notes: Vec<(usize, Note)>,
    pub(crate) stores: Vec<Store>,
    /// [`Layout::number`].
    number: u8,
    /// The pairs of hosts that cannot connect, the lower number first.
    cuts: Vec<(usize, usize)>,
}

impl Cluster {
    /// Starts and connects the nodes, and lets each participant finish its first scan.
    pub fn new(layout: &Layout) -> Cluster {
        let mut cluster = Cluster { number: layout.number, ..Cluster::default() };
        let now = Now { monotonic: Duration::ZERO, wall: 1_700_000_000_000_000 };
        for name in &layout.nodes {
            let at = cluster.join(layout, *name, now);
            if !layout.absent.contains(name) {
                cluster.host(at).create_log();
            }
            if !layout.fresh {
                cluster.host(at).pass(Duration::from_secs(10));
            }
            if !layout.absent.contains(name) {
                cluster.start(at);
            }
            while cluster.hosts[at].wants_answer() {
                cluster.answer(at, false);
            }
        }
        if !layout.fresh {
            // Nobody is still expected to be connecting.
            for at in 0..cluster.hosts.len() {
                cluster.host(at).pass(Duration::from_secs(1));
            }
        }
        cluster.notes.clear();
        cluster
    }

    /// Adds a host with a store of its own, and does not start it.
    pub(crate) fn join(&mut self, layout: &Layout, name: Name, now: Now) -> usize {
        let at = self.add(layout.config(name), now);
        self.host(at).released = layout.released.contains(&name);
        self.replace_store(at);
        at
    }

    pub(crate) fn add(&mut self, config: Config, now: Now) -> usize {
        let at = self.hosts.len();
        let serial = u32::from(self.number) << 24 | (at as u32) << 16;
        self.hosts.push(Arc::new(Host::new(config, now, serial)));
        at
    }

    /// A host, to change.
    pub fn host(&mut self, at: usize) -> &mut Host {
        Arc::make_mut(&mut self.hosts[at])
    }

    pub(crate) fn store(&mut self, at: usize) -> &mut Store {
        &mut self.stores[self.hosts[at].config.store as usize]
    }

    pub(crate) fn replace_store(&mut self, at: usize) {
        let id = self.stores.len() as StoreId;
        self.stores.push(Store::default());
        Arc::make_mut(&mut self.host(at).config).store = id;
    }

    /// Gives a node an input, if it is up, and carries out the effects.
    pub fn step(&mut self, at: usize, input: Input) {
        if let Input::Request { request: Request::Clear { id }, .. } | Input::Resolve { id, .. } =
            input
        {
            self.oracle.on_clear(id);
        }
        let host = self.host(at);
        let (Some(me), Some(node)) = (host.link(), &mut host.node) else { return };
        let mut effects = Vec::new();
        node.step(host.now, input, &mut effects);
        node.check_invariants();
        let run_ends = effects.iter().any(|effect| matches!(effect, Effect::EndRun(_)));
        for effect in effects {
            match &effect {
                Effect::Send { to, message } => {
                    self.send(at, me.peer, *to, message.clone());
                    continue;
                }
                Effect::Append { record, urgent } => {
                    self.host(at).unsynced.push((record.clone(), *urgent));
                }
                Effect::Call(call) => self.host(at).calls.push_back(call.clone()),
                Effect::Event(id, event) => self.oracle.on_event(*id, event),
                Effect::Reply { reply: Reply::Status(status), .. } => {
                    self.oracle.on_status(status);
                }
                Effect::Reached(point) if self.hosts[at].crash_at == Some(*point) => {
                    return self.crash(at);
                }
                _ => {}
            }
            self.notes.push((at, Note::Did(effect)));
        }
        if run_ends {
            self.close_streams(at);
            let incarnation = self.host(at).next_serial();
            self.step(at, Input::NewRun { incarnation });
            self.connect_all(at);
        }
    }

    fn send(&mut self, from: usize, sender: Peer, to: Peer, message: Message) {
        self.oracle.require(self.hosts[from].may_send(&message), "a message left before its sync");
        let is_receiver = |host: &Arc<Host>| host.link().is_some_and(|link| link.peer == to);
        if let Some(to) = self.hosts.iter().position(is_receiver) {
            let envelope = Envelope { from, sender, to, message: Some(message) };
            self.notes.push((from, Note::Sent(envelope.clone())));
            self.network.push(envelope);
        }
    }

    /// Delivers what the caller has taken from the network.
    pub fn deliver(&mut self, Envelope { sender, to, message, .. }: Envelope) {
        let input = match message {
            Some(message) => Input::Message { from: sender, message },
            None => Input::Unlinked(sender),
        };
        self.step(to, input);
    }

    /// Makes all that a node has appended durable.
    pub fn sync(&mut self, at: usize) {
        let position = self.host(at).sync();
        self.notes.push((at, Note::Synced));
        self.step(at, Input::Durable(position));
    }

    /// Lets the resource take its oldest call, or `fail` it.
    pub fn answer(&mut self, at: usize, fail: bool) {
        let Some(call) = self.host(at).calls.pop_front() else { return };
        let answer = if fail { Store::failure(&call) } else { self.call_store(at, &call) };
        self.notes.push((at, Note::Called(call, answer.clone())));
        if let Some(answer) = answer {
            self.step(at, Input::Answer(answer));
        }
    }

    pub(crate) fn call_store(&mut self, at: usize, call: &Call) -> Option<Answer> {
        self.change_store(at, |store| store.call(call))
    }

    /// Changes a host's store, and shows the oracle what has changed.
    pub(crate) fn change_store<T>(&mut self, at: usize, change: impl FnOnce(&mut Store) -> T) -> T {
        let store = &mut self.stores[self.hosts[at].config.store as usize];
        let before = store.clone();
        let answer = change(store);
        for (id, held) in store.0.iter().filter(|(id, held)| before.0.get(id) != Some(held)) {
            self.oracle.on_store(*id, *held);
        }
        answer
    }

    /// Lets time pass at one node alone.
    pub fn time_out(&mut self, at: usize, time: Duration) {
        self.host(at).pass(time);
        self.step(at, Input::Tick);
    }

    /// Ends a node's streams. What it has sent is still in flight, followed by the end of each stream.
    fn close_streams(&mut self, at: usize) {
        let Some(me) = self.hosts[at].link() else { return };
        for to in self.peers(at) {
            self.network.push(Envelope { from: at, sender: me.peer, to, message: None });
        }
        self.network.retain(|envelope| envelope.to != at);
    }

    /// Kills a node.
    pub fn crash(&mut self, at: usize) {
        if self.hosts[at].node.is_some() {
            self.close_streams(at);
            self.host(at).crash();
            self.store(at).crash();
            self.notes.push((at, Note::Crashed));
        }
    }

    /// Starts a node from its durable records, and connects it.
    pub fn start(&mut self, at: usize) {
        self.host(at).start();
        self.connect_all(at);
        self.step(at, Input::Tick);
    }

    /// Starts a node whose peers tell it at once that its log has gone back (E2).
    pub fn start_as_restored(&mut self, at: usize) {
        self.host(at).start();
        let log = self.host(at).next_serial().into();
        self.step(at, Input::NewLog(log));
        self.connect_all(at);
        self.step(at, Input::Tick);
    }

    /// The running hosts that `at` keeps a stream to: TMs to all, and witnesses to each other.
    fn peers(&self, at: usize) -> Vec<usize> {
        let Some(me) = self.hosts[at].link() else { return Vec::new() };
        let wired = |other: Link| {
            other.peer.name != me.peer.name
                && (me.role.is_tm() || other.role.is_tm() || (me.decides() && other.decides()))
        };
        (0..self.hosts.len())
            .filter(|other| !self.cuts.contains(&(at.min(*other), at.max(*other))))
            .filter(|other| self.hosts[*other].link().is_some_and(wired))
            .collect()
    }

    fn connect_all(&mut self, at: usize) {
        for other in self.peers(at) {
            self.connect(at, other);
        }
    }

    /// Links two hosts, unless they are linked. Either may start a new run on seeing the other, which
    /// links them anew.
    fn connect(&mut self, a: usize, b: usize) {
        for (at, other) in [(a, b), (b, a)] {
            let (Some(node), Some(link)) = (self.hosts[at].node(), self.hosts[other].link()) else {
                continue;
            };
            let link = Link { released: link.released || self.hosts[at].released, ..link };
            if !node.links().any(|known| *known == link) {
                if let Some(templates) = self.hosts[other].config.templates.clone() {
                    self.step(at, Input::Joinable(link.peer, templates));
                }
                self.step(at, Input::Linked(link));
            }
        }
    }

    /// Breaks the stream between two hosts, and keeps them apart. Both notice at once.
    pub fn cut(&mut self, a: usize, b: usize) {
        self.cuts.push((a.min(b), a.max(b)));
        for (at, other) in [(a, b), (b, a)] {
            if let Some(link) = self.hosts[other].link() {
                self.step(at, Input::Unlinked(link.peer));
            }
        }
    }

    /// Undoes every cut.
    pub fn heal(&mut self) {
        for (a, b) in std::mem::take(&mut self.cuts) {
            if self.peers(a).contains(&b) {
                self.connect(a, b);
            }
        }
    }
}
