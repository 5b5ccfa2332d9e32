//! The commit protocol as pure state machines.
