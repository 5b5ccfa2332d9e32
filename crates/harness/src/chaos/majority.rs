//! Judges whether the faults of a moment leave the cluster all that it needs to commit the load.
//!
//! The judgement uses only what was done to the cluster, and never what the nodes say of themselves.

use std::collections::BTreeSet;

use assent_client::Protocol;
use assent_cluster::settings::Settings;

use super::CLIENTS;
use super::databases::SERVER;
use super::processes::MEMBER;

/// How many members the harness's etcd has.
const MEMBERS: usize = 3;

/// What the faults of a moment have taken away.
#[derive(Default)]
pub(super) struct Damage {
    /// The nodes, database servers and members of etcd that cannot do their work.
    pub(super) unwell: BTreeSet<String>,
    /// The pairs of ends between which nothing passes, in one direction or in both.
    pub(super) severed: BTreeSet<(String, String)>,
}

impl Damage {
    /// Whether some TM could commit every transfer of a load that uses `protocols`.
    ///
    /// That takes every participant. A transfer may need any of them, and its client waits for it,
    /// so one that is missing soon holds up all the clients.
    pub(super) fn spares_a_majority(&self, settings: &Settings, protocols: &[Protocol]) -> bool {
        let well = |node: &str| !self.unwell.contains(node);
        let is_severed =
            |one: &str, other: &str| self.severed.contains(&(one.into(), other.into()));
        settings.tms().any(|tm| {
            let tm = tm.name.as_str();
            let reaches = |end: &str| well(end) && !is_severed(tm, end) && !is_severed(end, tm);
            let has_participants = settings
                .participants()
                .all(|node| reaches(node.name.as_str()) && well(&format!("{}{SERVER}", node.name)));
            let has_witnesses = if settings.etcd.is_some() {
                2 * self.unwell.iter().filter(|node| node.starts_with(MEMBER)).count() < MEMBERS
            } else if protocols.contains(&Protocol::TwoPhase) {
                let all = settings.two_phase_witnesses().unwrap_or_default();
                2 * all.iter().filter(|witness| reaches(witness.as_str())).count() > all.len()
            } else {
                // The witnesses of 3PC are the participants and the TM itself.
                true
            };
            well(tm) && reaches(CLIENTS) && has_participants && has_witnesses
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{LocalCluster, Shape};

    const BOTH: &[Protocol] = &[Protocol::TwoPhase, Protocol::ThreePhase];

    /// Judges `faults`, in which `x` is a node that is unwell and `x/y` a severed pair.
    fn healthy(shape: &Shape, protocols: &[Protocol], faults: &str) -> bool {
        let mut damage = Damage::default();
        for fault in faults.split_whitespace() {
            match fault.split_once('/') {
                Some((one, other)) => damage.severed.insert((one.into(), other.into())),
                None => damage.unwell.insert(fault.into()),
            };
        }
        let local = LocalCluster::new("assent", shape.clone()).unwrap();
        damage.spares_a_majority(local.cluster().settings(), protocols)
    }

    #[test]
    fn one_tm_must_reach_the_clients_every_participant_and_most_witnesses() {
        let shape = Shape::new(2, 3);
        for faults in
            ["", "tm1", "tm3", "tm1/b", "clients/tm1", "a/b", "tm1 b/tm2", "tm1/tm2 tm1/tm3"]
        {
            assert!(healthy(&shape, BOTH, faults), "{faults}");
        }
        let no_tm_has_all = ["tm1/a tm2/b c/tm3", "tm1 clients/tm2 tm3/c", "tm1 tm2/tm3"];
        for faults in ["c", "b-db", "tm1 tm2"].into_iter().chain(no_tm_has_all) {
            assert!(!healthy(&shape, BOTH, faults), "{faults}");
        }
    }

    #[test]
    fn the_witnesses_depend_on_the_protocol_and_the_cluster() {
        assert!(healthy(&Shape::new(2, 3), &[Protocol::ThreePhase], "tm1 tm2"));
        assert!(!healthy(&Shape::new(0, 3), &[Protocol::ThreePhase], "tm1"));
        assert!(healthy(&Shape::new(1, 3), BOTH, "tm1"), "a breaks the tie");
        let mut on_etcd = Shape { coordinators: 3, ..Shape::new(0, 2) };
        on_etcd.settings.push(r#"etcd.endpoints = ["127.0.0.1:2379"]"#.into());
        assert!(healthy(&on_etcd, BOTH, "tm1 tm2 etcd-0"));
        assert!(!healthy(&on_etcd, BOTH, "etcd-0 etcd-2"));
    }
}
