//! The core's text and stored formats. Its behaviour is tested in `tests/scenarios`.

mod faulty_peers;
mod records;
mod stale_scan;
mod text;

use proptest::test_runner::{Config, RngSeed};

/// The same cases on every run.
fn seeded() -> Config {
    Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::with_cases(1000) }
}
