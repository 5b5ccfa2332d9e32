//! The headline figures, and the charts of the last minutes.

use std::fmt::{self, Write};
use std::time::{Duration, Instant};

use assent_core::Tables;

use super::html::Time;
use crate::console::figures::{Figures, KINDS, Seconds, WINDOW};

/// How many bars a chart has. Each stands for one second at first, and for more as the node's memory grows.
const BARS: u64 = 60;

/// Over how many seconds the headline rates are averaged.
const RECENT: u64 = 10;

/// A part of a bar: its CSS class, its name, and the height that it adds.
type Part = (&'static str, &'static str, f64);

fn rate(value: f64) -> String {
    if value < 100.0 { format!("{value:.1}") } else { format!("{value:.0}") }
}

fn seconds(value: f64) -> String {
    Time(Duration::from_secs_f64(value)).to_string()
}

pub(super) fn write(f: &mut String, all: &Seconds, tables: &Tables) -> fmt::Result {
    // The present second is not over, so it is left out.
    let end = all.number(Instant::now());
    let step = end.div_ceil(BARS).clamp(1, WINDOW / BARS);
    let span = Time(Duration::from_secs(step * BARS));
    write_headlines(f, all, end, tables)?;

    let end = end - end % step;
    let bar =
        |back: u64| all.sum(end.saturating_sub((back + 1) * step)..end.saturating_sub(back * step));
    let bars: Vec<Figures> = (0..BARS).rev().map(bar).collect();
    let per_second = |count: u64| count as f64 / step as f64;
    f.push_str("<div class=\"charts\">\n");
    let mut chart =
        |title: &str, show: fn(f64) -> String, parts: &dyn Fn(&Figures) -> Vec<Part>| {
            write_chart(f, title, &span, show, &bars, parts)
        };
    chart("Commits a second", rate, &|bar| vec![("good", "committed", per_second(bar.commits))])?;
    chart("Aborts a second", rate, &|bar| {
        let kinds = KINDS.iter().map(|kind| kind.as_str()).zip(bar.aborts);
        kinds.map(|(kind, count)| (kind, kind, per_second(count))).collect()
    })?;
    chart("Latency <small>Prepare to outcome</small>", seconds, &|bar| {
        let [median, tail] = [0.5, 0.99].map(|share| bar.latency(share).unwrap_or_default());
        let more = tail.saturating_sub(median);
        vec![("busy", "median", median.as_secs_f64()), ("tail", "99%", more.as_secs_f64())]
    })?;
    f.write_str("</div>\n")
}

fn write_headlines(f: &mut String, all: &Seconds, end: u64, tables: &Tables) -> fmt::Result {
    let recent = all.sum(end.saturating_sub(RECENT)..end + 1);
    let whole = all.sum(end.saturating_sub(RECENT)..end);
    let per_second = |count: f64| rate(count / end.clamp(1, RECENT) as f64);
    let latency = |share| recent.latency(share).map_or("–".into(), |time| Time(time).to_string());
    let takeovers = all.sum(end.saturating_sub(WINDOW)..end + 1).takeovers;
    f.push_str("<div class=\"counts\">\n");
    for (id, class, value, label) in [
        ("committed", "good", per_second(whole.commits as f64), "commits a second"),
        ("aborted", "warn", per_second(whole.all_aborts()), "aborts a second"),
        ("takeovers", "takeover", takeovers.to_string(), "takeovers in 5 min"),
        ("median", "", latency(0.5), "median latency"),
        ("tail", "", latency(0.99), "99% within"),
        ("rounds", "", tables.rounds.to_string(), "under way here"),
    ] {
        writeln!(f, r#"<div class="{class}"><b id="{id}">{value}</b>{label}</div>"#)?;
    }
    f.write_str("</div>\n")
}

fn write_chart(
    f: &mut String,
    title: &str,
    span: &Time,
    show: fn(f64) -> String,
    bars: &[Figures],
    parts: &dyn Fn(&Figures) -> Vec<Part>,
) -> fmt::Result {
    let height = |bar: &Figures| parts(bar).iter().map(|(.., value)| value).sum::<f64>();
    let top = bars.iter().map(height).fold(0.0, f64::max);
    let scale = if top > 0.0 { format!("top: {}", show(top)) } else { "none".into() };
    write!(f, r#"<section><h2>{title}</h2><p class="dim">{scale}</p><div class="bars">"#)?;
    for bar in bars {
        write!(f, r#"<div title="{}">"#, show(height(bar)))?;
        for (class, name, value) in parts(bar).into_iter().filter(|(.., value)| *value > 0.0) {
            let percent = 100.0 * value / top;
            write!(
                f,
                r#"<i class="{class}" aria-label="{name}" style="height:{percent:.1}%"></i>"#
            )?;
        }
        f.push_str("</div>");
    }
    f.push_str("</div>\n<div class=\"spots\">");
    for bar in bars {
        match bar.takeovers {
            0 => f.push_str("<i></i>"),
            count => write!(f, r#"<i class="takeover" title="{count} taken over"></i>"#)?,
        }
    }
    writeln!(f, r#"</div><p class="ticks dim"><span>{span} ago</span><span>now</span></p>"#)?;
    f.push_str("<p class=\"legend dim\">");
    for (at, (class, name, _)) in parts(&Figures::default()).into_iter().enumerate() {
        if bars.iter().any(|bar| parts(bar)[at].2 > 0.0) {
            write!(f, r#"<span><i class="{class}"></i>{name}</span>"#)?;
        }
    }
    if bars.iter().any(|bar| bar.takeovers > 0) {
        f.push_str(r#"<span><i class="takeover"></i>takeover</span>"#);
    }
    f.write_str("</p></section>\n")
}
