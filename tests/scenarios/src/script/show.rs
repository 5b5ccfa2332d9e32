//! The lines of a trace. Ids have the script's names. The first ballot is `@0`, and later ones are
//! numbered as they appear, with their author: `@1b`.

use assent_core::{
    Ack, Answer, Call, Effect, Ending, Event, Message, Name, Outcome, Record, Reply, Stamp, TxId,
    Vote,
};

use crate::{Envelope, Note};

#[derive(Default)]
pub(super) struct Names {
    pub(super) hosts: Vec<String>,
    pub(super) txs: Vec<(String, TxId)>,
    ballots: Vec<Stamp>,
}

fn outcome(outcome: Outcome) -> String {
    format!("{outcome:?}").to_lowercase()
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
        let is_author =
            |host: &&String| host.parse().is_ok_and(|n: Name| n.number() == ballot.node);
        format!("@{number}{}", self.hosts.iter().find(is_author).map_or("", |host| host))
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
            Message::Finish { outcome: told, .. } | Message::Settled { outcome: told, .. } => {
                words.push(outcome(*told));
            }
            Message::Finished { ack, .. } => words.push(variant(ack).to_lowercase()),
            Message::Relay { request, .. } => words.push(variant(request)),
            _ => {}
        }
        words.join(" ")
    }

    fn record(&mut self, record: &Record) -> String {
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
            Record::Settled { id, outcome: told, .. } => {
                format!("{} {}", self.tx(*id), outcome(*told))
            }
            Record::Floor(floor) => self.ballot(None, *floor),
            Record::Born(_) | Record::Retained { .. } => String::new(),
        };
        format!("log: {} {what}", variant(record))
    }

    fn reply(&self, reply: &Reply) -> String {
        match reply {
            Reply::Begun(id) => format!("{} begun", self.tx(*id)),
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
            Call::Commit { branch, .. }
            | Call::Abort(branch)
            | Call::Discard(branch)
            | Call::Forget(branch) => {
                format!("{} {}", variant(call).to_lowercase(), self.tx(branch.tx))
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
            Note::Did(Effect::Append { record, .. }) => self.record(record),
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
