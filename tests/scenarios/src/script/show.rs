//! The lines of a trace. Ids have the script's names. The first ballot is `@0`, and later ones are
//! numbered as they appear, with their author: `@1b`. Runs are numbered for each TM: `c#1`. A blank seat in a charter is `b?`.

use assent_core::{
    Ack, Answer, Call, Charter, Effect, Ending, Event, Message, Name, Outcome, Record, Reply, Run,
    Seat, Stamp, TxId, Vote,
};

use crate::{Envelope, Host, Note};

#[derive(Default)]
pub(super) struct Names {
    pub(super) hosts: Vec<String>,
    pub(super) txs: Vec<(String, TxId)>,
    ballots: Vec<Stamp>,
    runs: Vec<Run>,
    /// The floors that the trace has shown, each with its host.
    floors: Vec<(usize, Stamp)>,
}

pub(super) fn is_charter_message(message: &Message) -> bool {
    matches!(message, Message::Charter { .. } | Message::Chartered { .. } | Message::Cutover { .. })
}

pub(super) fn is_charter_record(record: &Record) -> bool {
    matches!(record, Record::Chartered { .. } | Record::Cutover(_) | Record::Born(_))
}

/// Whether a trace leaves the note out unless it is about charters.
pub(super) fn is_about_charters(note: &Note) -> bool {
    match note {
        Note::Sent(envelope) => envelope.message.as_ref().is_some_and(is_charter_message),
        Note::Did(Effect::Append { record, .. }) => matches!(record, Record::Chartered { .. }),
        _ => false,
    }
}

/// The name of an enum's variant, in lower case.
pub(super) fn word(value: &impl std::fmt::Debug) -> String {
    variant(value).to_lowercase()
}

fn seats(charter: &Charter) -> String {
    let seat = |seat: &Seat| format!("{}{}", seat.name, if seat.log.is_some() { "" } else { "?" });
    let list = |seats: &[Seat]| seats.iter().map(seat).collect::<Vec<_>>().join(" ");
    format!("[{}] [{}]", list(&charter.two_phase), list(&charter.participants))
}

fn outcome(outcome: Outcome) -> String {
    word(&outcome)
}

fn vote(vote: &Vote) -> String {
    match vote {
        Vote::Yes { receipt: Some(_), .. } => "yes".into(),
        Vote::Yes { receipt: None, .. } => "yes read-only".into(),
        Vote::No(_, reason) => format!("no ({reason})"),
        Vote::Unsure(reason) => format!("unsure ({reason})"),
    }
}

fn list(names: &[Name]) -> String {
    names.iter().map(Name::as_str).collect::<Vec<_>>().join(" ")
}

/// The name of an enum's variant.
fn variant(value: &impl std::fmt::Debug) -> String {
    format!("{value:?}").chars().take_while(char::is_ascii_alphabetic).collect()
}

impl Names {
    fn tx(&self, id: TxId) -> String {
        self.txs.iter().find(|(_, tx)| *tx == id).map_or("?".into(), |(name, _)| name.clone())
    }

    fn ballot(&mut self, id: Option<TxId>, ballot: Stamp) -> String {
        if id.is_some_and(|id| id.stamp() == ballot) {
            return "@0".into();
        }
        if let Some((name, _)) = self.txs.iter().find(|(_, id)| id.stamp() == ballot) {
            return format!("@{name}");
        }
        if !self.ballots.contains(&ballot) {
            self.ballots.push(ballot);
        }
        let number = self.ballots.iter().take_while(|seen| **seen != ballot).count() + 1;
        format!("@{number}{}", self.node(ballot.node))
    }

    fn node(&self, number: u32) -> &str {
        let is_it = |host: &&String| host.parse().is_ok_and(|name: Name| name.number() == number);
        self.hosts.iter().find(is_it).map_or("", |host| host)
    }

    fn runs(&mut self, runs: &[Run]) -> String {
        let mut show = |run: &Run| {
            if !self.runs.contains(run) {
                self.runs.push(*run);
            }
            let earlier = self.runs.iter().take_while(|seen| *seen != run);
            let number = earlier.filter(|seen| seen.node == run.node).count() + 1;
            format!("{}#{number}", self.node(run.node))
        };
        runs.iter().map(&mut show).collect::<Vec<_>>().join(" ")
    }

    /// A line for each floor that the host has raised since the last call.
    pub(super) fn new_floors(&mut self, at: usize, host: &Host) -> Vec<String> {
        let Some(witness) = host.node().and_then(|node| node.witness()) else { return Vec::new() };
        let mut lines = Vec::new();
        for floor in self.txs.iter().map(|(_, id)| witness.floor(*id)).collect::<Vec<_>>() {
            if floor != Stamp::default() && !self.floors.contains(&(at, floor)) {
                self.floors.push((at, floor));
                let floor = self.ballot(None, floor);
                lines.push(format!("{} log: Floor {floor}", self.hosts[at]));
            }
        }
        lines
    }

    pub(super) fn envelope(&mut self, envelope: &Envelope) -> String {
        let what = envelope.message.as_ref().map_or("Closed".into(), |m| self.message(m));
        format!("{} -> {} {what}", self.hosts[envelope.from], self.hosts[envelope.to])
    }

    fn message(&mut self, message: &Message) -> String {
        let id = message.id();
        let mut words = vec![variant(message)];
        words.extend(id.map(|id| self.tx(id)));
        let mut at = |ballot: &Stamp| self.ballot(id, *ballot);
        match message {
            Message::Enlisted { result: Err(reason), .. }
            | Message::Doom { reason, .. }
            | Message::Damaged { reason, .. }
            | Message::Finished { ack: Ack::Failed(reason), .. } => {
                words.push(format!("failed ({reason})"));
            }
            Message::Vote { vote: cast, .. } => words.push(vote(cast)),
            Message::Claim { ballot, .. }
            | Message::Accepted { ballot, .. }
            | Message::Abstained { ballot, .. } => words.push(at(ballot)),
            Message::Promised { ballot, promise, .. } => {
                words.push(at(ballot));
                if let Some((ballot, decision)) = &promise.accepted {
                    words.push(format!("accepted {} {}", at(ballot), outcome(decision.outcome())));
                }
                words.extend(promise.old.then(|| "old".into()));
            }
            Message::Propose { ballot, decision, .. } => {
                words.extend([at(ballot), outcome(decision.outcome())]);
            }
            Message::Refused { ballot, promised, .. } => {
                words.extend([at(ballot), "for".into(), at(promised)]);
            }
            Message::Finish { outcome: told, .. }
            | Message::Settled { outcome: told, .. }
            | Message::Kept { outcome: told, .. } => {
                words.push(outcome(*told));
            }
            Message::Finished { ack, .. } => words.push(word(ack)),
            Message::Sighted { sighting, .. } => {
                words.push(word(&sighting.standing));
                words.extend((!sighting.branches.is_empty()).then(|| "branch".into()));
                words.extend(sighting.committed.then(|| "committed".into()));
                words.extend(sighting.roster.is_some().then(|| "roster".into()));
            }
            Message::Charter { charter, runs } => words.extend([self.runs(runs), seats(charter)]),
            Message::Chartered { run } => words.push(self.runs(&[*run])),
            Message::Cutover { cutover, .. } => words.push(word(&cutover.stage)),
            Message::Relay { request, .. } => words.push(variant(request)),
            _ => {}
        }
        words.join(" ")
    }

    fn record(&mut self, record: &Record) -> Option<String> {
        let what = match record {
            Record::Enrolled { id, roster } => {
                format!("{} witnesses {}", self.tx(*id), list(&roster.witnesses))
            }
            Record::Promised { id, ballot } => {
                format!("{} {}", self.tx(*id), self.ballot(Some(*id), *ballot))
            }
            Record::Accepted { id, ballot, decision } => {
                let ballot = self.ballot(Some(*id), *ballot);
                format!("{} {ballot} {}", self.tx(*id), outcome(decision.outcome()))
            }
            Record::Settled { id, outcome: told, .. } | Record::Kept { id, outcome: told } => {
                format!("{} {}", self.tx(*id), outcome(*told))
            }
            Record::Chartered { charter, runs } => {
                format!("{} {}", self.runs(runs), seats(charter))
            }
            Record::Cutover(cutover) => word(&cutover.stage),
            Record::Born(_) => "again".into(),
            Record::Identified(_) => "anew".into(),
            // A step of the retention time shows only when it raises a floor.
            Record::Aged | Record::Met { .. } => return None,
            Record::Floor(_) | Record::RunFloor { .. } | Record::Retained { .. } => {
                unreachable!("only a snapshot has {record:?}")
            }
        };
        Some(format!("log: {} {what}", variant(record)))
    }

    fn reply(&self, reply: &Reply) -> String {
        match reply {
            Reply::Begun(id) => format!("{} begun", self.tx(*id)),
            Reply::Joined(branch) => format!("joined as branch {}", branch.before[0]),
            Reply::Refused(refusal) => format!("refused, {:?} ({})", refusal.kind, refusal.message),
            Reply::Status(status) => {
                let mut line = format!("{} {}", self.tx(status.id), status.state);
                if !status.pending.is_empty() {
                    line += &format!(", not yet at {}", list(&status.pending));
                }
                if let Some(cause) = &status.cause {
                    line += &format!(" ({cause})");
                }
                line
            }
        }
    }

    fn call(&self, call: &Call, answer: Option<&Answer>) -> Option<String> {
        let what = match call {
            Call::Run { branch, .. } | Call::Prepare(branch) => {
                format!("prepare {}", self.tx(branch.tx))
            }
            Call::LookUp { branch, .. } => format!("look up {}", self.tx(branch.tx)),
            Call::Commit { branch, .. }
            | Call::Confirm { branch, .. }
            | Call::Abort(branch)
            | Call::Discard(branch)
            | Call::Forget(branch) => {
                format!("{} {}", word(call), self.tx(branch.tx))
            }
            Call::Sync => "sync".into(),
            Call::Scan => return None,
        };
        Some(match answer {
            Some(Answer::Ended(_, Err(_)) | Answer::Synced(Err(_))) => format!("{what} fails"),
            Some(Answer::Ended(_, Ok(Ending::Gone))) => format!("{what} finds nothing"),
            Some(Answer::Ended(_, Ok(Ending::Damaged(_)))) => format!("{what} finds damage"),
            _ => what,
        })
    }

    pub(super) fn note(&mut self, at: usize, note: &Note) -> Option<String> {
        let what = match note {
            Note::Sent(envelope) => return Some(self.envelope(envelope)),
            Note::Synced => "log: sync".into(),
            Note::Crashed => "crashes".into(),
            Note::Called(call, answer) => format!("store: {}", self.call(call, answer.as_ref())?),
            Note::Did(Effect::Append { record, .. }) => self.record(record)?,
            Note::Did(Effect::EndRun(reason)) => format!("starts a new run ({reason})"),
            Note::Did(Effect::Reply { reply, .. }) => {
                format!("tells client: {}", self.reply(reply))
            }
            Note::Did(Effect::Enlisted { result, .. }) => match result {
                Ok((branch, _)) => format!("tells service: branch {}", branch.number),
                Err(reason) => format!("tells service: refused ({reason})"),
            },
            Note::Did(Effect::Event(id, event)) => match event {
                Event::Decided { outcome: decided, takeover, .. } => {
                    let how = if *takeover { " by takeover" } else { "" };
                    format!("decides {} {}{how}", self.tx(*id), outcome(*decided))
                }
                Event::Precommitted => format!("is precommitted for {}", self.tx(*id)),
                Event::Dropped(from, reason) => format!("ignores {from}: {reason}"),
                _ => return None,
            },
            Note::Did(_) => return None,
        };
        Some(format!("{} {what}", self.hosts[at]))
    }
}
