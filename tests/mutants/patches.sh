# shellcheck shell=bash
# The mutants. Each breaks one rule of the core while `on!(NAME)` holds, and names its judge:
#
#   outcome   a seed of the simulator shows a wrong outcome
#   progress  a seed shows any violation, such as a transaction that never finishes
#   script    an expectation in a scenario script fails

mutant P1 outcome # A Prepare is not refused once its id has been dropped.
swap participant/mod.rs 'self.marks.get(&id.run()).is_some_and(|mark| id.stamp <= *mark)' false

mutant P2 outcome # A prepared branch aborts when the stream to its owner breaks.
insert participant/enlist.rs 'fn on_unlinked(&mut self, peer: Peer, cx: &mut Context) {' '
    for (id, branch) in self.branches.clone() {
        if id.tx.stamp.is_from(peer) && matches!(branch.state, State::InDoubt(_)) {
            self.finish(None, id, Outcome::Abort, None, cx);
        }
    }'

mutant P3 script # A 3PC branch that never voted waits for every participant.
swap participant/vote.rs 'branch.roster.is_none()' false

mutant P3_any_log outcome # It gives up although the log that would have its roster is lost.
edit participant/vote.rs '&& cx.may_vote(id)' '&& (on!(P3_any_log) || cx.may_vote(id))'

mutant W2 outcome # A witness accepts below the ballot that it has promised.
swap witness.rs '(promised, ballot >= promised)' '(promised, true)'

mutant W3 outcome # A witness with no record ignores its floor.
swap witness.rs 'ballot > self.floor(id)' true

mutant R2 outcome # A takeover ignores what has been accepted.
edit manager/ballots.rs 'match (latest, ' 'match (latest.filter(|_| !on!(R2)), '

mutant R3 outcome # A takeover commits although a promise was old. The second patch keeps R4 whole.
edit manager/ballots.rs '(Some(Decision::Abort) | None, _) if old' '
    (None, Some(roster)) if old && on!(R3) => Choice::Canvass(roster),
    (Some(Decision::Abort) | None, _) if old'
insert manager/ballots.rs 'self.cause = Some(cause);' '
    if !self.is_first_ballot() {
        return self.propose(Decision::Expired, cx);
    }'

mutant R4 outcome # A takeover says abort where it must say expired.
edit manager/ballots.rs 'if old => Choice::Expire,' '
    if old && on!(R4) => Choice::Propose(Decision::Abort),
    (Some(Decision::Abort) | None, _) if old => Choice::Expire,'

mutant F1 outcome # A commit is settled once it is applied, before it is durable.
swap manager/delivery.rs 'self.targets.iter().all(|target| target.progress == Progress::Done)' \
    'self.targets.iter().all(|target| target.progress >= Progress::Applied)'

mutant F2 outcome # A takeover's abort is settled once a majority has accepted it.
edit manager/ballots.rs 'let may_settle =' 'let may_settle = on!(F2) ||'

mutant F3 outcome # An abort that a witness has abstained on is settled, and not kept for good.
edit manager/ballots.rs 'self.keep |= must_keep;' 'self.keep |= must_keep && !on!(F3);'

mutant F3_waits progress # Such an abort waits for ever for the witness.
edit manager/ballots.rs 'let must_keep =' 'let must_keep = !on!(F3_waits) &&'

mutant F4 script # A 3PC abort settles before every branch has acknowledged it.
swap manager/delivery.rs 'self.has_every_acknowledgement(cx)' true

mutant sync outcome # Messages leave before the record that they depend on is synced.
edit context.rs 'if position <= self.durable' 'if on!(sync) || position <= self.durable'

mutant C1 outcome # A run writes a witness's new log into its charter, and its peers take that copy.
edit run.rs 'Some(None) =>' '
    Some(Some(named)) if on!(C1) && named != log => self.publish(charter.filled(name, log)),
    Some(None) =>'
edit node/charters.rs 'Some(known) if *known == charter => None,' '
    Some(known) if *known == charter => None,
    Some(_) if on!(C1) && run == Run::from(from) => Some(charter.clone()),'

mutant C1_blank script # A blank seat does not count in the size of a quorum.
edit manager/ballots.rs 'let charter = cx.registry.charter(id)?;' '
    let mut charter = crate::Charter::clone(cx.registry.charter(id)?);
    if on!(C1_blank) && cx.registry.of_run(id.run()).is_some() {
        charter.two_phase.retain(|seat| seat.log.is_some());
        charter.participants.retain(|seat| seat.log.is_some());
    }'

mutant C2 progress # The owner counts on a witness that has not logged its charter.
swap run.rs 'self.run.logged.contains(&name)' true

mutant C3 outcome # A round takes its witnesses from the cluster file, and they vote as it says.
swap manager/ballots.rs 'names(&charter.two_phase)' 'cx.config.witnesses.clone()'
insert registry.rs 'fn admits(&self, id: TxId, link: &Link) -> bool {' '
    if self.charter(id).is_some_and(|charter| charter.seat(link.peer.name).is_none()) {
        return !id.is_three_phase() && link.log.is_some();
    }'

mutant C4 outcome # Any log of a witness votes.
swap registry.rs 'seat.log.is_some() && seat.log == link.log' 'link.log.is_some()'

mutant C5 outcome # An id whose charter no node has is presumed to have aborted.
insert manager/survey.rs 'let Some(witnesses) = self.witnesses(cx) else {' '
    if complete {
        self.phase = Phase::Done;
        return self.decide(&Decision::Abort, cx);
    }'

mutant C6 progress # A TM stays in its run when a witness has another log.
swap run.rs 'self.end_run(format!("{name} has another log"))' '()'

mutant C6_clock script # A TM stays in its run when its clock has stepped.
insert run.rs 'fn check_clock(&mut self) {' 'return;'

mutant C6_unissued script # It stays in its run when others decide an id that it has not issued.
insert run.rs 'fn check_for_unissued_id(&mut self, message: &Message) {' 'return;'

mutant trust script # A new charter is believed from any node.
edit node/charters.rs 'None => cx.config.trusts(from.name)' 'None => (on!(trust) || cx.config.trusts(from.name))'

mutant C7_floor progress # One floor covers all runs.
edit witness.rs 'match registry.of_run(run) {' 'match registry.of_run(run).filter(|_| !on!(C7_floor)) {'

mutant C7_mark progress # One mark covers the ids that a participant has dropped, of all runs.
insert participant/mod.rs 'fn is_finished(&self, id: TxId) -> bool {' '
    if self.marks.values().any(|mark| id.stamp <= *mark) {
        return true;
    }'

mutant C7_ballot script # A process uses a ballot again in a later round for the same id.
swap context.rs 'highest.time.max(*last)' 'highest.time'

mutant Q1 script # A question gets expired although a witness that may hold a commit is away.
swap manager/survey.rs 'away.is_empty()' true

mutant Q1_logs script # A question about a forgotten id starts a takeover.
swap manager/survey.rs 'recorded || !self.is_only_a_question' true

mutant Q1_draining script # A question starts a takeover that needs a draining witness.
swap witness.rs 'cx.draining' false

mutant Q2 script # The rounds that questions leave count against new work.
swap manager/mod.rs 'self.rounds.len() - self.branchless' 'self.rounds.len()'

mutant E1 script # A takeover aborts although a branch has committed.
insert manager/survey.rs 'fn weigh_evidence(&mut self, before: Before, cx: &mut Context) {' \
    'self.evidence.clear();'

mutant E1_expiry script # An expiry rolls a branch back although another has committed.
edit manager/ballots.rs 'Choice::Expire if ' 'Choice::Expire if on!(E1_expiry) || '

mutant E1_reporter script # A slow answer from a participant that has reported passes for no evidence.
swap manager/survey.rs '!owed.is_empty()' false

mutant E2 outcome # A log that a peer knows to be restored keeps its identity.
insert node/linking.rs 'fn on_new_log(&mut self, log: LogId) {' 'return;'

mutant E4 script # An operator's resolution is settled, and so forgotten.
swap node/outcomes.rs 'cx.resolution_for(&link, id, outcome)' \
    'Message::Settled { id, outcome, ballot: id.stamp }'

mutant E4_survey script # A takeover with no quorum in reach does not look for a resolution.
swap manager/survey.rs 'witnesses.have_quorum(|name| cx.can_witness(name, self.id))' true

mutant E4_clear script # `assent clear` starts a takeover.
edit manager/requests.rs 'let reason = if clear {' 'let reason = if clear && !on!(E4_clear) {'
edit manager/requests.rs 'Request::Clear { .. } if ' 'Request::Clear { .. } if !on!(E4_clear) && '

mutant birth outcome # A new log does not abstain on earlier released ids.
swap cutover.rs 'birth < id.stamp.time' true

mutant cutover outcome # After the cutover, an id whose charter is missing passes for a released one.
swap cutover.rs 'id.stamp.time <= self.stamp' true

mutant cutover_lift script # Chartered ids may be below the cutover's stamp.
swap run.rs 'self.clock.stay_above(self.cutover_stamp())' '()'

mutant cutover_question script # A question makes the witnesses record an id while the stamp is chosen.
swap manager/survey.rs 'cx.defers_question(id)' false

mutant no_log script # A node without its log does not answer a proposer.
swap node/mod.rs 'witness.is_none()' false

mutant abstainer script # A witness that has abstained is not asked again.
swap manager/ballots.rs '!proposing.accepted.contains(n)' 'proposing.awaiting().any(|name| name == **n)'

mutant old_file script # A witness reports only to the proposer, whatever that node's file.
swap node/reports.rs 'attempts < PATIENCE' true

mutant rival script # Every pause after a refusal is long.
edit manager/ballots.rs 'let is_short =' 'let is_short = !on!(rival) &&'

mutant J1 script # The owner takes a joined branch's no for one, and aborts without the witnesses.
swap manager/owner.rs 'self.targets.iter().any(is_joined)' false

mutant J1_vote outcome # A joined branch that is not prepared votes no, and the owner believes it.
edit manager/owner.rs 'target.number == number && target.is_joined()' \
    'target.number == number && target.is_joined() && !on!(J1_vote)'
edit participant/mod.rs 'self.on_voted(branch, vote, cx);' 'let vote = match vote {
    Vote::Unsure(why) if on!(J1_vote) && why == "it is not prepared" => Vote::No(crate::CauseKind::Rejected, why),
    vote => vote,
}; self.on_voted(branch, vote, cx);'

mutant J2 outcome # A joined branch that a scan has found is rolled back when its time is over.
insert participant/mod.rs 'self.retry_endings(cx);' '
    for (id, branch) in self.branches.clone() {
        let is_found = matches!(branch.state, State::InDoubt(_)) && cx.config.templates.is_some();
        if is_found && branch.deadline <= cx.now {
            self.finish(None, id, Outcome::Abort, None, cx);
        }
    }'

mutant J3 outcome # A repeated Join gets another branch.
swap manager/join.rs 'self.targets.iter().any(is_same)' false

mutant J4 outcome # A takeover counts a branch that the participant cannot finish.
edit participant/scan.rs '(id, State::InDoubt(Vote::Unsure(reason)), None)' '(id, State::InDoubt(
    if on!(J4) { Vote::Yes { receipt: Some(vec![]), outputs: vec![] } } else { Vote::Unsure(reason) }), None)'

mutant J5 script # A branch that a scan has found is overdue while its transaction is open.
swap participant/scan.rs 'cx.config.templates.is_some()' false

mutant J6 script # Prepare for a branch that a scan has found repeats the scan's yes, and keeps no roster.
edit participant/join.rs 'if branch.roster.is_some()' 'if branch.roster.is_some() || on!(J6)'

mutant J8 outcome # A joined branch that is prepared after its commit has settled is committed.
swap participant/finish.rs 'branch.suspect_rerun(true)' 'branch.suspect_rerun(false)'

mutant J8_resolution script # A resolution does not commit a joined branch.
edit node/mod.rs 'participant.on_kept(id, outcome, cx);' \
    'if on!(J8_resolution) { participant.on_settled(id, outcome, cx) } else { participant.on_kept(id, outcome, cx) }'

mutant join_charter script # Under 3PC a Join does not wait until the participant has logged the charter.
swap manager/join.rs '!cx.can_rely_on(participant, id)' false
