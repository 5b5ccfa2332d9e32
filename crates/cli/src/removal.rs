//! Works out whether nodes can be removed for good, for `assent drain`.
//!
//! A witness may go once no running TM can issue an id that names it, no unfinished transaction needs it,
//! and it holds nothing unsettled itself. A node that cannot be asked may be either, so it is in the way too.

use assent_client::{Cluster, Name};
use assent_cluster::settings::{ETCD, join};
use assent_proto::v1::Description;

use crate::survey::{Found, Survey, file_names, has_seat};

/// Some nodes that are to leave together, and the state of their cluster.
pub struct Removal<'a> {
    pub leaving: &'a [Name],
    pub cluster: &'a Cluster,
    pub survey: &'a Survey,
}

impl Removal<'_> {
    /// Lists what is in the way, each with its fix.
    pub fn reasons(&self) -> Vec<String> {
        let witnesses = self.leaving.iter().copied().filter(|name| self.is_witness(*name));
        let witnesses: Vec<Name> = witnesses.collect();
        if witnesses.is_empty() {
            return Vec::new();
        }
        if self.survey.answering().any(|(_, seen)| seen.file.is_none() || seen.upgrading) {
            let fix = "finish the upgrade first (see `assent nodes`), or use `assent drain --all`";
            return vec![format!("the witnesses cannot change one by one yet: {fix}")];
        }
        let mut reasons = self.reasons_not_to_know();
        for name in witnesses {
            reasons.extend(self.reasons_for(name));
        }
        reasons
    }

    /// Whether any cluster file or charter makes the named node a witness.
    fn is_witness(&self, name: Name) -> bool {
        self.is_witness_in_our_file(name)
            || self.survey.answering().any(|(_, seen)| {
                let former = seen.former.iter().any(|node| node.name == name.as_str());
                former || file_names(seen, name) || has_seat(&seen.needs, name)
            })
    }

    fn is_witness_in_our_file(&self, name: Name) -> bool {
        let settings = self.cluster.settings();
        settings.two_phase_witnesses().is_ok_and(|witnesses| witnesses.contains(&name))
            || settings.participant_witnesses().contains(&name)
    }

    /// Whether `node` is on its way out as well: a cluster file that has dropped the leaving nodes has
    /// dropped it too.
    pub fn leaves_too(&self, node: &Found) -> bool {
        let settings = self.cluster.settings();
        let drops = |seen: &Description| {
            seen.file.is_some()
                && self.leaving.iter().all(|name| !file_names(seen, *name))
                && seen.listed.iter().all(|listed| listed.name != node.name.as_str())
        };
        let ours_has_dropped = self.leaving.iter().all(|name| !self.is_witness_in_our_file(*name));
        self.leaving.contains(&node.name)
            || (ours_has_dropped && settings.node(node.name).is_none())
            || (!ours_has_dropped
                && self.survey.answering().any(|(tm, seen)| tm.role.is_tm() && drops(seen)))
    }

    /// The running TMs that stay in the cluster.
    fn staying_tms(&self) -> impl Iterator<Item = &Found> {
        let running = self.survey.answering().map(|(node, _)| node);
        running.filter(|node| node.role.is_tm() && !self.leaves_too(node))
    }

    /// Lists the nodes whose runs or branches cannot be seen.
    fn reasons_not_to_know(&self) -> Vec<String> {
        let mut reasons = Vec::new();
        for node in self.survey.nodes.iter().filter(|node| !self.leaving.contains(&node.name)) {
            let name = node.name;
            let is_live_tm = node.role.is_tm() && self.survey.links_to(name) > 0;
            let stays = self.cluster.settings().node(name).is_some() && !self.leaves_too(node);
            match &node.answer {
                Err(failure) if is_live_tm || (node.in_file && stays) => reasons.push(format!(
                    "{name} does not answer ({failure}): start it or, if it is dead for good, take it \
                     out of the cluster file"
                )),
                Ok(seen) if !seen.ready => reasons.push(format!("{name} is starting or stopping")),
                // A participant reports its branches in doubt to a TM, and needs one that stays.
                _ if stays && !node.role.is_tm() => {
                    let deaf = join(self.staying_tms().filter(|tm| !tm.hears(name.as_str())).map(|tm| tm.name));
                    reasons.extend((!deaf.is_empty()).then(|| {
                        format!("{name} has no link to {deaf}: start it on the new cluster file")
                    }));
                }
                _ => {}
            }
        }
        reasons
    }

    /// Lists what still ties one witness to the cluster.
    fn reasons_for(&self, name: Name) -> Vec<String> {
        let (mut naming, mut issuing, mut needing) = (Vec::new(), Vec::new(), Vec::new());
        let mut reasons = Vec::new();
        for (node, seen) in self.survey.answering() {
            if node.name == name {
                // A TM counts etcd's records as its own, but they stay when it goes.
                let in_etcd = seen.file.iter().flat_map(|f| &f.two_phase).any(|s| s.name == ETCD);
                let counts = !(in_etcd && node.role.is_tm()) || has_seat(&seen.needs, name);
                if seen.open > 0 || (seen.unsettled > 0 && counts) {
                    reasons.push(format!(
                        "{name} has open or unsettled transactions: wait, or see `assent list`"
                    ));
                }
                continue;
            }
            if node.role.is_tm() && file_names(seen, name) {
                if !self.leaves_too(node) {
                    naming.push(node.name);
                } else if seen.chartered && (!seen.draining || seen.open > 0) {
                    issuing.push(node.name);
                }
            }
            needing.extend(has_seat(&seen.needs, name).then_some(node.name));
        }
        if !naming.is_empty() {
            reasons.push(format!(
                "{name} is a witness in the cluster file of {0}: restart {0} on a file in which it \
                 is none",
                join(naming)
            ));
        } else if self.staying_tms().next().is_none() {
            reasons.push(format!("no other TM would be left running without {name}: start one"));
        }
        reasons.extend(issuing.into_iter().map(|tm| {
            format!(
                "{tm} is leaving too, but may still commit ids that name {name}: drain it as well"
            )
        }));
        if !needing.is_empty() {
            reasons.push(format!(
                "unfinished transactions on {} may need {name}: wait, or see `assent list`",
                join(needing)
            ));
        }
        reasons
    }
}
