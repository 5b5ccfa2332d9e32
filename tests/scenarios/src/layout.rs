//! What a cluster file would say.

use std::sync::Arc;

use assent_core::{Config, Limits, Name, Role, Templates, Timeouts};

/// The nodes of a cluster, their settings, and how they start.
#[derive(Clone, Debug, Default)]
pub struct Layout {
    /// A name that starts with `c` is a coordinator's, with `b` a backup's, and else a participant's.
    pub nodes: Vec<Name>,
    /// The participants that have no address, and so no log.
    pub plain: Vec<Name>,
    /// The participants that services can join.
    pub joinable: Vec<Name>,
    /// The nodes that have yet to start for the first time.
    pub absent: Vec<Name>,
    /// The nodes that run the first release.
    pub released: Vec<Name>,
    /// Whether this is the first start, so that every log is born now.
    pub fresh: bool,
    /// Clusters with different numbers have no run and no log in common.
    pub number: u8,
    /// Whether nodes authenticate.
    pub tls: bool,
    /// Every node's limits.
    pub limits: Limits,
}

fn role(name: Name) -> Role {
    match name.as_str().chars().next() {
        Some('c') => Role::Coordinator,
        Some('b') => Role::Backup,
        _ => Role::Participant,
    }
}

impl Layout {
    pub(crate) fn config(&self, name: Name) -> Config {
        let (mut witnesses, participants): (Vec<Name>, Vec<Name>) =
            self.nodes.iter().partition(|name| role(**name).is_tm());
        let tms = witnesses.clone();
        let mut participant_witnesses = participants.clone();
        participant_witnesses.retain(|name| !self.plain.contains(name));
        if witnesses.len() % 2 == 0 {
            witnesses.extend(participant_witnesses.first());
        }
        // The one statement tells a service its branch.
        let templates = Templates { before: vec!["{branch}".into()], ..Templates::default() };
        Config {
            trusts_any_roster: !self.tls,
            name,
            role: role(name),
            store: 0,
            templates: self.joinable.contains(&name).then(|| Arc::new(templates)),
            addresses: tms
                .iter()
                .chain(&participant_witnesses)
                .map(|name| (*name, name.to_string()))
                .collect(),
            tms,
            witnesses,
            participant_witnesses,
            participants,
            timeouts: Timeouts::default(),
            limits: self.limits.clone(),
        }
    }
}
