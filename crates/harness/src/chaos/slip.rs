//! Names what an operator can do to a node, on purpose or by a slip.

use assent_cluster::settings::Settings;
use assent_core::Role;

/// A family of slips that a plan may include.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Slips {
    /// The witnesses change by rolling restarts, so that nodes run on different cluster files
    Files,
    /// A node starts on an empty log, an older one, a backup, or another cluster's
    Logs,
    /// Wall clocks step forward or back
    Clocks,
}

/// The nodes that a cluster file lists.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Layout {
    /// The TMs and their roles, with the coordinators first.
    pub tms: Vec<(String, Role)>,
    /// The participants.
    pub participants: Vec<String>,
    /// The participant that has no address, if there is one.
    pub unaddressed: Option<String>,
}

impl Layout {
    /// The layout of a cluster file in which every node has an address.
    pub fn of(settings: &Settings) -> Layout {
        let mut tms: Vec<_> = settings.tms().map(|tm| (tm.name.to_string(), tm.role)).collect();
        tms.sort_by_key(|(_, role)| *role);
        let participants = settings.participants().map(|node| node.name.to_string()).collect();
        Layout { tms, participants, unaddressed: None }
    }

    /// Each node's name and role.
    pub(super) fn nodes(&self) -> impl Iterator<Item = (String, Role)> {
        let participants = self.participants.iter().map(|name| (name.clone(), Role::Participant));
        self.tms.iter().cloned().chain(participants)
    }

    /// The address that this file gives a node which listens at `address`.
    pub(super) fn address(&self, node: &str, address: String) -> Option<String> {
        (self.unaddressed.as_deref() != Some(node)).then_some(address)
    }
}

/// A log that takes the place of a node's own. The log that it replaces is put on a shelf.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum OtherLog {
    /// None at all, as when a volume is not mounted.
    Empty,
    /// That of the node's namesake in another cluster, whose name and layout are the same.
    Foreign,
    /// The copy that [`Change::BackUp`] made.
    Backup,
    /// The one on the shelf.
    Shelved,
}

/// A change to one node's files. Only a step of its clock happens while the node runs.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change {
    /// The node gets a cluster file with this layout. If it is not in the cluster, it joins.
    File(Layout),
    /// The node leaves the cluster, and keeps its data in case it joins again.
    Retire,
    /// The node dies for good, and its data with it.
    Destroy,
    /// The node's log is copied.
    BackUp,
    /// The node gets another log.
    Log(OtherLog),
    /// The node's wall clock is from now on this many milliseconds ahead of the system's.
    Clock(i64),
}
