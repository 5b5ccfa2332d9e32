//! Writes the HTML report. It is one page with no scripts or external links, and its size is
//! bounded however long the history is.

mod axis;
mod details;
mod lanes;
mod throughput;

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use askama::Template;

use self::axis::Axis;
use self::details::{Details, Row};
use self::lanes::Lane;
use self::throughput::{Chart, Throughput};
use crate::history::{History, Transaction};
use crate::rules::Judgement;
use crate::{Error, Report};

/// Gathers what the page shows while the transactions are judged.
pub(crate) struct Page<'a> {
    history: &'a History,
    file: &'a Path,
    axis: Axis<'a>,
    throughput: Throughput,
    details: Details<'a>,
}

/// The values that the template shows.
#[derive(Template)]
#[template(path = "report.html")]
struct View<'a> {
    report: &'a Report,
    axis: Axis<'a>,
    chart: Chart,
    lanes: Vec<Lane>,
    faults: Vec<Row>,
    details: Details<'a>,
}

impl<'a> Page<'a> {
    pub fn new(history: &'a History, file: &'a Path) -> Self {
        let axis = Axis::new(history);
        Self {
            history,
            file,
            axis,
            throughput: Throughput::new(history),
            details: Details::new(history, axis),
        }
    }

    pub fn add(&mut self, tx: &Transaction, judgement: &Judgement, require_finished: bool) {
        self.throughput.add(self.history, &self.axis, tx, judgement, require_finished);
        self.details.add(tx, judgement, require_finished);
    }

    pub fn write(self, report: &Report) -> Result<(), Error> {
        let view = View {
            report,
            axis: self.axis,
            chart: self.throughput.chart(&self.axis),
            lanes: lanes::draw(self.history, &self.axis),
            faults: self.details.first_faults(),
            details: self.details,
        };
        let page = view.render().map_err(io::Error::other);
        page.and_then(|page| replace(self.file, &page))
            .map_err(|cause| Error::Write { file: self.file.to_owned(), cause })
    }
}

/// Writes the page, but refuses to overwrite a file that is not HTML. A slip such as
/// `--report *.jsonl` would otherwise destroy a history.
fn replace(file: &Path, page: &str) -> io::Result<()> {
    if file.is_file() {
        let mut head = Vec::new();
        File::open(file)?.take(1).read_to_end(&mut head)?;
        let named_html = file.extension().is_some_and(|extension| extension == "html");
        if head == b"{" || !(named_html || head.is_empty() || head == b"<") {
            return Err(io::Error::new(
                io::ErrorKind::AlreadyExists,
                "it exists and is not an HTML page",
            ));
        }
    }
    std::fs::write(file, page)
}
