//! Holds a whole history in memory, grouped by transaction. Names and steps are stored once and
//! referred to by index, so that an event takes only 24 bytes.

use std::collections::HashSet;
use std::path::PathBuf;

use indexmap::{IndexMap, IndexSet};

use crate::{Error, Event, Place, Step, read};

/// These stand for `None` in a [`Record`], where an `Option` would take more space.
const NO_RECORD: u32 = u32::MAX;
const NO_TIME: u64 = u64::MAX;

/// An event, with indexes in place of its text.
#[derive(Clone, Copy)]
pub(crate) struct Record {
    time_us: u64,
    /// The event's line number, counted through all the files as if they were one.
    pub position: u32,
    pub node: u32,
    step: u32,
    /// The index of the same transaction's previous record, or `NO_RECORD`.
    previous: u32,
}

impl Record {
    pub fn time_us(&self) -> Option<u64> {
        (self.time_us != NO_TIME).then_some(self.time_us)
    }
}

pub(crate) struct Transaction<'a> {
    pub id: &'a str,
    /// The transaction's events, in the order of files and lines.
    pub records: Vec<Record>,
}

#[derive(Default)]
pub(crate) struct History {
    /// Each file, and the position of the last event before it.
    pub files: Vec<(PathBuf, u32)>,
    /// The torn last lines that were skipped.
    pub torn: Vec<Place>,
    pub records: Vec<Record>,
    /// Each node, and whether it wrote any event itself. Faults do not count, because another
    /// process may have recorded them.
    nodes: IndexMap<Box<str>, bool>,
    steps: IndexSet<Step>,
    /// The index of each transaction's last record, from which `previous` leads to the others.
    last: IndexMap<Box<str>, u32>,
}

impl History {
    pub fn load(files: &[PathBuf]) -> Result<Self, Error> {
        // The files are sorted so that the order of the arguments does not affect the report.
        let mut files = files.to_vec();
        files.sort();
        let mut seen = HashSet::new();
        files.retain(|file| seen.insert(file.canonicalize().unwrap_or_else(|_| file.clone())));

        let mut history = Self::default();
        for file in &files {
            let start = history.records.last().map_or(0, |record| record.position);
            history.files.push((file.clone(), start));
            let mut too_long = false;
            let torn = read(file, |event| match u32::try_from(u64::from(start) + event.line) {
                Ok(position) if position != NO_RECORD => history.push(event, position),
                _ => too_long = true,
            })?;
            if too_long {
                return Err(Error::TooLong);
            }
            history
                .torn
                .extend(torn.map(|line| Place { file: file.to_string_lossy().into_owned(), line }));
        }
        if history.last.is_empty() {
            return Err(Error::NoTransactions { files });
        }
        Ok(history)
    }

    /// Adds an event. The casts are safe because no table has more entries than there are lines,
    /// and `load` has checked that the line count fits in 32 bits.
    fn push(&mut self, event: Event, position: u32) {
        let node = self
            .node(&event.node)
            .unwrap_or_else(|| self.nodes.insert_full(event.node.into(), false).0 as u32);
        self.nodes[node as usize] |= !matches!(event.step, Step::Fault { .. });
        let step = self.steps.insert_full(event.step).0 as u32;
        let index = self.records.len() as u32;
        let previous = event.tx.and_then(|tx| match self.last.get_mut(&*tx) {
            Some(last) => Some(std::mem::replace(last, index)),
            None => self.last.insert(tx.into(), index),
        });
        let time_us = event.time_us.unwrap_or(NO_TIME);
        let previous = previous.unwrap_or(NO_RECORD);
        self.records.push(Record { time_us, position, node, step, previous });
    }

    pub fn transactions(&self) -> impl Iterator<Item = Transaction<'_>> {
        self.last.iter().map(|(id, last)| {
            let at = |index: u32| self.records.get(index as usize).copied();
            let mut records: Vec<_> =
                std::iter::successors(at(*last), |record| at(record.previous)).collect();
            records.reverse();
            Transaction { id, records }
        })
    }

    pub fn step(&self, record: &Record) -> &Step {
        &self.steps[record.step as usize]
    }

    pub fn node_count(&self) -> usize {
        self.nodes.len()
    }

    fn node(&self, name: &str) -> Option<u32> {
        self.nodes.get_index_of(name).map(|index| index as u32)
    }

    pub fn name(&self, node: u32) -> &str {
        self.nodes.get_index(node as usize).map_or("", |(name, _)| name)
    }

    /// Whether the files hold anything that this node wrote itself.
    pub fn has_events_of(&self, name: &str) -> bool {
        self.nodes.get(name) == Some(&true)
    }

    /// The index of the record's file.
    pub fn file(&self, record: &Record) -> usize {
        self.files.partition_point(|(_, start)| *start < record.position) - 1
    }

    /// How far through its file the record is, from 0 to 1.
    pub fn progress(&self, record: &Record) -> f64 {
        let file = self.file(record);
        let start = self.files[file].1;
        let last = self.records.last().map_or(record.position, |last| last.position);
        let end = self.files.get(file + 1).map_or(last, |(_, next)| *next);
        (f64::from(record.position - start) - 0.5) / f64::from(end - start)
    }

    pub fn faults(&self) -> impl Iterator<Item = &Record> {
        self.records.iter().filter(|record| matches!(self.step(record), Step::Fault { .. }))
    }

    pub fn place(&self, record: &Record) -> Place {
        let (file, start) = &self.files[self.file(record)];
        Place {
            file: file.to_string_lossy().into_owned(),
            line: u64::from(record.position - start),
        }
    }
}
