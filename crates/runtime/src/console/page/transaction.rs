//! The page of one transaction: how it ended and why, whom it awaits, and its timeline.

use std::fmt::{self, Write};
use std::sync::Arc;
use std::time::Duration;

use assent_core::{Node, Outcome, State, TxId};
use assent_proto::v1::story::Answer;

use super::View;
use super::advice::{awaited, on_abort, on_wait};
use super::html::{Text, Time, names_or, table, tag};
use super::lists::{outcome_tags, state_tag};
use crate::console::waits::Wait;
use crate::console::{Story, Tracker};

/// All that this node knows, or has been told, of one transaction.
pub(super) struct Dossier {
    id: TxId,
    /// The outcome, as this node's core has it.
    outcome: Option<Outcome>,
    /// The nodes on which it is unsettled, with the most telling view first.
    waits: Vec<Wait>,
    /// One for each node that has worked on it, the owner first.
    stories: Vec<Arc<Story>>,
}

/// A moment on a timeline: when, a CSS class, and what happened.
type Mark = (Duration, &'static str, &'static str);

impl Dossier {
    /// Unlike `assent status`, this starts no takeover. Returns `None` if the node has stopped.
    pub(super) async fn gather(view: &View<'_>, id: TxId) -> Option<Dossier> {
        let (me, metrics) = (view.shared.me.name, view.shared.metrics.clone());
        let look = move |node: &Node, tracker: &mut Tracker| {
            let seen = node.look_up(id);
            (seen.outcome, seen.unsettled.map(|tx| Wait::new(me, tx, tracker, &metrics.ages)))
        };
        let (outcome, own) = view.shared.inspect_with_tracker(look).await?;
        let told = view.waits.iter().filter(|wait| wait.tx.id == id && wait.on != me).cloned();
        let mut waits: Vec<Wait> = own.into_iter().chain(told).collect();
        waits.sort_by_key(|wait| std::cmp::Reverse(wait.rank()));

        let mut stories: Vec<_> = waits.iter().filter_map(|wait| wait.story.clone()).collect();
        stories.extend(view.shared.console.lock().shelves.find(id).cloned());
        // A peer's word that it still waits can be a second older than the end of its story.
        stories.sort_by_key(|story| (story.by, story.settled.is_none()));
        stories.dedup_by_key(|story| story.by);
        stories.sort_by_key(|story| (story.takeover, story.began));
        Some(Dossier { id, outcome, waits, stories })
    }

    pub(super) fn write(&self, f: &mut String, view: &View<'_>) -> fmt::Result {
        let id = self.id;
        writeln!(f, r#"<div id="found" data-live><section><h2 class="id">{id}</h2>"#)?;
        let outcome = self.outcome.or_else(|| self.stories.iter().find_map(|s| s.outcome()));
        let views: Vec<&Wait> = self.waits.iter().collect();
        let (class, headline) = match (views.first(), outcome) {
            (Some(first), _) => {
                let whom = names_or(&awaited(&views), "nobody in particular");
                ("busy", format!("{}, and not settled; awaiting {whom}.", first.tx.state.as_str()))
            }
            (None, Some(outcome)) => {
                let class = if outcome == Outcome::Commit { "good" } else { "warn" };
                // An owner that has died may have left a story without its end.
                let is_settled =
                    self.outcome.is_some() || self.stories.iter().any(|s| s.settled.is_some());
                let settled = if is_settled { ", and settled" } else { "" };
                (class, format!("{}{settled}.", State::from(outcome)))
            }
            (None, None) => ("other", "This node has no record of it.".into()),
        };
        write!(f, r#"<p class="verdict {class}"><strong>{headline}</strong>"#)?;
        let cause = self.stories.iter().find_map(|story| story.cause.as_ref());
        if let Some(cause) = cause {
            let (kind, by, reason) = (cause.kind.as_str(), cause.by, Text(&cause.reason));
            write!(f, "<br>The cause is <b>{kind}</b>, on <b>{by}</b>: {reason}")?;
        }
        f.push_str("</p>\n");
        if !views.is_empty() {
            writeln!(f, "<h2>What to do</h2>{}</section>", on_wait(&views, &view.roll))?;
            self.write_waits(f)?;
        } else if let Some(cause) = cause {
            writeln!(f, "<h2>What to do</h2>{}</section>", on_abort(id, cause, &view.roll))?;
        } else if self.stories.is_empty() {
            let text = "Only recent transactions have a timeline. This asks the whole cluster:";
            writeln!(f, "<p>{text}</p><pre>assent status {id}</pre></section>")?;
        } else {
            f.push_str("</section>\n");
        }
        self.stories.iter().try_for_each(|story| write_timeline(f, story))?;
        f.write_str("</div>\n<p><a href=\"/\">Back to the cluster</a></p>\n")
    }

    fn write_waits(&self, f: &mut String) -> fmt::Result {
        f.push_str("<section><h2>Where it waits</h2>\n");
        let row = |Wait { on, tx, issued, .. }: &Wait| {
            [
                format!("<b>{on}</b>"),
                state_tag(tx.state),
                Time(issued.elapsed()).to_string(),
                names_or(&tx.awaiting, ""),
                Text(tx.error.as_deref().unwrap_or_default()).to_string(),
            ]
        };
        table(f, ["Node", "State", "Age", "Awaiting", "Last error"], self.waits.iter().map(row))?;
        f.write_str("</section>\n")
    }
}

/// The lane of the node that tells the story.
fn own_marks(story: &Story) -> Vec<Mark> {
    let first = match story {
        Story { has_prepare: true, .. } => Some(("busy", "sent Prepare")),
        Story { takeover: true, .. } => Some(("takeover", "took over")),
        _ => None,
    };
    let decided = story.decided.map(|(outcome, at)| match outcome {
        Outcome::Commit => (at, "good", "decided commit"),
        Outcome::Abort => (at, "warn", "decided abort"),
        Outcome::Expired => (at, "other", "found it expired"),
    });
    let first = first.map(|(class, what)| (Duration::ZERO, class, what));
    [first, decided, story.settled.map(|at| (at, "other", "settled"))]
        .into_iter()
        .flatten()
        .collect()
}

fn write_timeline(f: &mut String, story: &Story) -> fmt::Result {
    let (by, ago) = (story.by, Time(story.began.elapsed()));
    let tags = outcome_tags(story);
    writeln!(f, "<section><h2>Timeline <small>as {by} saw it, from {ago} ago</small> {tags}</h2>")?;
    let is_commit = story.outcome() == Some(Outcome::Commit);
    let confirmed = match story.outcome() {
        Some(Outcome::Commit) => "confirmed the commit",
        Some(Outcome::Abort) => "confirmed the abort",
        _ => "ended",
    };
    let mut lanes = vec![(by.to_string(), own_marks(story), None)];
    for branch in &story.branches {
        let vote = branch.vote.map(|(answer, at)| match answer {
            Answer::Yes => (at, "busy", "voted yes"),
            Answer::ReadOnly => (at, "busy", "voted yes, and only read"),
            Answer::No => (at, "bad", "voted no, and rolled back"),
            _ => (at, "bad", "could not vote yes"),
        });
        // An acknowledgement does not show how the branch ended: it may have committed before the outcome expired,
        // or have been damaged and then cleared.
        let class = if is_commit { "good" } else { "warn" };
        let finished = branch.finished.map(|at| (at, class, confirmed));
        let missing = match branch.vote {
            _ if finished.is_some() => None,
            Some((Answer::No | Answer::ReadOnly, _)) => None,
            None if story.has_prepare && !is_commit => Some("no vote came"),
            _ => story.decided.map(|_| "has not confirmed the outcome"),
        };
        let name = format!("{} <small>branch {}</small>", branch.participant, branch.number);
        lanes.push((name, vote.into_iter().chain(finished).collect(), missing));
    }
    let last = lanes.iter().flat_map(|(_, marks, _)| marks).map(|(at, ..)| *at).max();
    let last = last.unwrap_or_default().max(Duration::from_micros(1));
    f.push_str("<div class=\"timeline\">\n");
    for (name, marks, missing) in lanes {
        write!(f, r#"<div class="name">{name}</div><div><div class="track">"#)?;
        for (at, class, what) in &marks {
            let left = 100.0 * at.div_duration_f64(last);
            write!(f, r#"<i class="{class}" title="{what}" style="left:{left:.1}%"></i>"#)?;
        }
        f.push_str("</div><p>");
        for (at, class, what) in marks {
            write!(f, "{}&nbsp;<small>{}</small> ", tag(class, what), Time(at))?;
        }
        writeln!(f, "{}</p></div>", missing.map(|what| tag("other", what)).unwrap_or_default())?;
    }
    f.write_str("</div></section>\n")
}
