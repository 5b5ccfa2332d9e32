//! `assent log`: prints and verifies the logs in a stopped node's data directory. It changes
//! nothing.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use assent_cluster::settings::join;
use assent_cluster::text::printable;
use assent_core::{Cutover, Record, Run, Seat, Stamp, State};
use assent_participant::store_format;
use assent_runtime::resolutions::{self, Resolution};
use assent_runtime::storage::decode;
use assent_runtime::witness_log::{Stored, WITNESS_DIR, membership};
use serde::Serialize;
use serde_json::json;

use crate::output::{Exit, Output, note};

#[derive(clap::Args)]
pub struct Args {
    /// The node's data directory
    dir: PathBuf,
    /// Print only the records of this transaction
    #[arg(long, value_name = "ID")]
    tx: Option<assent_client::TxId>,
    /// Print no records, only whether the logs are intact. The exit status is 1 if they are not
    #[arg(long, conflicts_with = "tx")]
    verify: bool,
}

/// What was found in one log.
#[derive(Default, Serialize)]
struct LogSummary {
    dir: String,
    records: u64,
    /// The length of an unfinished write at the end, which the node would discard when it starts.
    torn_bytes: u64,
    /// Where the log is corrupt and how, if it is.
    damage: Option<String>,
}

fn ballot(Stamp { time, node, incarnation }: Stamp) -> String {
    format!("{time:014x}-{node:08x}-{incarnation:08x}")
}

fn run_name(Run { node, incarnation }: Run) -> String {
    format!("{node:08x}-{incarnation:08x}")
}

/// Each seat's node, with its log unless the seat is blank.
fn seats(seats: &[Seat]) -> String {
    let seat = |Seat { name, log, .. }: &Seat| {
        log.map_or(name.to_string(), |log| format!("{name}={log:016x}"))
    };
    seats.iter().map(seat).collect::<Vec<_>>().join(", ")
}

/// Decodes a record of the witness's log, and formats it as one or more lines.
fn witness_record(bytes: &[u8]) -> Result<String, String> {
    let record = match decode(bytes)? {
        Stored::Identity(node, witnesses) if witnesses.is_empty() => return Ok(node.to_string()),
        Stored::Position(position) => return Ok(format!("position {position}")),
        Stored::Identity(node, witnesses) => return Ok(format!("{node}; witnesses {witnesses}")),
        Stored::Witness(record) => record,
    };
    Ok(match record {
        Record::Born(time) => format!("born {time:014x}"),
        Record::Floor(floor) => format!("floor {}", ballot(floor)),
        Record::Enrolled { id, roster } => {
            format!("enrolled {id} with {}", join(roster.witnesses.iter().copied()))
        }
        Record::Promised { id, ballot: at } => format!("promised {id} at {}", ballot(at)),
        Record::Accepted { id, ballot: at, decision } => {
            format!("accepted {id} {} at {}", State::from(decision.outcome()), ballot(at))
        }
        Record::Settled { id, outcome, .. } => format!("settled {id} {}", State::from(outcome)),
        Record::Identified(log) => format!("log {log:016x}"),
        Record::Met { name, log } => format!("met {name}={log:016x}"),
        Record::Chartered { charter, runs } => {
            let (two_phase, participants) =
                (seats(&charter.two_phase), seats(&charter.participants));
            let line = |run| {
                format!("charter of {}: 2pc: {two_phase}; 3pc: {participants}", run_name(run))
            };
            runs.into_iter().map(line).collect::<Vec<_>>().join("\n")
        }
        Record::Aged => "aged".into(),
        Record::RunFloor { run, floor } => format!("floor of {} {}", run_name(run), ballot(floor)),
        Record::Kept { id, outcome } => format!("kept {id} {}", State::from(outcome)),
        Record::Cutover(Cutover { members, stage, stamp }) => {
            let stage = format!("{stage:?}").to_lowercase();
            format!("cutover {stage} at {stamp:014x}; witnesses {}", membership(&members))
        }
        Record::Retained { first, gaps } => {
            let line = |(id, outcome)| format!("retained {id} {}", State::from(outcome));
            Record::unpack(first, &gaps).map(line).collect::<Vec<_>>().join("\n")
        }
    })
}

/// Decodes and formats a record of the built-in store's log.
fn store_record(bytes: &[u8]) -> Result<String, String> {
    decode::<store_format::Record>(bytes).map(|record| record.to_string())
}

/// Reads the log in `dir`. `describe` formats each record, and `show` gets each resulting line
/// after its position. Corruption goes into the summary, and is not an error.
fn read(
    dir: &Path,
    describe: fn(&[u8]) -> Result<String, String>,
    show: impl Fn(&str, &str),
) -> Result<LogSummary> {
    let mut found = LogSummary { dir: dir.display().to_string(), ..LogSummary::default() };
    let walked = assent_wal::inspect(dir, |position, bytes| {
        let file = position.file.file_name().unwrap_or_default().display();
        let at = format!("{file}:{}", position.offset);
        found.records += 1;
        match describe(bytes) {
            Ok(text) => text.lines().for_each(|line| show(&at, line)),
            Err(error) => _ = found.damage.get_or_insert(format!("{at}: {error}")),
        }
    });
    match walked {
        Ok(summary) => found.torn_bytes = summary.torn_tail.map_or(0, |tail| tail.bytes),
        Err(error @ assent_wal::Error::Damaged { .. }) => found.damage = Some(error.to_string()),
        Err(error) => return Err(error.into()),
    }
    Ok(found)
}

/// Reads the outcomes that operators have set on this node with `assent resolve`.
fn resolutions(dir: &Path) -> Result<Vec<Resolution>> {
    let path = dir.join(resolutions::FILE);
    if !path.exists() {
        return Ok(Vec::new());
    }
    let text = String::from_utf8_lossy(&std::fs::read(&path)?).into_owned();
    let lines = (1..).zip(text.lines()).filter(|(_, line)| !line.is_empty());
    let parsed = lines.filter_map(|(number, line)| {
        let torn = |_: &_| {
            note(format!("warning: {}:{number} is unreadable, and was skipped", path.display()))
        };
        serde_json::from_str(line).inspect_err(torn).ok()
    });
    Ok(parsed.collect())
}

pub fn run(args: Args, out: Output) -> Result<Exit> {
    let wanted = args.tx.map(|id| id.to_string()).unwrap_or_default();
    let show = |at: &str, line: &str| {
        if !args.verify && line.contains(&wanted) {
            out.line(printable(&format!("{at}  {line}")));
        }
    };
    let mut logs = Vec::new();
    for (folder, describe) in
        [(WITNESS_DIR, witness_record as fn(&[u8]) -> _), (store_format::DIR, store_record)]
    {
        if args.dir.join(folder).exists() {
            logs.push(read(&args.dir.join(folder), describe, show)?);
        }
    }
    let dir = args.dir.display();
    ensure!(!logs.is_empty(), "{dir} is no data directory: name the one that holds log/ or store/");
    let resolved = resolutions(&args.dir)?;
    for Resolution { time, tx, outcome, by, reason, .. } in &resolved {
        show(resolutions::FILE, &format!("resolved {tx} {outcome} at {time} by {by}: {reason}"));
    }
    let intact = logs.iter().all(|log| log.damage.is_none());
    out.value(&json!({"intact": intact, "logs": logs, "resolutions": resolved}));
    for LogSummary { dir, records, torn_bytes, damage } in &logs {
        out.line(printable(&match (damage, torn_bytes) {
            (Some(damage), _) => format!("{dir}: DAMAGED after {records} records: {damage}"),
            (None, 0) => format!("{dir}: intact, {records} records"),
            (None, _) => format!("{dir}: intact, {records} records, and an unfinished write"),
        }));
    }
    Ok(if intact { Exit::Success } else { Exit::Failure })
}
