//! The lists of stuck and of recent transactions.

use std::cmp::Reverse;
use std::fmt::{self, Write};
use std::sync::Arc;

use assent_core::{Name, Outcome, State, UnsettledState};

use super::advice::{awaited, on_wait};
use super::html::{Text, Time, link_to, names_or, table, tag};
use super::nodes::Roll;
use super::{Query, View};
use crate::console::waits::{MOST, Wait};
use crate::console::{Filter, Only, Story};

/// How many recent transactions the page lists.
const ROWS: usize = 30;

/// Groups the nodes' views by transaction, with the most telling view first. The damaged transactions come first,
/// and then the oldest.
pub(super) fn stuck(waits: &[Wait]) -> Vec<Vec<&Wait>> {
    let mut waits: Vec<&Wait> = waits.iter().collect();
    waits.sort_by_key(|wait| (wait.tx.id, Reverse(wait.rank())));
    let mut stuck: Vec<Vec<&Wait>> =
        waits.chunk_by(|a, b| a.tx.id == b.tx.id).map(Vec::from).collect();
    stuck.sort_by_key(|views| (views[0].tx.state != UnsettledState::Damaged, views[0].issued));
    stuck
}

pub(super) fn state_tag(state: UnsettledState) -> String {
    let class = match state {
        UnsettledState::Committed => "good",
        UnsettledState::Aborted => "warn",
        UnsettledState::Damaged => "bad",
        UnsettledState::TakingOver => "takeover",
        _ => "busy",
    };
    tag(class, state.as_str())
}

/// The story's outcome, and whether it took a takeover.
pub(super) fn outcome_tags(story: &Story) -> String {
    let outcome = story.outcome().map(|outcome| {
        tag(if outcome == Outcome::Commit { "good" } else { "warn" }, State::from(outcome).as_str())
    });
    let takeover = story.takeover.then(|| tag("takeover", &format!("taken over by {}", story.by)));
    outcome.into_iter().chain(takeover).collect::<Vec<_>>().join(" ")
}

pub(super) fn write_stuck(f: &mut String, stuck: &[Vec<&Wait>], roll: &Roll) -> fmt::Result {
    let more = if stuck.len() >= MOST { "; <code>assent list</code> has them all" } else { "" };
    let meaning = format!("damaged, or unsettled for over a second{more}");
    writeln!(f, r#"<section id="stuck" data-live><h2>Stuck <small>{meaning}</small></h2>"#)?;
    let row = |views: &Vec<&Wait>| {
        let Wait { tx, issued, .. } = views[0];
        let error = views.iter().find_map(|view| view.tx.error.as_deref());
        let error = error.map(|error| format!(r#"<p class="dim">{}</p>"#, Text(error)));
        [
            link_to(tx.id),
            state_tag(tx.state),
            Time(issued.elapsed()).to_string(),
            names_or(&awaited(views), ""),
            on_wait(views, roll).text + &error.unwrap_or_default(),
        ]
    };
    let headings = ["Transaction", "State", "Age", "Awaiting", "What to do"];
    match stuck {
        [] => f.push_str("<p>Nothing is stuck.</p>\n"),
        _ => table(f, headings, stuck.iter().take(MOST).map(row))?,
    }
    f.write_str("</section>\n")
}

/// A link that changes the list's filter to `wanted`.
fn choice(label: &str, wanted: Filter, present: Filter) -> String {
    let outcome = wanted.outcome.map_or("", Only::word);
    let participant = wanted.participant.as_ref().map_or("", Name::as_str);
    let current = if wanted == present { " aria-current=\"true\"" } else { "" };
    format!(
        r#"<a href="/?outcome={outcome}&amp;participant={participant}#recent"{current}>{label}</a> "#
    )
}

pub(super) fn write_recent(f: &mut String, view: &View<'_>, query: &Query) -> fmt::Result {
    let filter = query.filter;
    let meaning = "the newest of each way of ending; the list holds still while you point at it";
    writeln!(f, r#"<section id="recent"><h2>Recent transactions <small>{meaning}</small></h2>"#)?;
    f.push_str("<div id=\"filters\" data-live><nav aria-label=\"Outcome\">");
    f.push_str(&choice("any outcome", Filter { outcome: None, ..filter }, filter));
    for (word, only) in Only::ALL {
        f.push_str(&choice(
            &word.replace('-', " "),
            Filter { outcome: Some(only), ..filter },
            filter,
        ));
    }
    f.push_str("</nav>\n<nav aria-label=\"Participant\">");
    f.push_str(&choice("any participant", Filter { participant: None, ..filter }, filter));
    for name in view.roll.participants() {
        f.push_str(&choice(name.as_str(), Filter { participant: Some(name), ..filter }, filter));
    }
    f.push_str("</nav></div>\n<div id=\"list\" data-live data-holds>");
    if let Some(mistake) = &query.mistake {
        writeln!(f, r#"<p class="verdict warn">A filter is left out: {}.</p>"#, Text(mistake))?;
    }
    let row = |story: &Arc<Story>| {
        let cause = story.cause.as_ref().map(|cause| {
            format!("<b>{}</b> on {}: {}", cause.kind.as_str(), cause.by, Text(&cause.reason))
        });
        [
            link_to(story.id),
            outcome_tags(story),
            format!("{}&nbsp;ago", Time(story.ended().elapsed())),
            story.took().map(|took| Time(took).to_string()).unwrap_or_default(),
            names_or(&story.participants(), ""),
            cause.unwrap_or_default(),
        ]
    };
    let stories = view.shared.console.recent(filter, ROWS);
    if stories.is_empty() {
        f.push_str("<p>There are none. A TM forgets them when it restarts.</p>\n");
    }
    let is_plain =
        |story: &&Arc<Story>| story.outcome() == Some(Outcome::Commit) && !story.takeover;
    let (commits, others): (Vec<_>, Vec<_>) = stories.iter().partition(is_plain);
    for (title, stories) in [("Aborts and takeovers", others), ("Commits", commits)] {
        if !stories.is_empty() {
            writeln!(f, "<h3>{title}</h3>")?;
            let headings = ["Transaction", "Outcome", "Decided", "Took", "Participants", "Cause"];
            table(f, headings, stories.into_iter().map(row))?;
        }
    }
    f.write_str("</div></section>\n")
}
