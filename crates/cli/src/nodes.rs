//! `assent nodes`: shows which nodes are up, which have no link to each other, and where their cluster
//! files, versions or clocks differ.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use anyhow::Result;
use assent_client::{Cluster, Name};
use assent_cluster::settings::{ETCD, join, parse_duration, role_name};
use assent_core::Role;
use assent_proto::v1::{Description, Seat};
use serde::Serialize;

use crate::output::{Exit, Output, note};
use crate::survey::{Found, Survey, file_names, has_seat};

#[derive(clap::Args)]
pub struct Args {
    /// Wait up to this long for every node to be ready and connected, and exit with 3 if one is not
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    wait: Option<Duration>,
}

/// The witnesses that a cluster file gives.
#[derive(PartialEq, Serialize)]
struct Witnesses {
    two_phase: BTreeSet<String>,
    three_phase: BTreeSet<String>,
}

impl Witnesses {
    /// Those of the described node's file. A node of the first release does not say.
    fn of(description: &Description) -> Option<Witnesses> {
        let names = |seats: &[Seat]| seats.iter().map(|seat| seat.name.clone()).collect();
        let file = description.file.as_ref()?;
        Some(Witnesses {
            two_phase: names(&file.two_phase),
            three_phase: names(&file.participants),
        })
    }
}

impl std::fmt::Display for Witnesses {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let list = |names: &BTreeSet<String>| match names.is_empty() {
            true => "none".into(),
            false => Vec::from_iter(names.iter().cloned()).join(", "),
        };
        write!(
            f,
            "witnesses of 2PC: {}; of 3PC: {}",
            list(&self.two_phase),
            list(&self.three_phase)
        )
    }
}

/// One node's row in the output.
#[derive(Default, Serialize)]
struct Line {
    name: String,
    role: &'static str,
    address: Option<String>,
    up: bool,
    note: String,
    /// True if the command's cluster file lists the node.
    listed: bool,
    /// The witnesses in the node's own cluster file, if it says.
    witnesses: Option<Witnesses>,
    /// True if an upgrade cannot finish until this node is upgraded and running.
    awaited: bool,
    /// How far its wall clock is ahead of this host's, if it says.
    clock_offset_ms: Option<i64>,
    /// The kinds of trouble that it reports, as the metric `assent_trouble` names them.
    troubles: Vec<String>,
    /// True if `--wait` has nothing to wait for on this node.
    #[serde(skip)]
    connected: bool,
}

fn replicas(count: usize) -> Option<String> {
    (count > 1).then(|| format!("{count} replicas"))
}

/// The least and the most that the node's clock can be ahead of this host's, in microseconds. The node read
/// it at some moment during the call.
fn clock_offsets(node: &Found) -> Option<(i128, i128)> {
    let wall = i128::from(node.answer.as_ref().ok().filter(|seen| seen.wall != 0)?.wall);
    Some((wall - i128::from(node.asked.1), wall - i128::from(node.asked.0)))
}

/// One survey, and the cluster file to compare it with.
struct View<'a> {
    cluster: &'a Cluster,
    survey: Survey,
    ours: Witnesses,
}

impl View<'_> {
    async fn take(cluster: &Cluster) -> Result<View<'_>> {
        let settings = cluster.settings();
        let names = |names: Vec<Name>| names.iter().map(Name::to_string).collect();
        let ours = Witnesses {
            two_phase: names(settings.two_phase_witnesses().unwrap_or_default()),
            three_phase: names(settings.participant_witnesses()),
        };
        Ok(View { cluster, survey: Survey::take(cluster).await?, ours })
    }

    /// Whether the cluster file of `node` lists `peer`, and if so whether with an address. The command's
    /// file stands in for that of a node that does not say.
    fn entry(&self, node: &Found, peer: Name) -> Option<bool> {
        match node.answer.as_ref().ok().filter(|seen| !seen.listed.is_empty()) {
            Some(seen) => {
                let entry = seen.listed.iter().find(|listed| listed.name == peer.as_str());
                entry.map(|listed| !listed.address.is_empty())
            }
            None => self.cluster.settings().node(peer).map(|listed| listed.address.is_some()),
        }
    }

    /// Whether the node is a participant that runs with no port, so that only its links show it.
    fn runs_without_address(&self, node: &Found) -> bool {
        let name = node.name.as_str();
        let peers = self.survey.answering().flat_map(|(_, seen)| &seen.peers);
        let has_no_log = peers.into_iter().any(|peer| peer.name == name && peer.has_no_log);
        let unaddressed = self.survey.nodes.iter().any(|n| self.entry(n, node.name) == Some(false));
        node.answer.is_err()
            && !node.role.is_tm()
            && self.survey.links_to(node.name) > 0
            && (has_no_log || unaddressed)
    }

    /// Whether two running nodes should have a link, by the files that they are on.
    fn should_link(&self, node: &Found, peer: &Found) -> bool {
        if peer.answer.is_err() {
            // Its file may be any of those in use, and it dials only the TMs that are in it.
            let known = self.survey.answering().all(|(n, _)| self.entry(n, node.name).is_some());
            return node.role.is_tm() && known && self.runs_without_address(peer);
        }
        let entries = self.entry(node, peer.name).zip(self.entry(peer, node.name));
        let has_tm = node.role.is_tm() || peer.role.is_tm();
        node.name != peer.name && entries.is_some_and(|(one, other)| has_tm || (one && other))
    }

    fn is_upgrading(&self) -> bool {
        self.survey.answering().any(|(_, seen)| seen.upgrading)
    }

    /// Whether an upgrade that has begun must wait for this node to be upgraded, or to be started.
    fn is_awaited(&self, node: &Found) -> bool {
        let name = node.name.as_str();
        let mut answers = self.survey.answering().map(|(_, seen)| seen);
        match &node.answer {
            Ok(seen) => seen.file.is_none() && answers.any(|seen| seen.file.is_some()),
            Err(_) => answers.any(|seen| seen.awaited.iter().any(|awaited| awaited == name)),
        }
    }

    /// Says how far the node's clock is from this host's, if that is certainly more than
    /// `timeouts.clock_skew`. If no node's is, it compares the nodes with each other.
    fn clock_note(&self, node: &Found) -> Option<String> {
        let allowed = self.cluster.settings().timeouts.clock_skew.as_micros() as i128;
        let gap = |(least, most): (i128, i128), (low, high): (i128, i128)| {
            let apart = least - high > allowed || low - most > allowed;
            apart.then_some((least + most - low - high) / 2)
        };
        let own = clock_offsets(node)?;
        let others = || self.survey.nodes.iter().filter_map(|n| Some((n.name, clock_offsets(n)?)));
        let (gap, whose) = match others().any(|(_, other)| gap(other, (0, 0)).is_some()) {
            true => (gap(own, (0, 0))?, "this host".into()),
            false => {
                others().find_map(|(name, other)| Some((gap(own, other)?, name.to_string())))?
            }
        };
        let side = if gap > 0 { "ahead of" } else { "behind" };
        let seconds = ((gap.unsigned_abs() + 500_000) / 1_000_000).max(1) as u64;
        let gap = humantime::format_duration(Duration::from_secs(seconds));
        Some(format!("its clock is about {gap} {side} {whose}'s"))
    }

    /// Says which file the node is on, if the nodes and the command are not all on one.
    fn file_note(&self, witnesses: Option<&Witnesses>) -> Option<String> {
        let mut all = self.survey.answering().filter_map(|(_, seen)| Witnesses::of(seen));
        let witnesses = witnesses.filter(|_| all.any(|theirs| theirs != self.ours))?;
        let which = if *witnesses == self.ours { "this" } else { "another" };
        Some(format!("on {which} cluster file ({witnesses})"))
    }

    /// Says who still counts on a node that the command's file does not make reachable.
    fn leftover_note(&self, node: &Found) -> Option<String> {
        let counts = |(other, seen): &(&Found, &Description)| {
            other.name != node.name
                && (file_names(seen, node.name) || has_seat(&seen.needs, node.name))
        };
        let others = join(self.survey.answering().filter(counts).map(|(other, _)| other.name));
        let what = match self.cluster.settings().node(node.name) {
            Some(_) if node.in_file || (others.is_empty() && node.answer.is_err()) => return None,
            Some(_) => "has no address in this cluster file",
            None => "not in this cluster file",
        };
        Some(if others.is_empty() { what.into() } else { format!("{what}, but named by {others}") })
    }

    fn line(&self, node: &Found) -> Line {
        let listed = self.cluster.settings().node(node.name).is_some();
        let (up, connected, state) = match &node.answer {
            Ok(seen) if seen.ready => {
                let peers = self.survey.nodes.iter().filter(|peer| self.should_link(node, peer));
                let unheard = peers.map(|peer| peer.name).filter(|name| !node.hears(name.as_str()));
                let unheard = Some(join(unheard)).filter(|names| !names.is_empty());
                (true, unheard.is_none(), unheard.map(|names| format!("does not hear {names}")))
            }
            Ok(_) => (true, false, Some("starting or stopping".into())),
            Err(_) if self.runs_without_address(node) && node.in_file => {
                (true, true, Some("on another cluster file, which gives it no address".into()))
            }
            Err(_) if self.runs_without_address(node) => {
                (true, true, replicas(self.survey.links_to(node.name)))
            }
            Err(_) if listed && !node.in_file => (false, false, Some("no TM hears it".into())),
            Err(error) => (false, false, Some(error.to_string())),
        };
        let awaited = self.is_awaited(node);
        // Once no node is awaited the upgrade ends by itself, and the witnesses may not change until then.
        let finishing = node.answer.as_ref().is_ok_and(|seen| seen.upgrading)
            && !self.survey.nodes.iter().any(|node| self.is_awaited(node));
        let witnesses = node.answer.as_ref().ok().and_then(Witnesses::of);
        let troubles = node.troubles();
        let notes = [
            state,
            node.answer
                .as_ref()
                .is_ok_and(|seen| seen.ready && seen.draining)
                .then(|| "draining".into()),
            self.leftover_note(node),
            self.file_note(witnesses.as_ref()),
            (awaited && up).then(|| "not upgraded, so the upgrade awaits it".into()),
            (awaited && !up && self.is_upgrading()).then(|| "the upgrade awaits it".into()),
            finishing.then(|| "finishing the upgrade".into()),
            self.clock_note(node),
        ];
        Line {
            name: node.name.to_string(),
            role: role_name(node.role),
            address: node
                .address
                .clone()
                .filter(|_| !listed || node.in_file || node.answer.is_ok()),
            up,
            note: notes
                .into_iter()
                .flatten()
                .chain(troubles.iter().map(|t| t.text.clone()))
                .collect::<Vec<_>>()
                .join("; "),
            listed,
            witnesses,
            awaited,
            clock_offset_ms: clock_offsets(node)
                .map(|(least, most)| ((least + most) / 2000) as i64),
            troubles: troubles.iter().map(|trouble| trouble.kind.clone()).collect(),
            connected: !listed || (connected && !finishing && troubles.iter().all(|t| !t.grave)),
        }
    }

    fn lines(&self) -> Vec<Line> {
        let mut lines: Vec<Line> = self.survey.nodes.iter().map(|node| self.line(node)).collect();
        if let Some(etcd) = &self.cluster.settings().etcd {
            let up = self.survey.nodes.iter().any(|node| node.hears(ETCD));
            lines.push(Line {
                name: ETCD.into(),
                role: ETCD,
                address: Some(etcd.endpoints.join(",")),
                up,
                note: if up { "" } else { "no TM can write to it" }.into(),
                listed: true,
                connected: up,
                ..Line::default()
            });
        }
        // The peers that remain have no address that anybody knows. Most are participants.
        let peers = self.survey.answering().flat_map(|(_, seen)| &seen.peers);
        let peers = peers.filter_map(|peer| Some((peer.name.parse().ok()?, peer.role().known()?)));
        for (name, role) in peers.collect::<BTreeSet<(Name, Role)>>() {
            if lines.iter().all(|line| line.name != name.as_str()) {
                lines.push(Line {
                    name: name.to_string(),
                    role: role_name(role),
                    up: true,
                    note: replicas(self.survey.links_to(name)).unwrap_or_default(),
                    connected: true,
                    ..Line::default()
                });
            }
        }
        lines
    }
}

pub async fn run(args: Args, cluster: &Cluster, out: Output) -> Result<Exit> {
    let started = Instant::now();
    let all_connected = |lines: &[Line]| lines.iter().all(|line| line.connected);
    let mut was_connected = false;
    let lines = loop {
        let lines = View::take(cluster).await?.lines();
        let connected = all_connected(&lines);
        // A TM that starts a new run, as at the end of an upgrade, closes its links a moment later. So
        // the wait ends only at the second good survey in a row.
        let is_over = |wait| if connected { was_connected } else { started.elapsed() >= wait };
        if args.wait.is_none_or(is_over) {
            break lines;
        }
        was_connected = connected;
        tokio::time::sleep(Duration::from_millis(if connected { 20 } else { 200 })).await;
    };
    out.value(&lines);
    let timed_out = args.wait.is_some() && !all_connected(&lines);
    let any_up = lines.iter().any(|line| line.up);
    let row = |line: Line| {
        let state = if line.up { "up" } else { "down" }.into();
        [line.name, line.role.into(), line.address.unwrap_or("-".into()), state, line.note]
    };
    let header = ["NAME", "ROLE", "ADDRESS", "STATE", ""].map(String::from);
    out.table([header].into_iter().chain(lines.into_iter().map(row)));
    if timed_out {
        note("error: not every node is ready and connected: see their logs, or --wait longer");
    }
    Ok(if any_up && !timed_out { Exit::Success } else { Exit::Unknown })
}
