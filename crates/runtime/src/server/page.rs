//! The status page's HTML.
//!
//! It is written without a template engine, because every service that embeds a participant compiles
//! it. Any text that comes from a user, a peer or a file must go through [`Text`].

use std::fmt::{self, Display, Formatter, Write};
use std::time::Duration;

use assent_core::{Name, Tables};
use assent_proto::v1::list_response::Transaction;

use crate::telemetry::Rates;

/// Text that displays with HTML's special characters escaped. It is safe between tags, and inside a
/// quoted attribute.
struct Text<'a>(&'a str);

impl Display for Text<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|c| match c {
            '&' | '<' | '>' | '"' | '\'' => write!(f, "&#{};", u32::from(c)),
            c => f.write_char(c),
        })
    }
}

/// A row of the table of nodes.
pub(super) struct PeerRow {
    pub(super) name: Name,
    pub(super) role: &'static str,
    /// How many links it has to this node. A participant has one for each replica.
    pub(super) links: usize,
}

/// What the page shows. It displays as the whole HTML document.
pub(super) struct Page {
    pub(super) cluster: String,
    pub(super) name: Name,
    pub(super) role: &'static str,
    pub(super) state: &'static str,
    /// A sentence about each of the node's troubles.
    pub(super) troubles: Vec<String>,
    pub(super) rates: Rates,
    pub(super) tables: Tables,
    pub(super) peers: Vec<PeerRow>,
    pub(super) stuck: Vec<Transaction>,
    /// What the visitor typed into the form.
    pub(super) id: String,
    /// The answer to that, if the form was sent.
    pub(super) found: Option<String>,
}

impl Display for Page {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Page { name, role, state, .. } = self;
        let cluster = Text(&self.cluster);
        let style = include_str!("status.css");
        writeln!(
            f,
            r#"<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{name} of {cluster} · Assent</title>
<style>
{style}</style>
</head>
<body>
<h1>{name} <small>{role} of {cluster}, <span class="{state}">{state}</span></small></h1>"#
        )?;
        for trouble in &self.troubles {
            writeln!(f, r#"<p class="damaged" role="alert">This node is {}.</p>"#, Text(trouble))?;
        }
        self.write_figures(f)?;
        self.write_form(f)?;
        self.write_stuck(f)?;
        self.write_nodes(f)?;
        f.write_str("</body>\n</html>")
    }
}

impl Page {
    fn write_figures(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Rates { committed, aborted, takeovers } = self.rates;
        let Tables { damaged, retained, .. } = self.tables;
        let under_way = self.tables.rounds + self.tables.branches;
        let alarm = if damaged > 0 { r#" class="damaged""# } else { "" };
        writeln!(
            f,
            r#"<div class="figures">
  <div><b id="committed">{committed:.1}</b><small>commits/s</small></div>
  <div><b>{aborted:.1}</b><small>aborts/s</small></div>
  <div><b>{takeovers:.1}</b><small>takeovers/s</small></div>
  <div><b>{under_way}</b><small>under way</small></div>
  <div><b{alarm}>{damaged}</b><small>damaged</small></div>
  <div><b>{retained}</b><small>outcomes retained</small></div>
</div>
<p><small>Rates are of what this node decided in the last ten seconds. <a href="/">Reload</a> · <a href="/metrics">Metrics</a></small></p>"#
        )
    }

    fn write_form(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let id = Text(&self.id);
        writeln!(
            f,
            r#"<h2>Look up a transaction</h2>
<form action="/">
  <input name="id" size="38" value="{id}" aria-label="Transaction id" placeholder="2pc-…" spellcheck="false">
  <button>Look up</button>
</form>"#
        )?;
        match &self.found {
            Some(found) => writeln!(f, r#"<p id="found" role="status">{}</p>"#, Text(found)),
            None => Ok(()),
        }
    }

    fn write_stuck(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let meaning = "damaged, or unsettled for over a second; the oldest hundred";
        writeln!(f, "<h2>Stuck <small>{meaning}</small></h2>")?;
        if self.stuck.is_empty() {
            return writeln!(f, "<p>Nothing is stuck.</p>");
        }
        writeln!(
            f,
            r#"<div class="wide"><table id="stuck">
  <tr><th>Transaction</th><th>State</th><th>Age</th><th>Awaiting</th><th>Last error</th></tr>"#
        )?;
        for tx in &self.stuck {
            let age = humantime::format_duration(Duration::from_secs(tx.age_ms / 1000));
            let awaiting = tx.awaiting.join(", ");
            let [id, state, awaiting, error] =
                [&tx.id, &tx.state, &awaiting, &tx.error].map(|text| Text(text));
            writeln!(
                f,
                r#"  <tr><td class="id"><a href="/?id={id}">{id}</a></td><td class="{state}">{state}</td><td>{age}</td><td>{awaiting}</td><td>{error}</td></tr>"#
            )?;
        }
        writeln!(f, "</table></div>")
    }

    fn write_nodes(&self, f: &mut Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            r#"<h2>Nodes <small>as {} hears them</small></h2>
<table id="nodes">
  <tr><th>Name</th><th>Role</th><th>State</th></tr>"#,
            self.name
        )?;
        for PeerRow { name, role, links } in &self.peers {
            write!(f, "  <tr><td>{name}</td><td>{role}</td>")?;
            match links {
                0 => writeln!(f, r#"<td class="down">down</td></tr>"#),
                1 => writeln!(f, r#"<td class="up">up</td></tr>"#),
                _ => writeln!(f, r#"<td class="up">up, {links} replicas</td></tr>"#),
            }?;
        }
        writeln!(f, "</table>")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_outside_text_is_escaped() {
        let text = || r#"<x y="z" w='v'>&"#.to_owned();
        let (id, state, error) = (text(), text(), text());
        let page = Page {
            troubles: vec![text()],
            cluster: text(),
            name: "a".parse().unwrap(),
            role: "participant",
            state: "ready",
            rates: Rates::default(),
            tables: Tables::default(),
            peers: Vec::new(),
            stuck: vec![Transaction { id, state, error, awaiting: vec![text()], age_ms: 0 }],
            id: text(),
            found: Some(text()),
        };
        let html = page.to_string();
        let escaped = "&#60;x y=&#34;z&#34; w=&#39;v&#39;&#62;&#38;";
        assert_eq!((html.matches(escaped).count(), html.matches("x y=").count()), (11, 11));
    }
}
