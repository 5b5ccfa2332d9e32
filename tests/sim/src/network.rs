//! Streams between hosts, and what happens to the messages on them.

use assent_core::{Input, Link, LogId, Message, Peer};

use crate::plan::{Chance, MS};
use crate::process::{Process, host_of};
use crate::world::{Event, World};

/// How often a node looks whether there is another that it should dial.
pub(crate) const REDIAL: u64 = 60 * MS;

/// A message on its way.
#[derive(Clone)]
pub(crate) struct Letter {
    pub(crate) to: Peer,
    from: Peer,
    message: Message,
    /// The sender's log, and how far it had synced (E2).
    position: Option<(LogId, u64)>,
}

/// Whether `process` lets `peer` link. One that its file does not list needs a seat in some charter, unless
/// it is a participant that calls a TM.
fn accepts(process: &Process, peer: &Process) -> bool {
    let (name, role) = (peer.run.name, peer.config.role);
    process.config.trusts(name)
        || (process.config.role.is_tm() && !role.is_tm())
        || process.node.knows_as_witness(name, role)
}

impl World {
    /// Whether `a` dials `b`, and each accepts the other's Hello, by the rules of the runtime.
    fn dials(&self, a: usize, b: usize) -> bool {
        let (Some(one), Some(other)) = (&self.hosts[a].process, &self.hosts[b].process) else {
            return false;
        };
        let (caller, callee) = (one.run.name, other.run.name);
        let is_listed = match (one.config.role.is_tm(), other.config.role.is_tm()) {
            (false, true) => one.config.tms.contains(&callee),
            (true, true) => one.config.tms.contains(&callee) && callee < caller,
            (true, false) => false,
            (false, false) => {
                one.config.has_log(callee) && one.config.has_log(caller) && callee < caller
            }
        };
        let is_needed = || one.node.needed_witnesses().iter().any(|seat| seat.name == callee);
        let listens = other.config.addresses.iter().any(|(name, _)| *name == callee);
        (caller != callee && listens && (is_listed || is_needed()))
            && (accepts(one, other) && accepts(other, one))
    }

    pub(crate) fn redial(&mut self, run: Peer) {
        if !self.is_alive(run) {
            return;
        }
        self.after(REDIAL, Event::Redial(run));
        for other in 0..self.hosts.len() {
            let is_new = |peer| !self.is_linked(run, peer) && self.dials(host_of(run), other);
            if self.hosts[other].peer().is_some_and(is_new) {
                self.streams_change(host_of(run), other);
            }
        }
    }

    pub(crate) fn send(&mut self, from: Peer, to: Peer, message: Message) {
        let (rates, host) = (self.plan.rates, &self.hosts[host_of(from)]);
        if host.cuts[host_of(to)] > 0 || rates.loss.hits(&mut self.rng) {
            return self.counts.note("messages lost");
        }
        let position = host.disk.as_ref().and_then(|disk| disk.position());
        let letter = Letter { to, from, message, position };
        if rates.repeat.hits(&mut self.rng) {
            self.counts.note("messages repeated");
            let delay = self.latency(Chance(500));
            self.after(delay, Event::Deliver(letter.clone()));
        }
        let delay = self.latency(rates.slow_message);
        self.after(delay, Event::Deliver(letter));
    }

    /// A late message may outlive its stream, and even reach a later run of its node.
    pub(crate) fn deliver(&mut self, Letter { to, from, message, position }: Letter) {
        let Some(to) = self.hosts[host_of(to)].run() else { return };
        if !self.is_linked(to, from) {
            self.notice(to, from); // A handshake comes before any message.
        }
        if let (Some(process), Some((log, position))) = (self.process(to), position) {
            let heard = process.heard.entry(from.name).or_insert((log, position));
            if heard.0 != log || heard.1 < position {
                *heard = (log, position);
            }
        }
        self.step(to, Input::Message { from, message });
    }

    fn is_linked(&self, at: Peer, other: Peer) -> bool {
        let process = self.hosts[host_of(at)].process.as_ref().filter(|process| process.run == at);
        process.is_some_and(|process| process.node.links().any(|link| link.peer == other))
    }

    /// Brings what `at` believes of its stream to `other` into line with the truth.
    pub(crate) fn notice(&mut self, at: Peer, other: Peer) {
        let (a, b) = (host_of(at), host_of(other));
        let open = self.hosts[a].cuts[b] == 0 && self.hosts[b].cuts[a] == 0;
        let link = self.hosts[b].link().filter(|link| open && link.peer == other);
        let ends = self.hosts[b].run().zip(self.hosts[a].peer());
        let is_half_open = ends.is_some_and(|(there, here)| self.is_linked(there, here));
        match (link, self.is_linked(at, other)) {
            (Some(link), false) if is_half_open || self.dials(a, b) || self.dials(b, a) => {
                let here = self.hosts[a].link().is_some_and(|own| own.released && own.decides());
                let theirs =
                    self.hosts[b].process.as_ref().and_then(|p| p.config.templates.clone());
                if let Some(templates) = theirs {
                    self.step(at, Input::Joinable(other, templates));
                }
                self.step(at, Input::Linked(Link { released: link.released || here, ..link }));
                if !is_half_open && let Some(here) = self.hosts[a].peer() {
                    self.notice_later(b, here);
                }
            }
            (None, true) => self.step(at, Input::Unlinked(other)),
            _ => {}
        }
    }

    /// A reset is noticed at once, and silence only when a keepalive runs out.
    pub(crate) fn notice_later(&mut self, host: usize, other: Peer) {
        let Some(at) = self.hosts[host].run() else { return };
        if host != host_of(other) {
            let most = if self.now == 0 || self.rng.u8(..3) > 0 { 5 * MS } else { 200 * MS };
            let delay = self.rng.u64(..most);
            self.after(delay, Event::Notice { at, other });
        }
    }

    /// Lets both ends, each in its own time, find out how their stream stands.
    pub(crate) fn streams_change(&mut self, a: usize, b: usize) {
        for (host, other) in [(a, b), (b, a)] {
            if let Some(other) = self.hosts[other].peer() {
                self.notice_later(host, other);
            }
        }
    }

    /// Tells `host` that its stream to `other` has broken, whatever the truth.
    pub(crate) fn break_stream(&mut self, host: usize, other: usize) {
        if let (Some(at), Some(peer)) = (self.hosts[host].run(), self.hosts[other].peer())
            && self.is_linked(at, peer)
        {
            let outage = self.outage();
            self.after(0, Event::Break { at, other: peer, outage });
        }
    }

    /// Blocks these directions for this long.
    pub(crate) fn cut(&mut self, cuts: Vec<(usize, usize)>, outage: u64) {
        self.log(format_args!("cut {cuts:?}"));
        for &(from, to) in &cuts {
            self.hosts[from].cuts[to] += 1;
            self.streams_change(from, to);
        }
        let delay = outage.min(self.plan.heal_at - self.now);
        self.after(delay, Event::Mend(cuts));
    }

    pub(crate) fn mend(&mut self, cuts: &[(usize, usize)]) {
        self.log(format_args!("mend {cuts:?}"));
        for &(from, to) in cuts {
            self.hosts[from].cuts[to] -= 1;
            self.streams_change(from, to);
        }
    }
}
