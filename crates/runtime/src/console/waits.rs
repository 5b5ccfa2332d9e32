//! The transactions that are stuck on a node: damaged, or unsettled for over a second.

use std::sync::Arc;
use std::time::{Duration, Instant};

use assent_core::{Name, Node, TxId, Unsettled, UnsettledState};
use assent_proto::v1::waits;

use super::gossip::own_card;
use super::story::BRANCHES;
use super::{Story, Tracker, ago, clipped};
use crate::shared::{Shared, Stage};
use crate::telemetry::Ages;

/// The age from which an unsettled transaction counts as stuck, which is also how often a node looks for such.
const STUCK: Duration = Duration::from_secs(1);

/// How many stuck transactions a node tells of.
pub(super) const MOST: usize = 20;

/// Among how many of its oldest unsettled transactions it looks for them.
const SEARCHED: usize = 200;

/// An unsettled transaction, as one node sees it.
#[derive(Clone, Debug)]
pub(super) struct Wait {
    /// That node.
    pub(super) on: Name,
    pub(super) tx: Unsettled,
    /// When the id was issued.
    pub(super) issued: Instant,
    /// Its story so far, if the node is working on it.
    pub(super) story: Option<Arc<Story>>,
}

impl Wait {
    pub(super) fn new(on: Name, mut tx: Unsettled, tracker: &Tracker, ages: &Ages) -> Wait {
        tx.error = tx.error.map(clipped);
        let story = tracker.story(tx.id);
        Wait { on, issued: ago(ages.of(tx.id).as_micros() as u64), story, tx }
    }

    /// How much this node's view says, if several nodes wait for one transaction. The node that works on it knows
    /// most, and a witness least.
    pub(super) fn rank(&self) -> u8 {
        match self.tx.state {
            UnsettledState::Damaged => 4,
            _ if self.story.is_some() || !self.tx.awaiting.is_empty() => 3,
            UnsettledState::Committing | UnsettledState::Aborting => 2,
            UnsettledState::Witnessed => 0,
            _ => 1,
        }
    }

    /// Whether the node says that the transaction has a final outcome.
    pub(super) fn tells_outcome(&self) -> bool {
        use UnsettledState::{Aborted, Committed, Expired};
        matches!(self.tx.state, Committed | Aborted | Expired)
    }

    pub(super) fn encode(&self) -> waits::Wait {
        let Unsettled { id, state, awaiting, error } = &self.tx;
        waits::Wait {
            id: id.to_string(),
            state: state.as_str().into(),
            age_us: self.issued.elapsed().as_micros() as u64,
            awaiting: awaiting.iter().map(Name::to_string).collect(),
            error: error.clone().unwrap_or_default(),
            story: self.story.as_deref().map(Story::encode),
        }
    }

    /// Reads what the node `on` has sent. Returns `None` if it is malformed.
    pub(super) fn decode(on: Name, told: waits::Wait) -> Option<Wait> {
        let id: TxId = told.id.parse().ok()?;
        let awaiting = told.awaiting.iter().take(BRANCHES).filter_map(|name| name.parse().ok());
        let tx = Unsettled {
            id,
            state: UnsettledState::from_word(&told.state)?,
            awaiting: awaiting.collect(),
            error: Some(clipped(told.error)).filter(|error| !error.is_empty()),
        };
        let story = told.story.and_then(Story::decode).filter(|s| (s.id, s.by) == (id, on));
        Some(Wait { on, tx, issued: ago(told.age_us), story: story.map(Arc::new) })
    }
}

/// Brings the console up to date with what the event loop knows. Returns `None` if the node has stopped.
pub(crate) async fn look_around(shared: &Shared) -> Option<()> {
    let (me, metrics) = (shared.me.name, shared.metrics.clone());
    let look = move |node: &Node, tracker: &mut Tracker| {
        tracker.sweep(node);
        let mut stuck = node.unsettled(None, SEARCHED);
        // Damage must not hide behind a backlog.
        let damaged = (stuck.len() == SEARCHED).then(|| node.tables().oldest_damaged).flatten();
        let damaged = damaged.filter(|id| stuck.iter().all(|tx| tx.id != *id));
        stuck.extend(damaged.and_then(|id| node.look_up(id).unsettled));
        stuck.retain(|tx| tx.state == UnsettledState::Damaged || metrics.ages.of(tx.id) >= STUCK);
        stuck.sort_by_key(|tx| tx.state != UnsettledState::Damaged);
        let stuck = stuck.into_iter().take(MOST);
        stuck.map(|tx| Wait::new(me, tx, tracker, &metrics.ages)).collect::<Vec<_>>()
    };
    let waits = shared.inspect_with_tracker(look).await?;
    let card = own_card(shared);
    let mut memory = shared.console.lock();
    memory.card = card;
    memory.waits_version += u64::from(!(waits.is_empty() && memory.waits.is_empty()));
    memory.waits = waits;
    Some(())
}

/// Looks around once a second, so that the node has something to tell the TMs.
pub(crate) async fn keep_looking(shared: Arc<Shared>) {
    shared.reached(Stage::Ready).await;
    while look_around(&shared).await.is_some() {
        tokio::time::sleep(STUCK).await;
    }
}
