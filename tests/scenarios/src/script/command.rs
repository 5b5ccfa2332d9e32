//! The script language.

use std::str::FromStr;

use assent_core::{BadName, Name, Protocol};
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

/// Names with spaces between them.
#[derive(Clone, Debug, Default)]
pub struct Nodes(pub(super) Vec<Name>);

impl FromStr for Nodes {
    type Err = BadName;

    fn from_str(text: &str) -> Result<Nodes, BadName> {
        text.split_whitespace().map(str::parse).collect::<Result<_, _>>().map(Nodes)
    }
}

/// One line of a script. Transactions get names such as `t1` when they begin.
#[derive(goldenscript::Command)]
pub enum Command {
    /// `cluster c b p1 p2`: coordinators, backups and participants, by their first letter. Names of
    /// transactions, files and saved logs outlive it, so an earlier cluster can serve as a foreign one.
    Cluster {
        nodes: Vec<Name>,
        /// The participants that have no address, and so no log.
        #[arg(key, optional)]
        plain: Nodes,
        /// The participants that services can join.
        #[arg(key, optional)]
        joinable: Nodes,
        /// The nodes that have never started.
        #[arg(key, optional)]
        absent: Nodes,
        /// The nodes that run the first release.
        #[arg(key, optional)]
        released: Nodes,
        /// Whether this is the first start.
        #[arg(key, optional)]
        fresh: bool,
        /// `limits.inquiries`.
        #[arg(key)]
        inquiries: Option<usize>,
        /// `limits.unsettled`.
        #[arg(key)]
        unsettled: Option<usize>,
        /// Whether nodes authenticate, so that only witnesses are believed about a roster.
        #[arg(key, optional)]
        tls: bool,
        /// For every transaction of the script.
        #[arg(key, optional)]
        protocol: Protocol,
    },
    /// From now on, charters and the cutover's messages move step by step, and show in the trace. Until
    /// then they arrive and are synced at once and unseen, unless a `hold` matches them.
    Charters,
    /// `file three c b1 b2 p1`: writes another cluster file, for `restart` and `join`.
    File(String, Vec<Name>, #[arg(key = "plain", optional)] Nodes),
    /// `join b2 three`: starts a new node on that file.
    Join(Name, String),
    /// `replica p1b p1`: starts a second process with a participant's name and store.
    Replica(String, String),

    /// `begin c t1`: a client asks a TM for an id.
    Begin(String, String, #[arg(key = "timeout")] Option<Duration>),
    /// `commit c t1 p1 p2/no`: with work that writes, or is `/read`, `/no` or `/unsure`.
    Commit(String, String, #[arg(optional)] Vec<String>),
    /// `tx c t1 p1 p2`: `begin`, then `commit` as soon as the client has the id.
    Tx(String, String, Vec<String>),
    /// `abort c t1`
    Abort(String, String),
    /// `status c t1 wait=5s`
    Status(String, String, #[arg(key = "wait")] Option<Duration>),
    /// `clear c t1`: an operator has dealt with the damage.
    Clear(String, String),
    /// `drain b`: an operator drains a node, which lasts until it restarts.
    Drain(String),
    /// `resolve c t1 commit`: an operator imposes `commit` or `abort`.
    Resolve(String, String, String),
    /// `forge t2 t1 1h`: makes up an id of the same run as `t1`, and this much later.
    Forge(String, String, Duration),
    /// `enlist p1 t1`: a service asks for a branch to work in.
    Enlist(String, String),
    /// `leave p1 t1`: the service is done with its branch, perhaps with a `failure`.
    Leave(String, String, #[arg(key = "failure")] Option<String>),
    /// `branch c t1 p1 key=second`: a service sends Join to a TM.
    Branch(String, String, Name, #[arg(key = "key", optional)] String),
    /// `prepare p1 t1`: that service prepares its branch, perhaps so that it is `unfit` for a yes.
    Prepare(String, String, #[arg(key = "unfit", optional)] bool),
    /// `deny p1 t1`: a faulty participant votes no on branch 0, to the id's owner.
    Deny(String, String),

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
    /// `save c monday`: keeps a copy of the log under that name.
    Save(String, String),

    /// `crash c b`: now or, with `at`, when they reach that crash point.
    Crash(Vec<String>, #[arg(key = "at")] Option<String>),
    /// `restart c`: from the durable records, and on the same cluster file.
    Restart {
        hosts: Vec<String>,
        /// Whether it loses its `log` or its `store`.
        #[arg(key)]
        lose: Option<String>,
        /// The saved log that it starts on.
        #[arg(key)]
        log: Option<String>,
        /// Whether its peers notice that the log has gone back (E2).
        #[arg(key, optional)]
        noticed: bool,
        /// The cluster file that it starts on.
        #[arg(key)]
        file: Option<String>,
        /// Whether a released node starts as today's program.
        #[arg(key, optional)]
        upgrade: bool,
    },
    /// `land p1`: the store carries out the calls that the last `crash` cut off.
    Land(String),
    /// `skew c 5s`: steps a wall clock ahead, or `back`.
    Skew(String, Duration, #[arg(key = "back", optional)] bool),

    /// Delivers, answers and syncs until nothing moves. No time passes.
    Run,
    /// `tick c 10s`: moves one node's clocks, and does nothing else.
    Tick(String, Duration),
    /// `wait 3s`: lets time pass everywhere, with a `run` after each tick.
    Wait(Duration),

    /// `expect t1 p1=prepared client=committed`: what stores hold, and the client's last answer.
    Expect(String, Vec<(String, String)>),
    /// `listed c t1=damaged`: how a node lists unsettled transactions; `no` if it does not.
    Listed(String, Vec<(String, String)>),
    /// `explains c t1 "another log"`: the transaction's row in the node's list has this text.
    Explains(String, String, String),
    /// `awaits c t1 p1`: the transaction's row in the node's list awaits this node, and no other.
    Awaits(String, String, String),
    /// `kept c=1 b=0`: how many outcomes each node keeps for good.
    Kept(Vec<(String, String)>),
    /// `stage c=paused`: how far each node has come in the cutover; `none` if it knows of none.
    Stage(Vec<(String, String)>),
    /// `saw "c log"`: a line of this block's trace, silenced or not, has this text; or `times` do.
    Saw(String, #[arg(key = "times")] Option<usize>),
    /// No running node has anything unsettled.
    Settled,
    /// No running node has anything at all in its tables.
    Empty,
}
