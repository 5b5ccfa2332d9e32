//! A scan's answer can be older than the end of a branch that it lists.

use std::sync::Arc;

use assent_core::{
    Answer, BranchId, Config, Ending, Found, Input, Limits, Link, Message, Node, Now, Outcome,
    Peer, Protocol, Role, Stamp, Timeouts, TxId,
};

#[test]
fn an_ended_branch_is_adopted_only_if_a_later_scan_lists_it_too() {
    let tm = Peer { name: "tm".parse().unwrap(), incarnation: 1 };
    let branch = BranchId::new(TxId::new(Stamp::last_at(1), Protocol::TwoPhase), 0);
    let scanned = |found| Input::Answer(Answer::Scanned(Ok(found)));
    let listed = || scanned(vec![Found::Prepared(branch, Vec::new())]);
    let config = Arc::new(Config {
        templates: None,
        name: "p".parse().unwrap(),
        role: Role::Participant,
        store: 1,
        tms: vec![tm.name],
        addresses: Vec::new(),
        witnesses: vec![tm.name],
        participant_witnesses: Vec::new(),
        participants: Vec::new(),
        trusts_any_roster: true,
        timeouts: Timeouts::default(),
        limits: Limits::default(),
    });
    // The stale scan is either the run's first, or the second to list the branch.
    for earlier_scans in [vec![], vec![scanned(Vec::new()), listed()]] {
        let mut node = Node::new(config.clone(), 1, None);
        let mut branches_after = |input| {
            node.step(Now::default(), input, &mut Vec::new());
            node.tables().branches
        };
        let link = Link {
            peer: tm,
            role: Role::Coordinator,
            store: 0,
            log: Some(1),
            birth: Some(0),
            released: false,
        };
        branches_after(Input::Linked(link));
        for scan in earlier_scans {
            assert_eq!(branches_after(scan), 0);
        }
        let message = Message::Finish { branch, outcome: Outcome::Abort, receipt: None };
        assert_eq!(branches_after(Input::Message { from: tm, message }), 1);
        assert_eq!(branches_after(Input::Answer(Answer::Ended(branch, Ok(Ending::Done)))), 0);
        assert_eq!(branches_after(listed()), 0, "a stale scan brought the branch back");
        assert_eq!(branches_after(listed()), 1, "a prepare that landed late was not adopted");
    }
}
