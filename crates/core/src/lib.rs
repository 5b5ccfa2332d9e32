//! Assent's commit protocol, as pure state machines.
//!
//! Assent runs two-phase commit, two-phase commit with backup transaction managers (TMs), and
//! three-phase commit. All three use one mechanism. The TM that *owns* a transaction collects the votes,
//! and then gets the outcome accepted by a majority of the transaction's *witnesses*, using Paxos. Nobody
//! acts on an outcome before that, so any node that suspects the owner is dead can safely *take over*.
//! The protocols differ only in who the witnesses are: the TMs under 2PC, and the participants under 3PC.
//!
//! `docs/glossary.md` defines the terms. `docs/protocol.md` states the rules, and the comments here cite
//! their labels (P1, W2, R3 and so on).
//!
//! # Structure
//!
//! A [`Node`] takes an [`Input`] and the time, and gives [`Effect`]s. It has no sockets, files, clock or
//! randomness, so the servers, the scenario scripts, the simulator and the model checker all run this
//! same code. It holds each message back until the log records behind it are durable, so the code that
//! runs it cannot get that order wrong.
//!
//! A transaction's witnesses are fixed by the *charter* of the run that issued its id (`charter`,
//! `registry` and `run`), so nodes with different cluster files are safe together.
//!
//! A node plays up to three parts. Read their modules in this order:
//!
//! 1. `witness`: it promises ballots, accepts decisions and, in the end, forgets them.
//! 2. `manager`: it runs *rounds*, for its own transactions and to take over those of other nodes.
//! 3. `participant`: it takes branches from Prepare to their outcome.
//!
//! There is no leader election: a wrong guess that a node is dead costs time, but never consistency.
//! No clock matters for safety. Isolation between transactions is left to each resource.
//!
//! # Assertions
//!
//! An assertion here states something that this crate's own code guarantees, whatever peers and clients
//! send. Bad input is refused or dropped, and never asserted. Cheap assertions run in every build, since a
//! crash is safer than a wrong outcome. [`Node::check_invariants`] checks the whole state, and the test
//! harnesses call it after every step.
//!
//! This crate is internal to Assent. Programs use `assent-client` and `assent-participant`.

mod charter;
mod config;
mod context;
mod crash;
mod cutover;
mod id_map;
mod io;
mod links;
mod manager;
mod message;
mod name;
mod node;
mod participant;
mod recent;
mod record;
mod registry;
mod request;
mod run;
mod stamp;
mod templates;
mod unsettled;
mod witness;

pub use charter::{Charter, LogId, Run, Seat};
pub use config::{Config, Limits, Role, Timeouts};
pub use crash::Point;
pub use cutover::{Cutover, Stage};
pub use io::{Answer, Call, Effect, Ending, Event, Found, Input, Now};
pub use links::{Link, Peer};
pub use message::{
    Ack, BranchId, Bytes, Command, Decision, Member, Message, Outcome, Output, Prepare,
    PreparedBranch, Promise, Roster, Sighting, Standing, StoreId, Vote,
};
pub use name::{BadName, Name};
pub use node::{Lookup, Node, Tables};
pub use record::{Record, Replayed};
pub use request::{Cause, CauseKind, Refusal, RefusalKind, Reply, Request, State, TxStatus, Work};
pub use stamp::{BadId, Protocol, Stamp, TxId};
pub use templates::{JoinedBranch, Templates};
pub use unsettled::{Unsettled, UnsettledState};
pub use witness::Witness;
