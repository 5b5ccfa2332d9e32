//! Draws a lane for each node, which shows how busy it was, its faults, and how long they lasted.

use std::cmp::Reverse;

use super::axis::{Axis, cell, percent};
use crate::Step;
use crate::history::{History, Record};
use crate::text::{clipped, counted, shown};

const MAX_LANES: usize = 40;
/// How many cells a lane's activity is divided into.
const CELLS: usize = 120;
/// Outages are drawn more finely than activity, since many are brief.
const OUTAGE_CELLS: usize = 600;
/// For each kind of outage: its CSS class, the events that begin it, and the events that end it.
const OUTAGES: [(&str, &[&str], &[&str]); 5] = [
    ("down", &["crashed", "killed"], &["restarted", "started"]),
    ("frozen", &["frozen"], &["thawed", "crashed", "killed", "restarted"]),
    ("cut", &["partitioned"], &["healed"]),
    ("slow", &["slowed"], &["healed"]),
    ("hung", &["hung"], &["healed"]),
];

pub(super) struct Lane {
    pub name: String,
    /// A shade from 0 to 9 for each cell.
    pub activity: Vec<u64>,
    pub outages: Vec<Outage>,
    pub marks: Vec<Mark>,
}

/// A stretch in which a node was down, frozen, cut off, slow or hung. The fields are CSS values.
pub(super) struct Outage {
    pub class: &'static str,
    pub left: String,
    pub width: String,
}

/// The faults in one cell.
pub(super) struct Mark {
    pub class: &'static str,
    pub left: String,
    pub title: String,
}

/// The counts from which one lane is drawn.
struct Tally {
    activity: [u64; CELLS],
    /// The position on the axis of the lane's last event, other than a fault or a start.
    last_active: f64,
    /// Faults and starts, each with its place on the axis.
    changes: Vec<(f64, Record)>,
}

/// Builds the lanes. If there are too many nodes, those with faults get a lane first and then the
/// busiest. The rest share one lane.
pub(super) fn draw(history: &History, axis: &Axis) -> Vec<Lane> {
    let mut weights = vec![(false, 0_u32); history.node_count()];
    for record in &history.records {
        let (faulty, events) = &mut weights[record.node as usize];
        *faulty |= matches!(history.step(record), Step::Fault { .. });
        *events += 1;
    }
    let mut nodes: Vec<_> = (0..weights.len() as u32).collect();
    nodes.sort_by_key(|node| Reverse(weights[*node as usize]));
    nodes.truncate(MAX_LANES);
    nodes.sort_by_key(|node| history.name(*node));
    let mut lane_of = vec![nodes.len(); weights.len()];
    for (lane, node) in nodes.iter().enumerate() {
        lane_of[*node as usize] = lane;
    }

    let mut names: Vec<_> = nodes.iter().map(|node| shown(history.name(*node))).collect();
    let others = weights.len() - nodes.len();
    names.extend((others > 0).then(|| counted(others as u64, "other node")));
    let mut tallies: Vec<_> = names
        .iter()
        .map(|_| Tally { activity: [0; CELLS], last_active: 0.0, changes: Vec::new() })
        .collect();
    for record in &history.records {
        let Some(x) = axis.x(record) else { continue };
        let tally = &mut tallies[lane_of[record.node as usize]];
        if matches!(history.step(record), Step::Fault { .. } | Step::Started) {
            tally.changes.push((x, *record));
        } else {
            tally.activity[cell(x, CELLS)] += 1;
            tally.last_active = tally.last_active.max(x);
        }
    }
    let lane = |(index, (name, mut tally)): (usize, (String, Tally))| {
        tally.changes.sort_by(|a, b| a.0.total_cmp(&b.0));
        let peak = tally.activity.iter().copied().max().unwrap_or(0).max(1);
        Lane {
            name,
            activity: tally.activity.iter().map(|count| (count * 9).div_ceil(peak)).collect(),
            // In the shared lane, one node's restart would seem to end another's crash.
            outages: if index < nodes.len() { tally.outages(history) } else { Vec::new() },
            marks: tally.marks(history, axis),
        }
    };
    names.into_iter().zip(tallies).enumerate().map(lane).collect()
}

fn name<'a>(history: &'a History, change: &Record) -> &'a str {
    match history.step(change) {
        Step::Fault { name, .. } => name,
        _ => "started",
    }
}

impl Tally {
    fn outages(&self, history: &History) -> Vec<Outage> {
        let mut outages = Vec::new();
        for (class, begins, ends) in OUTAGES {
            let mut covered = [false; OUTAGE_CELLS];
            let mut cover =
                |from, to| covered[cell(from, OUTAGE_CELLS)..=cell(to, OUTAGE_CELLS)].fill(true);
            let mut since = None;
            for (x, change) in &self.changes {
                if begins.contains(&name(history, change)) {
                    since.get_or_insert(*x);
                } else if let Some(from) = since.take_if(|_| ends.contains(&name(history, change)))
                {
                    cover(from, *x);
                }
            }
            // No event ended this outage, so it runs to the end of the axis. The exception is a
            // node with later activity: it came back at an unknown time, so nothing is drawn.
            if let Some(from) = since.filter(|from| *from >= self.last_active) {
                cover(from, 1.0);
            }
            let share = |cells: usize| percent(cells as f64, OUTAGE_CELLS as f64);
            let mut left = 0;
            for run in covered.chunk_by(|a, b| a == b) {
                outages.extend(run[0].then(|| Outage {
                    class,
                    left: share(left),
                    width: share(run.len()),
                }));
                left += run.len();
            }
        }
        outages
    }

    fn marks(&self, history: &History, axis: &Axis) -> Vec<Mark> {
        let faults: Vec<_> = self
            .changes
            .iter()
            .filter(|(_, change)| *history.step(change) != Step::Started)
            .collect();
        let is_repair =
            |fault: &Record| matches!(name(history, fault), "restarted" | "thawed" | "healed");
        let mark = |together: &[&(f64, Record)]| {
            let (x, fault) =
                together.iter().find(|(_, fault)| !is_repair(fault)).unwrap_or(&together[0]);
            let more = if together.len() > 1 {
                format!(", and {} more", together.len() - 1)
            } else {
                String::new()
            };
            Mark {
                class: if is_repair(fault) { "repair" } else { "fault" },
                left: percent(*x, 1.0),
                title: format!(
                    "{}: {}{more}",
                    axis.label(*x),
                    clipped(&history.step(fault).to_string(), 80)
                ),
            }
        };
        faults.chunk_by(|a, b| cell(a.0, CELLS) == cell(b.0, CELLS)).map(mark).collect()
    }
}
