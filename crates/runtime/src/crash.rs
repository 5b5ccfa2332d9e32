//! The `--crash-at` flag, with which a test ends the process at a chosen point in the protocol.

use std::str::FromStr;
use std::sync::atomic::{AtomicU64, Ordering};

use assent_core::{Point, Role};
use assent_wal::CrashPoint;

use crate::history::History;

/// The exit status of a process that reached its crash point.
pub const EXIT_STATUS: i32 = 86;

/// The value of `--crash-at POINT[:N]`: crash when `POINT` is reached for the Nth time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CrashAt {
    point: Point,
    visit: u64,
}

impl FromStr for CrashAt {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (name, visit) = text.split_once(':').unwrap_or((text, "1"));
        let point = Point::ALL.iter().find(|point| point.name() == name);
        let point =
            *point.ok_or(format!("{name:?} is not a crash point: `assent faults` lists them"))?;
        let visit = visit.parse().ok().filter(|visit| *visit > 0);
        Ok(CrashAt { point, visit: visit.ok_or("the count after ':' must be 1 or more")? })
    }
}

impl CrashAt {
    /// Refuses a point that this role can never reach. A test that asked for it would pass without
    /// any crash.
    pub(crate) fn check(&self, role: Role) -> Result<(), String> {
        let (foreign, other) = match role.is_tm() {
            true => ("participant.", "participant"),
            false => ("coordinator.", "TM"),
        };
        match self.point.name().starts_with(foreign) {
            true => Err(format!(
                "--crash-at {}: only a {other} reaches that point: see `assent faults`",
                self.point
            )),
            false => Ok(()),
        }
    }
}

/// An armed crash point. It counts the visits that are left before the crash.
#[derive(Debug)]
pub struct Crash {
    point: Point,
    visits_left: AtomicU64,
    history: Option<History>,
}

impl Crash {
    pub(crate) fn arm(at: CrashAt, history: Option<History>) -> Crash {
        Crash { point: at.point, visits_left: AtomicU64::new(at.visit), history }
    }

    /// Counts a visit to `point`, and returns whether the process must crash now.
    pub(crate) fn is_due(&self, point: Point) -> bool {
        point == self.point && self.visits_left.fetch_sub(1, Ordering::Relaxed) == 1
    }

    /// Records the crash in the history and ends the process. No destructor runs, and no log is
    /// flushed.
    pub(crate) fn exit(&self) -> ! {
        tracing::warn!("crashing at {}, as --crash-at asks", self.point);
        if let Some(mut history) = self.history.clone() {
            history.fault("crashed", self.point.name());
            let _ = history.flush();
        }
        crate::spool::drain_standard_error();
        std::process::exit(EXIT_STATUS)
    }
}

impl assent_wal::Faults for Crash {
    fn due(&self, point: CrashPoint) -> bool {
        self.is_due(match point {
            CrashPoint::BeforeSync => Point::LogBeforeSync,
            CrashPoint::TornWrite => Point::LogTornWrite,
            CrashPoint::DuringCompaction => Point::LogDuringCompaction,
        })
    }

    fn crash(&self) -> ! {
        self.exit()
    }
}
