//! The script language.

use assent_core::{Name, Protocol};
use humantime::Duration;

/// Picks messages: by sender, by receiver, and by words of their line in the trace.
#[derive(Clone, Debug, PartialEq)]
pub struct Filter {
    words: Vec<String>,
}

impl Filter {
    pub(super) fn new(words: &[String], route: &[(String, String)]) -> Filter {
        let route = route.iter().map(|(key, host)| match key.as_str() {
            "from" => format!("{host} ->"),
            "to" => format!("-> {host}"),
            _ => panic!("{key} is no filter: use from or to"),
        });
        Filter { words: words.iter().cloned().chain(route).collect() }
    }

    pub(super) fn matches(&self, line: &str) -> bool {
        let line = format!(" {line} ");
        self.words.iter().all(|word| line.contains(&format!(" {word} ")))
    }
}

/// One line of a script. Transactions get names such as `t1` when they begin.
#[derive(goldenscript::Command)]
pub enum Command {
    /// `cluster c b p1 p2`: coordinators, backups and participants, by their first letter. A
    /// `plain` participant has no log, `fresh` means a first start, and `inquiries` is that limit.
    Cluster {
        nodes: Vec<Name>,
        #[arg(key)]
        plain: Option<Name>,
        #[arg(key, optional)]
        fresh: bool,
        #[arg(key)]
        inquiries: Option<usize>,
        /// For every transaction of the script.
        #[arg(key, optional)]
        protocol: Protocol,
    },
    /// `replica p1b p1`: starts a second process with a participant's name and store.
    Replica(String, String),

    /// `begin c t1`: a client asks a TM for an id.
    Begin(String, String, #[arg(key = "timeout")] Option<Duration>),
    /// `commit c t1 p1 p2/no`: with work that writes, or is `/read`, `/no` or `/unsure`.
    Commit(String, String, #[arg(optional)] Vec<String>),
    /// `tx c t1 p1 p2`: `begin`, then `commit`.
    Tx(String, String, Vec<String>),
    /// `abort c t1`
    Abort(String, String),
    /// `status c t1 wait=5s`
    Status(String, String, #[arg(key = "wait")] Option<Duration>),
    /// `clear c t1`: an operator has dealt with the damage.
    Clear(String, String),
    /// `enlist p1 t1`: a service asks for a branch to work in.
    Enlist(String, String),
    /// `leave p1 t1`: the service is done with its branch, perhaps with a `failure`.
    Leave(String, String, #[arg(key = "failure")] Option<String>),

    /// `deliver Prepare to=p1`: delivers the matching messages now in flight, held or not.
    Deliver(#[arg(optional)] Vec<String>, #[arg(optional)] Vec<(String, String)>),
    /// `drop Vote from=p2`: loses the matching messages now in flight.
    Drop(#[arg(optional)] Vec<String>, #[arg(optional)] Vec<(String, String)>),
    /// `hold Finish t1`: from now on, `run` and `wait` leave matching messages in flight.
    Hold(#[arg(optional)] Vec<String>, #[arg(optional)] Vec<(String, String)>),
    /// `release Finish t1`: undoes that `hold` or, with no arguments, every one.
    Release(#[arg(optional)] Vec<String>, #[arg(optional)] Vec<(String, String)>),
    /// `repeat Prepare to=p1`: delivers a copy of the last matching message that was sent.
    Repeat(#[arg(optional)] Vec<String>, #[arg(optional)] Vec<(String, String)>),
    /// `cut c p1 p2`: breaks the streams from the first host to the others.
    Cut(String, Vec<String>),
    /// `partition c p1`: cuts these hosts off from the rest.
    Partition(Vec<String>),
    /// Undoes every `cut` and `partition`.
    Heal,

    /// `sync c`: the log's pending sync completes.
    Sync(String),
    /// `answer p1`: the resource takes its oldest call.
    Answer(String),
    /// `stall p1 log`: `run` and `wait` leave the `log`, the `store` or the whole `process` alone.
    Stall(String, String),
    /// `fail p1`: the host's calls to its store fail.
    Fail(String),
    /// `mend p1`: undoes `stall` and `fail`.
    Mend(String),
    /// `rollback p1 t1`: someone rolls back a prepared branch by hand.
    Rollback(String, String),
    /// `compact c`: syncs the log, and replaces it with a snapshot.
    Compact(String),

    /// `crash c b`: now or, with `at`, when they reach that crash point.
    Crash(Vec<String>, #[arg(key = "at")] Option<String>),
    /// `restart c`: from the durable records, unless it is to `lose` its `log`, the log's `records`
    /// but not its birth, or its `store`.
    Restart(Vec<String>, #[arg(key = "lose")] Option<String>),
    /// `land p1`: the store carries out the calls that the last `crash` cut off.
    Land(String),
    /// `skew c 5s`: steps a wall clock ahead.
    Skew(String, Duration),

    /// Delivers, answers and syncs until nothing moves. No time passes.
    Run,
    /// `tick c 10s`: moves one node's timers, and does nothing else.
    Tick(String, Duration),
    /// `wait 3s`: lets time pass everywhere, with a `run` after each tick.
    Wait(Duration),

    /// `expect t1 p1=prepared client=committed`: what stores hold, and the client's last answer.
    Expect(String, Vec<(String, String)>),
    /// `listed c t1=damaged`: how a node lists unsettled transactions; `no` if it does not.
    Listed(String, Vec<(String, String)>),
    /// `saw "c log"`: a line of this block's trace, silenced or not, has this text; or `times` do.
    Saw(String, #[arg(key = "times")] Option<usize>),
    /// No running node has anything unsettled.
    Settled,
    /// No running node has anything at all in its tables.
    Empty,
}
