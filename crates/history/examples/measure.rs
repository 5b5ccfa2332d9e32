//! Times the checker on a made-up history: `measure DIR [TRANSACTIONS]`. The files and the page stay in `DIR`.

use std::error::Error;
use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::path::PathBuf;
use std::time::Instant;

use assent_history::{Options, check};

const NODES: [&str; 5] = ["tm1", "tm2", "a", "b", "client"];

fn main() -> Result<(), Box<dyn Error>> {
    let mut args = std::env::args().skip(1);
    let dir = PathBuf::from(args.next().ok_or("usage: measure DIR [TRANSACTIONS]")?);
    let count = args.next().map_or(Ok(1_000_000), |count| count.parse())?;
    fs::create_dir_all(&dir)?;
    let files = NODES.map(|node| dir.join(format!("{node}.jsonl")));
    write_history(&files, count)?;

    for html in [None, Some(dir.join("report.html"))] {
        let label = if html.is_some() { "with the page" } else { "check alone" };
        let start = Instant::now();
        let report = check(&files, &Options { require_finished: true, html })?;
        println!("{report}\n{label}: {:.2?}\n", start.elapsed());
    }
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    println!(
        "peak memory: {}",
        status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap_or("unknown").trim()
    );
    Ok(())
}

/// Seven events for each transaction. One in 20 aborts, and one in 1,000 is taken over after a crash.
fn write_history(files: &[PathBuf], count: u64) -> io::Result<()> {
    let mut writers = files
        .iter()
        .map(|file| File::create_new(file).map(BufWriter::new))
        .collect::<io::Result<Vec<_>>>()?;
    let mut time_us = 1_700_000_000_000_000_u64;
    let mut write = |node: usize, fields: &str| {
        time_us += 20;
        writeln!(writers[node], r#"{{"node":"{}",{fields},"time_us":{time_us}}}"#, NODES[node])
    };
    for n in 0..count {
        let tx = format!(r#""tx":"2pc-{n:016x}-tm1-1","event""#);
        let outcome = if n % 20 == 7 { "aborted" } else { "committed" };
        let takeover = n % 1000 == 500;
        write(0, &format!(r#"{tx}:"begin","protocol":"2pc","participants":["a","b"]"#))?;
        for participant in [2, 3] {
            write(participant, &format!(r#"{tx}:"prepared""#))?;
        }
        if takeover {
            write(0, r#""event":"crashed""#)?;
        }
        write(
            usize::from(takeover),
            &format!(r#"{tx}:"decided","outcome":"{outcome}","takeover":{takeover}"#),
        )?;
        for participant in [2, 3] {
            write(participant, &format!(r#"{tx}:"{outcome}""#))?;
        }
        write(4, &format!(r#"{tx}:"told","outcome":"{outcome}""#))?;
        if takeover {
            write(0, r#""event":"restarted""#)?;
        }
    }
    writers.iter_mut().try_for_each(Write::flush)
}
