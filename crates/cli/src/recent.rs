//! `assent list --recent`: the console's list of recently decided transactions.

use std::time::Duration;

use anyhow::Result;
use assent_client::{Cluster, Error, Name, State, admin};
use assent_cluster::settings::join;
use assent_proto::v1::RecentRequest;
use assent_runtime::console::{Filter, Only, Shelves, Story};
use futures_util::future::join_all;
use serde::Serialize;

use crate::inspect::fail_if_denied;
use crate::output::{Exit, Output, age, note};

#[derive(clap::Args)]
pub struct Args {
    /// List the recently decided transactions instead, with the cause of each abort
    #[arg(long)]
    pub recent: bool,
    /// Only those that were committed, aborted, expired or taken-over
    #[arg(long, requires = "recent")]
    outcome: Option<Only>,
    /// Only those that involve this participant
    #[arg(long, requires = "recent", value_name = "NAME")]
    participant: Option<Name>,
    /// The most to list. Commits, takeovers and each kind of abort have an equal share
    #[arg(long, requires = "recent", default_value_t = 30)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=Shelves::LONGEST_LIST as i64))]
    limit: u32,
}

/// One transaction, as `--json` prints it.
#[derive(Serialize)]
struct Decided {
    id: String,
    outcome: &'static str,
    /// The node that decided it.
    decided_by: Name,
    takeover: bool,
    /// The time since it was decided.
    age_ms: u64,
    /// The time from Prepare to the outcome, if that node saw both.
    took_us: Option<u64>,
    participants: Vec<Name>,
    by: Option<Name>,
    kind: Option<&'static str>,
    reason: String,
}

impl Decided {
    fn new(story: &Story) -> Decided {
        let cause = story.cause.as_ref();
        Decided {
            id: story.id.to_string(),
            outcome: story.outcome().map_or(State::Unknown, State::from).as_str(),
            decided_by: story.by,
            takeover: story.takeover,
            age_ms: story.ended().elapsed().as_millis() as u64,
            took_us: story.took().map(|took| took.as_micros() as u64),
            participants: story.participants(),
            by: cause.map(|cause| cause.by),
            kind: cause.map(|cause| cause.kind.as_str()),
            reason: cause.map(|cause| cause.reason.clone()).unwrap_or_default(),
        }
    }

    fn row(self) -> [String; 7] {
        let takeover = if self.takeover { " (takeover)" } else { "" };
        let took =
            |micros| format!("{:.1}ms", Duration::from_micros(micros).as_secs_f64() * 1000.0);
        let cause =
            self.kind.zip(self.by).map(|(kind, by)| format!("{kind} on {by}: {}", self.reason));
        [
            self.id,
            self.outcome.into(),
            format!("{}{takeover}", self.decided_by),
            age(self.age_ms),
            self.took_us.map_or("-".into(), took),
            join(self.participants),
            cause.unwrap_or_default(),
        ]
    }
}

/// Asks every TM, because one that has restarted has forgotten what the others still have.
pub async fn run(args: Args, cluster: &Cluster, out: Output) -> Result<Exit> {
    let Args { outcome, participant, limit, .. } = args;
    let ask = RecentRequest {
        outcome: outcome.map_or("", Only::word).into(),
        participant: participant.map(|name| name.to_string()).unwrap_or_default(),
        limit,
    };
    let tms = Vec::from_iter(cluster.settings().tms());
    // A story's age counts from its arrival, so each answer is read at once.
    let stories_of = async |tm| {
        let answer = admin::recent(cluster, tm, ask.clone()).await?;
        Ok(Vec::from_iter(answer.stories.into_iter().filter_map(Story::decode)))
    };
    let answers = join_all(tms.iter().map(stories_of)).await;
    fail_if_denied(&answers)?;
    let has_answer = answers.iter().any(Result::is_ok);
    let mut stories = Vec::new();
    for (tm, answer) in tms.iter().zip(answers) {
        match answer {
            Ok(answer) => stories.extend(answer),
            Err(error) => note(format!("warning: {} is left out: {error}", tm.name)),
        }
    }
    if !has_answer {
        let fix = "no TM lists its recent transactions: is the cluster running, and upgraded?";
        return Err(Error::Unavailable(fix.into()).into());
    }
    stories.sort_by_key(Story::ended);
    let mut shelves = Shelves::default();
    stories.into_iter().for_each(|story| shelves.add(story.into()));
    let list = shelves.select(Filter::default(), limit as usize);
    let list: Vec<Decided> = list.iter().map(|story| Decided::new(story)).collect();
    out.value(&list);
    if list.is_empty() {
        out.line("no recent transactions");
    } else {
        let header = ["ID", "OUTCOME", "DECIDED BY", "AGE", "TOOK", "PARTICIPANTS", "CAUSE"];
        out.table([header.map(String::from)].into_iter().chain(list.into_iter().map(Decided::row)));
    }
    Ok(Exit::Success)
}
