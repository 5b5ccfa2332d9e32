//! The cluster's nodes, and how many more of them can be lost.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::{self, Write};

use assent_cluster::settings::role_name;
use assent_core::{Link, Name, Role, UnsettledState};
use assent_proto::v1::Card;

use super::html::{Text, names_or, table, tag};
use crate::console::gossip::own_card;
use crate::console::waits::Wait;
use crate::shared::Shared;

/// One node, with all its replicas.
struct Entry {
    name: Name,
    role: Role,
    /// The address in this node's cluster file.
    address: Option<String>,
    links: Vec<Link>,
    cards: Vec<Card>,
    /// The protocols that it witnesses, by this node's cluster file.
    witnesses: Vec<&'static str>,
}

/// The nodes that this one knows of, itself included.
pub(super) struct Roll {
    me: Name,
    own: Card,
    entries: Vec<Entry>,
    /// How many witnesses of 2PC a TM hears beyond a majority.
    spare: Option<isize>,
}

/// Says where a node's cluster file differs from this one's. A participant that witnesses nothing needs only the TMs
/// in its file.
fn difference(theirs: &Card, ours: &Card) -> Option<String> {
    let list = |what: &str, names: &[String]| Some(format!("its {what}: {}", names.join(", ")));
    let is_partial = theirs.two_phase.is_empty() || ours.two_phase.is_empty();
    if theirs.tms != ours.tms {
        list("TMs", &theirs.tms)
    } else if is_partial {
        None
    } else if theirs.two_phase != ours.two_phase {
        list("witnesses of 2PC", &theirs.two_phase)
    } else if theirs.three_phase != ours.three_phase {
        list("witnesses of 3PC", &theirs.three_phase)
    } else {
        (theirs.settings != ours.settings).then(|| "its timeouts or limits".into())
    }
}

impl Entry {
    fn is_well(&self) -> bool {
        let is_fine = |card: &Card| card.state == "ready" && card.troubles.is_empty();
        !self.links.is_empty() && self.cards.iter().all(is_fine)
    }

    /// One piece of HTML for each different thing that the node's replicas say.
    fn each(&self, say: impl Fn(&Card) -> String) -> String {
        Vec::from_iter(self.cards.iter().map(say).collect::<BTreeSet<_>>()).join("<br>")
    }

    fn health(&self) -> String {
        let state = |card: &Card| {
            let class = match card.state.as_str() {
                "ready" if card.troubles.is_empty() => "good",
                "unwell" => "bad",
                _ => "warn",
            };
            let troubles = card.troubles.iter().map(|text| format!(" It is {}.", Text(text)));
            tag(class, &card.state) + &troubles.collect::<String>()
        };
        let state = if self.cards.is_empty() { tag("good", "up") } else { self.each(state) };
        match self.links.len() {
            0 => tag("bad", "down"),
            1 => state,
            replicas => format!("{state} {replicas} replicas"),
        }
    }

    fn version(&self) -> String {
        // Of the nodes that have a log, only the first release's know no charters.
        let is_first = self.links.iter().any(|link| link.released && link.birth.is_some());
        match self.cards[..] {
            [] if is_first && self.role != Role::Etcd => "0.1.0".into(),
            _ => self.each(|card| Text(&card.version).to_string()),
        }
    }
}

impl Roll {
    /// `links` are the node's links, the one to itself included.
    pub(super) fn call(shared: &Shared, links: &[Link]) -> Roll {
        let (me, config, own) = (shared.me.name, &shared.config, own_card(shared));
        let mut nodes = shared.expected_nodes(links);
        for name in shared.peers.participants_ever().into_iter().filter(|_| shared.me.role.is_tm())
        {
            if nodes.iter().all(|(other, _)| *other != name) {
                nodes.push((name, Role::Participant));
            }
        }
        let mut cards: BTreeMap<Name, Vec<Card>> = [(me, vec![own.clone()])].into();
        for told in shared.console.lock().peers.values() {
            cards.entry(told.name).or_default().extend(told.card.clone());
        }
        let entry = |(name, role)| {
            let seats = [("2PC", &config.witnesses), ("3PC", &config.participant_witnesses)];
            let seats = seats.into_iter().filter(|(_, names)| names.contains(&name));
            Entry {
                name,
                role,
                address: shared.cluster.settings().node(name).and_then(|n| n.address.clone()),
                links: links.iter().filter(|link| link.peer.name == name).copied().collect(),
                cards: cards.remove(&name).unwrap_or_default(),
                witnesses: seats.map(|(protocol, _)| protocol).collect(),
            }
        };
        let entries = nodes.into_iter().map(entry).collect();
        Roll { me, entries, spare: shared.spare_witnesses(links), own }
    }

    fn names(&self, wanted: impl Fn(&Entry) -> bool) -> Vec<Name> {
        self.entries.iter().filter(|entry| wanted(entry)).map(|entry| entry.name).collect()
    }

    pub(super) fn participants(&self) -> Vec<Name> {
        self.names(|entry| entry.role == Role::Participant)
    }

    pub(super) fn tms(&self) -> Vec<Name> {
        self.names(|entry| entry.role.is_tm())
    }

    /// The role of the named node, if this one has no link to it.
    pub(super) fn role_if_down(&self, name: Name) -> Option<Role> {
        let entry = self.entries.iter().find(|entry| entry.name == name);
        entry.filter(|entry| entry.links.is_empty()).map(|entry| entry.role)
    }

    /// The node's name, as a link to its console if it is another TM.
    fn name_of(&self, entry: &Entry) -> String {
        match entry.address.as_deref().filter(|_| entry.role.is_tm() && entry.name != self.me) {
            Some(address) => format!(r#"<a href="//{}/">{}</a>"#, Text(address), entry.name),
            None => entry.name.to_string(),
        }
    }

    /// Links to the consoles of the other TMs.
    pub(super) fn other_consoles(&self) -> String {
        let others = self.entries.iter().filter(|e| e.role.is_tm() && e.name != self.me);
        others.map(|entry| self.name_of(entry)).collect::<Vec<_>>().join(" or ")
    }

    /// Says how many more nodes the cluster can lose.
    fn margin(&self) -> String {
        let tms = self.names(|entry| entry.role.is_tm() && !entry.links.is_empty()).len();
        let witnesses = names_or(&self.names(|entry| entry.witnesses.contains(&"2PC")), "none");
        let has_etcd = self.entries.iter().any(|entry| entry.role == Role::Etcd);
        match self.spare {
            None => String::new(),
            Some(..0) => format!("2PC cannot commit until a majority of {witnesses} is up."),
            Some(_) if has_etcd => {
                format!("etcd is the witness of 2PC, so {} more of the TMs can be lost.", tms - 1)
            }
            Some(0) => format!("No more of the witnesses of 2PC ({witnesses}) can be lost."),
            Some(spare) => {
                let last = if tms == 1 { format!(", but not {}", self.me) } else { String::new() };
                format!("{spare} more of the witnesses of 2PC ({witnesses}) can be lost{last}.")
            }
        }
    }

    /// Sums the cluster up in a line or two.
    pub(super) fn write_verdict(&self, f: &mut String, stuck: &[Vec<&Wait>]) -> fmt::Result {
        let down = self.names(|entry| entry.links.is_empty());
        let unwell = self.names(|entry| !entry.links.is_empty() && !entry.is_well());
        let is_damaged = stuck.iter().any(|views| views[0].tx.state == UnsettledState::Damaged);
        let of = |names: &[Name], what: &str| {
            let verb = if names.len() == 1 { "is" } else { "are" };
            (!names.is_empty()).then(|| format!("{} {verb} {what}.", names_or(names, "")))
        };
        let what = if is_damaged { "damaged" } else { "stuck" };
        let stuck =
            (!stuck.is_empty()).then(|| format!(r##"<a href="#stuck">Something is {what}.</a>"##));
        let news = [of(&down, "down"), of(&unwell, "not well"), stuck];
        let news = news.into_iter().flatten().collect::<Vec<_>>().join(" ");
        let (class, news) = match news.as_str() {
            "" => ("good", "Every node is ready."),
            news if is_damaged || self.spare.is_some_and(|spare| spare < 0) => ("bad", news),
            news => ("warn", news),
        };
        writeln!(f, r#"<p class="verdict {class}"><strong>{news}</strong> {}</p>"#, self.margin())
    }

    pub(super) fn write_table(&self, f: &mut String) -> fmt::Result {
        f.push_str("<section id=\"nodes\" data-live><h2>Nodes</h2>\n");
        let file = |card: &Card| match difference(card, &self.own) {
            Some(what) => format!("{} {}", tag("warn", "differs"), Text(&what)),
            None => format!("as on {}", self.me),
        };
        let row = |entry: &Entry| {
            let is_me = entry.name == self.me;
            [
                format!("<b>{}</b>", self.name_of(entry)),
                entry.health(),
                role_name(entry.role).into(),
                entry.witnesses.join(", "),
                entry.version(),
                if is_me { "this one".into() } else { entry.each(file) },
                Text(entry.address.as_deref().unwrap_or_default()).to_string(),
            ]
        };
        let headings =
            ["Node", "Health", "Role", "Witness of", "Version", "Cluster file", "Address"];
        table(f, headings, self.entries.iter().map(row))?;
        f.write_str("</section>\n")
    }
}
