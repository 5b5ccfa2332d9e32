//! The console's HTML.
//!
//! It is written without a template engine, because every service that embeds a participant compiles it. Any text
//! that comes from a user, a peer or a file must go through [`Text`]. The page is whole as it is served, and its
//! script only fetches it again, and swaps the parts that have `data-live`.

mod advice;
mod charts;
mod html;
mod lists;
mod nodes;
mod transaction;

use std::fmt::{self, Write};

use assent_cluster::settings::role_name;
use assent_core::{Node, Tables};

use self::html::Text;
use self::nodes::Roll;
use super::waits::Wait;
use super::{Filter, look_around};
use crate::shared::Shared;

/// What the visitor has asked for, in the query of the page's URL.
#[derive(Default)]
pub(crate) struct Query {
    /// What was typed as a transaction's id. The page is about the cluster if this is empty.
    id: String,
    filter: Filter,
    /// Why the query's filter is not applied in full, if it is not.
    mistake: Option<String>,
}

impl Query {
    pub(crate) fn parse(query: &str) -> Query {
        let mut asked = Query::default();
        let pairs = form_urlencoded::parse(query.as_bytes());
        for (key, value) in pairs.filter(|(_, value)| !value.is_empty()) {
            match &*key {
                "id" => asked.id = value.trim().into(),
                "outcome" => asked.filter.outcome = asked.note(value.parse()),
                "participant" => asked.filter.participant = asked.note(value.parse()),
                _ => {}
            }
        }
        asked
    }

    fn note<T>(&mut self, parsed: Result<T, impl ToString>) -> Option<T> {
        parsed.map_err(|error| self.mistake = Some(error.to_string())).ok()
    }
}

/// What every part of the page may show.
struct View<'a> {
    shared: &'a Shared,
    roll: Roll,
    tables: Tables,
    /// What is stuck on this node, and on those that tell it.
    waits: Vec<Wait>,
}

/// Renders the page. Only a script that has this `nonce` may run in it. Returns `None` if the node has stopped.
pub(crate) async fn render(shared: &Shared, query: &Query, nonce: u64) -> Option<String> {
    look_around(shared).await?;
    let look = |node: &Node| (node.tables(), node.links().copied().collect::<Vec<_>>());
    let (tables, links) = shared.inspect(look).await?;
    let waits = {
        let memory = shared.console.lock();
        let told = memory.peers.values().flat_map(|told| &told.waits);
        memory.waits.iter().chain(told).cloned().collect()
    };
    let view = View { shared, roll: Roll::call(shared, &links), tables, waits };
    let dossier = match query.id.parse() {
        Ok(id) => Some(Ok(transaction::Dossier::gather(&view, id).await?)),
        Err(_) if query.id.is_empty() => None,
        Err(error) => Some(Err(error.to_string())),
    };
    let mut page = String::new();
    let f = &mut page;
    view.write_top(f, query).ok()?;
    match dossier {
        None => view.write_overview(f, query),
        Some(Ok(dossier)) => dossier.write(f, &view),
        Some(Err(error)) => writeln!(f, r#"<section id="found">{}</section>"#, Text(&error)),
    }
    .ok()?;
    let script = include_str!("console.js");
    Some(format!("{page}<script nonce=\"{nonce}\">\n{script}</script>\n</body>\n</html>\n"))
}

impl View<'_> {
    fn write_top(&self, f: &mut String, query: &Query) -> fmt::Result {
        let (name, role) = (self.shared.me.name, role_name(self.shared.me.role));
        let (cluster, id) = (Text(self.shared.cluster.name()), Text(&query.id));
        let style = include_str!("console.css");
        let others = self.roll.other_consoles();
        let hint = if others.is_empty() { "" } else { "Try the console of" };
        writeln!(
            f,
            r#"<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{cluster} · {name} · Assent</title>
<noscript><meta http-equiv="refresh" content="10"></noscript>
<style>
{style}</style>
</head>
<body>
<header>
<h1><a href="/">Assent · {cluster}</a> <small>as {name} ({role}) sees it</small></h1>
<form action="/">
<input name="id" value="{id}" aria-label="Transaction id" placeholder="Transaction id: 2pc-…" spellcheck="false">
<button>Look up</button> <button id="pause" type="button" hidden>Pause</button>
</form>
</header>
<p id="lost" class="verdict bad" role="alert" hidden><strong>{name} does not answer,</strong>
so this page is out of date. {hint} {others}</p>"#
        )
    }

    fn write_overview(&self, f: &mut String, query: &Query) -> fmt::Result {
        let is_tm = self.shared.me.role.is_tm();
        let stuck = lists::stuck(&self.waits);
        f.push_str("<div id=\"summary\" data-live>\n");
        self.roll.write_verdict(f, &stuck)?;
        if is_tm {
            let seconds = self.shared.console.lock().seconds.clone();
            charts::write(f, &seconds, &self.tables)?;
        }
        f.push_str("</div>\n");
        self.roll.write_table(f)?;
        lists::write_stuck(f, &stuck, &self.roll)?;
        if is_tm {
            lists::write_recent(f, self, query)?;
        }
        let more = if is_tm { "" } else { "A TM's console shows the whole cluster. " };
        writeln!(f, r#"<p class="dim">{more}<a href="/metrics">Metrics</a></p>"#)
    }
}
