//! What a node tells each TM for its console, with the heartbeats on their link.
//!
//! It is sent only when the link has nothing else to send, and is limited in size, so it cannot hold the protocol up.
//! What does not fit is left out.

use std::sync::Arc;
use std::time::Instant;

use assent_core::Name;
use assent_proto::v1::envelope::Kind;
use assent_proto::v1::{Card, News, Waits};
use prost::Message;

use super::figures::Figures;
use super::waits::{MOST, Wait};
use super::{Console, Story, clipped};
use crate::shared::{Shared, Stage};

/// The most stories from one shelf that go with one heartbeat.
const STORIES: usize = 16;

/// About the most bytes of stories, or of stuck transactions, that go with one heartbeat.
const BYTES: usize = 16 << 10;

/// The most names or troubles that are kept of each list in a peer's card.
const LISTED: usize = 64;

/// Describes this node as it is now.
pub(super) fn own_card(shared: &Shared) -> Card {
    let settings = shared.cluster.settings();
    let texts = |names: &[Name]| {
        let mut texts: Vec<String> = names.iter().map(Name::to_string).collect();
        texts.sort();
        texts
    };
    let troubles = shared.health.all();
    let stage = *shared.stage.borrow();
    let state = match stage {
        Stage::Recovering => "starting",
        Stage::Ready if troubles.keys().any(|trouble| trouble.is_grave()) => "unwell",
        Stage::Ready if shared.why_not_ready().is_some() => "draining",
        Stage::Ready => "ready",
        Stage::Draining | Stage::Stopped => "stopping",
    };
    Card {
        version: env!("CARGO_PKG_VERSION").into(),
        state: state.into(),
        troubles: troubles.iter().map(|(trouble, text)| trouble.sentence(text)).collect(),
        tms: texts(&shared.config.tms),
        two_phase: texts(&shared.config.witnesses),
        three_phase: texts(&shared.config.participant_witnesses),
        settings: settings.digest(),
    }
}

/// Takes items until they have [`BYTES`] together.
fn within_budget<T: Message>(items: impl Iterator<Item = T>) -> Vec<T> {
    let mut bytes = 0;
    let fits = |item: &T| {
        let has_room = bytes < BYTES;
        bytes += item.encoded_len();
        has_room
    };
    items.take_while(fits).collect()
}

/// Remembers what one TM has been told over one link.
pub(crate) struct Teller {
    card: Card,
    waits_version: u64,
    figures: Figures,
    /// The serial number of the last story. A new link begins with the stories that the node still has.
    serial: u64,
}

impl Teller {
    pub(crate) fn new(console: &Console) -> Teller {
        let figures = console.lock().seconds.own.clone();
        Teller { card: Card::default(), waits_version: 0, figures, serial: 0 }
    }

    /// The messages that bring the TM up to date. An idle node has none.
    pub(crate) fn news(&mut self, shared: &Shared) -> Vec<Kind> {
        let mut news = Vec::new();
        let memory = shared.console.lock();
        if memory.card != self.card {
            self.card.clone_from(&memory.card);
            news.push(Kind::Card(self.card.clone()));
        }
        let told = std::mem::replace(&mut self.waits_version, memory.waits_version);
        let waits = (told != memory.waits_version).then(|| memory.waits.clone());
        let stories = memory.shelves.news(shared.me.name, &mut self.serial, STORIES);
        let own = &memory.seconds.own;
        let gain = (*own != self.figures)
            .then(|| own.since(&std::mem::replace(&mut self.figures, own.clone())));
        drop(memory);
        if let Some(waits) = waits {
            news.push(Kind::Waits(Waits { waits: within_budget(waits.iter().map(Wait::encode)) }));
        }
        if !stories.is_empty() || gain.is_some() {
            let figures = gain.map(|gain| gain.encode());
            let stories = within_budget(stories.iter().map(|story| story.encode()));
            news.push(Kind::News(News { figures, stories }));
        }
        news
    }
}

/// Cuts a peer's card down to a bounded size.
fn bounded(card: Card) -> Card {
    let list = |texts: Vec<String>| texts.iter().take(LISTED).cloned().map(clipped).collect();
    Card {
        version: clipped(card.version),
        state: clipped(card.state),
        troubles: list(card.troubles),
        tms: list(card.tms),
        two_phase: list(card.two_phase),
        three_phase: list(card.three_phase),
        settings: card.settings,
    }
}

impl Console {
    /// Takes what a peer has told over the link with this stream. Any node may describe itself, but only one that
    /// `is_trusted` with outcomes may tell of them.
    pub(crate) fn hear(&self, stream: u64, from: Name, is_trusted: bool, told: Kind) {
        match told {
            Kind::Card(card) => self.lock().told(stream, from).card = Some(bounded(card)),
            Kind::Waits(Waits { waits }) => {
                let waits = waits.into_iter().take(MOST).filter_map(|w| Wait::decode(from, w));
                let waits = waits.filter(|wait| is_trusted || !wait.tells_outcome());
                let waits = waits.map(|w| Wait { story: w.story.filter(|_| is_trusted), ..w });
                let waits = waits.collect();
                self.lock().told(stream, from).waits = waits;
            }
            Kind::News(News { figures, stories }) if is_trusted => {
                let stories = stories.into_iter().filter_map(Story::decode);
                let stories: Vec<_> = stories.filter(|s| s.by == from).map(Arc::new).collect();
                let memory = &mut *self.lock();
                if let Some(figures) = figures {
                    memory.seconds.present(Instant::now()).add(&Figures::decode(&figures));
                }
                // The newest come first, and must end up last.
                stories.into_iter().rev().for_each(|story| memory.shelves.add(story));
            }
            _ => {}
        }
    }
}
