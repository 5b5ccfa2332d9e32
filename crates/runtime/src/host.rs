//! What the runtime needs from a participant's resource. `assent-participant` provides it.

use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use assent_core::{BranchId, Call, Command, Input, Output};
use futures_util::future::BoxFuture;

use crate::Error;

/// A participant's resource, as the node's task sees it. No method may block.
pub trait Host: Send + 'static {
    /// Starts a call.
    fn call(&mut self, call: Call);
    /// Takes the answer to an [`Input::Enlist`].
    fn enlisted(&mut self, token: u64, result: Result<(BranchId, Duration), String>);
    /// The next answer or request for the core. An error stops the node.
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Result<Input, Error>>;
    /// Waits until applied commits are durable.
    fn sync(&self) -> BoxFuture<'static, ()>;
    /// Ends the running calls and closes the resource.
    fn close(self: Box<Self>) -> BoxFuture<'static, Result<(), Error>>;
}

/// Reads a participant's committed data.
pub type Reader =
    Arc<dyn Fn(Command) -> BoxFuture<'static, Result<Output, tonic::Status>> + Send + Sync>;
