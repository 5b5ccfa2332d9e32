//! Small pieces of HTML that every part of the page uses.

use std::fmt::{self, Display, Formatter, Write};
use std::time::Duration;

use assent_cluster::text::printable;
use assent_core::{Name, TxId};

/// Text from a user, a peer or a file. It displays with HTML's special characters escaped, so it is safe between
/// tags, and inside a quoted attribute. A [`Name`] or a [`TxId`] has no such characters.
pub(super) struct Text<'a>(pub(super) &'a str);

impl Display for Text<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        printable(self.0).chars().try_for_each(|c| match c {
            '&' | '<' | '>' | '"' | '\'' => write!(f, "&#{};", u32::from(c)),
            c => f.write_char(c),
        })
    }
}

/// A duration, with two or three digits.
pub(super) struct Time(pub(super) Duration);

impl Display for Time {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self.0.as_secs_f64() {
            s if s < 0.01 => write!(f, "{:.1}&nbsp;ms", s * 1000.0),
            s if s < 1.0 => write!(f, "{:.0}&nbsp;ms", s * 1000.0),
            s if s < 10.0 => write!(f, "{s:.1}&nbsp;s"),
            s if s < 120.0 => write!(f, "{s:.0}&nbsp;s"),
            s if s < 7200.0 => write!(f, "{:.0}&nbsp;min", s / 60.0),
            s => write!(f, "{:.0}&nbsp;h", s / 3600.0),
        }
    }
}

/// A link to a transaction's page.
pub(super) fn link_to(id: TxId) -> String {
    format!(r#"<a class="id" href="/?id={id}">{id}</a>"#)
}

/// A word in a coloured frame. `class` chooses the colour.
pub(super) fn tag(class: &'static str, word: &str) -> String {
    format!(r#"<span class="tag {class}">{}</span>"#, Text(word))
}

/// Names with commas between them, or `none` if there are none.
pub(super) fn names_or(names: &[Name], none: &str) -> String {
    match names {
        [] => none.into(),
        names => assent_cluster::settings::join(names.iter().copied()),
    }
}

/// A table. On a narrow screen each row becomes a card, in which a cell is labelled with its column's heading.
pub(super) fn table<const N: usize>(
    f: &mut String,
    headings: [&'static str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> fmt::Result {
    f.push_str("<table><thead><tr>");
    headings.iter().try_for_each(|heading| write!(f, "<th>{heading}</th>"))?;
    f.push_str("</tr></thead><tbody>\n");
    for row in rows {
        f.push_str("<tr>");
        for (heading, cell) in headings.iter().zip(row) {
            write!(f, r#"<td data-label="{heading}">{cell}</td>"#)?;
        }
        f.push_str("</tr>\n");
    }
    f.write_str("</tbody></table>\n")
}
