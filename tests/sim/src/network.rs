//! Streams between hosts, and what happens to the messages on them.

use assent_core::{Input, Message, Peer};

use crate::plan::{Chance, MS};
use crate::process::host_of;
use crate::world::{Event, World};

impl World {
    /// Participants dial every TM, and witnesses each other.
    fn is_wired(&self, a: usize, b: usize) -> bool {
        let (one, other) = (&self.hosts[a], &self.hosts[b]);
        let witnesses = one.disk.is_some() && other.disk.is_some();
        a != b && (one.config.role.is_tm() || other.config.role.is_tm() || witnesses)
    }

    pub(crate) fn send(&mut self, from: Peer, to: Peer, message: Message) {
        let rates = self.plan.rates;
        if self.hosts[host_of(from)].cuts[host_of(to)] > 0 || rates.loss.hits(&mut self.rng) {
            return self.counts.note("messages lost");
        }
        if rates.repeat.hits(&mut self.rng) {
            self.counts.note("messages repeated");
            let delay = self.latency(Chance(500));
            self.after(delay, Event::Deliver { from, to, message: message.clone() });
        }
        let delay = self.latency(rates.slow_message);
        self.after(delay, Event::Deliver { from, to, message });
    }

    /// A late message may outlive its stream, and even reach a later run of its node.
    pub(crate) fn deliver(&mut self, from: Peer, to: Peer, message: Message) {
        let Some(to) = self.hosts[host_of(to)].run() else { return };
        if !self.is_linked(to, from) {
            self.notice(to, from); // A handshake comes before any message.
        }
        self.step(to, Input::Message { from, message });
    }

    fn is_linked(&mut self, at: Peer, other: Peer) -> bool {
        self.process(at).is_some_and(|process| process.node.links().any(|link| link.peer == other))
    }

    /// Brings what `at` believes of its stream to `other` into line with the truth.
    pub(crate) fn notice(&mut self, at: Peer, other: Peer) {
        let (a, b) = (host_of(at), host_of(other));
        let open = self.hosts[a].cuts[b] == 0 && self.hosts[b].cuts[a] == 0;
        let link = self.hosts[b].link().filter(|link| open && link.peer == other);
        match (link, self.is_linked(at, other)) {
            (Some(link), false) => self.step(at, Input::Linked(link)),
            (None, true) => self.step(at, Input::Unlinked(other)),
            _ => {}
        }
    }

    /// A reset is noticed at once, and silence only when a keepalive runs out.
    pub(crate) fn notice_later(&mut self, host: usize, other: Peer) {
        let Some(at) = self.hosts[host].run() else { return };
        if self.is_wired(host, host_of(other)) {
            let most = if self.now == 0 || self.rng.u8(..3) > 0 { 5 * MS } else { 200 * MS };
            let delay = self.rng.u64(..most);
            self.after(delay, Event::Notice { at, other });
        }
    }

    /// Lets both ends, each in its own time, find out how their stream stands.
    pub(crate) fn streams_change(&mut self, a: usize, b: usize) {
        for (host, other) in [(a, b), (b, a)] {
            if let Some(other) = self.hosts[other].run() {
                self.notice_later(host, other);
            }
        }
    }

    /// Tells `host` that its stream to `other` has broken, whatever the truth.
    pub(crate) fn break_stream(&mut self, host: usize, other: usize) {
        if let (Some(at), Some(peer)) = (self.hosts[host].run(), self.hosts[other].run())
            && self.is_linked(at, peer)
        {
            let outage = self.outage();
            self.after(0, Event::Break { at, other: peer, outage });
        }
    }

    /// Blocks these directions for a while.
    pub(crate) fn cut(&mut self, cuts: Vec<(usize, usize)>) {
        self.log(format_args!("cut {cuts:?}"));
        for &(from, to) in &cuts {
            self.hosts[from].cuts[to] += 1;
            self.streams_change(from, to);
        }
        let delay = self.outage().min(self.plan.heal_at - self.now);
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
