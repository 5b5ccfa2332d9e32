//! Runs a range of seeds and prints what they exercised.

use std::process::ExitCode;

use assent_sim::{Counts, Options, run};

const USAGE: &str = "usage: assent-sim FIRST_SEED [COUNT] [--trace] [--outcomes-only]";

fn parse() -> Result<(std::ops::Range<u64>, Options), String> {
    let mut options = Options::default();
    let mut numbers = Vec::new();
    for arg in std::env::args_os().skip(1) {
        match &*arg.to_string_lossy() {
            "--trace" => options.trace = true,
            "--outcomes-only" => options.outcomes_only = true,
            arg => numbers.push(arg.parse().map_err(|_| format!("{arg:?} is no number or flag"))?),
        }
    }
    let (first, count): (u64, u64) = match numbers[..] {
        [first] => (first, 1),
        [first, count] if count > 0 => (first, count),
        _ => return Err("give a seed, and optionally a count above zero".into()),
    };
    let end = first.checked_add(count).ok_or("the seeds must be below 2^64 - 1")?;
    Ok((first..end, options))
}

fn main() -> ExitCode {
    let (seeds, options) = match parse() {
        Ok(parsed) => parsed,
        Err(error) => {
            eprintln!("{error}\n{USAGE}");
            return ExitCode::from(2);
        }
    };
    let mut counts = Counts::default();
    for seed in seeds.clone() {
        let report = run(seed, options);
        print!("{}", report.trace);
        if let Some(violation) = report.violation {
            println!("seed {seed}: {violation}");
            eprintln!("to replay it: cargo run -p assent-sim -- {seed} --trace");
            return ExitCode::FAILURE;
        }
        counts.merge(&report.counts);
        if counts.get("seeds") % 10_000 == 0 {
            eprintln!("{} of {} seeds", counts.get("seeds"), seeds.end - seeds.start);
        }
    }
    println!("{counts}no violation in seeds {} to {}", seeds.start, seeds.end - 1);
    ExitCode::SUCCESS
}
