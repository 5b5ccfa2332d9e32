//! Assent's commit protocol, as pure state machines.
//!
//! Two-phase commit, two-phase commit with backup TMs and three-phase commit are one mechanism:
//! a transaction's outcome is written once, to a majority of its *witnesses*. The three differ
//! only in who the witnesses are. `docs/protocol.md` states the rules, and comments here cite
//! their labels (P1, W2, R3 and so on).
//!
//! A [`Node`] takes an [`Input`] and the time, and gives [`Effect`]s. It has no sockets, files,
//! clock or randomness, so the servers, the scenario scripts, the simulator and the model checker
//! all run this same code. It holds back each message until the log record that the message
//! depends on is durable, so no driver can get that order wrong.
//!
//! A node plays up to three parts:
//!
//! - as a *witness* it promises ballots, accepts outcomes and, in the end, forgets them;
//! - as a *manager* it runs rounds: its own transactions, and takeovers of other nodes';
//! - as a *participant* it takes branches from Prepare to their outcome.
//!
//! Not here: leader election (a wrong guess that a node is dead costs time, never consistency),
//! isolation between transactions, and changes of membership at run time.
//!
//! This crate is internal to Assent. Programs use `assent-client` and `assent-participant`.

mod chase;
mod config;
mod context;
mod crash;
mod id_map;
mod io;
mod links;
mod manager;
mod message;
mod name;
mod node;
mod participant;
mod request;
mod stamp;
mod unsettled;
mod witness;

pub use config::{Config, Limits, Role, Timeouts};
pub use crash::Point;
pub use io::{Answer, Call, Effect, Ending, Event, Found, Input, Now};
pub use links::{Link, Peer};
pub use message::{
    Ack, BranchId, Bytes, Command, Decision, Member, Message, Outcome, Output, Prepare,
    PreparedBranch, Promise, Roster, StoreId, Vote,
};
pub use name::{BadName, Name};
pub use node::{Lookup, Node, Tables};
pub use request::{Cause, CauseKind, Refusal, RefusalKind, Reply, Request, State, TxStatus, Work};
pub use stamp::{BadId, Protocol, Stamp, TxId};
pub use unsettled::{Unsettled, UnsettledState};
pub use witness::{Record, Witness};
