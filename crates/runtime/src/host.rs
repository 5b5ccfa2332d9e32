//! The interface through which the runtime uses a participant's resource. `assent-participant`
//! implements it.

use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use assent_core::{BranchId, Call, Command, Input, Output, StoreId, Templates};
use futures_util::future::BoxFuture;

use crate::Error;

/// A participant's resource, as the event loop sees it. No method may block.
pub trait Host: Send + 'static {
    /// Starts a call to the resource. Its answer comes later, from [`Host::poll`].
    fn call(&mut self, call: Call);
    /// Delivers the core's answer to the [`Input::Enlist`] that had this `token`.
    fn enlisted(&mut self, token: u64, result: Result<(BranchId, Duration), String>);
    /// Polls for the next input to the core, such as the answer to a call. An error stops the node.
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Result<Input, Error>>;
    /// Waits until applied commits are durable.
    fn sync(&self) -> BoxFuture<'static, ()>;
    /// Ends the running calls and closes the resource.
    fn close(self: Box<Self>) -> BoxFuture<'static, Result<(), Error>>;
}

/// A function that runs a read-only command on a participant's committed data.
pub type Reader =
    Arc<dyn Fn(Command) -> BoxFuture<'static, Result<Output, tonic::Status>> + Send + Sync>;

/// What a participant gives the runtime when it starts.
pub struct Hosted {
    /// The resource's store id.
    pub store: StoreId,
    /// Whether the resource's data is in this process's own folder, so that a second process with the
    /// same store id can only have a copy.
    pub has_own_store: bool,
    /// What a service must run to join the resource, if it can be joined.
    pub templates: Option<Templates>,
    /// Takes the core's calls.
    pub host: Box<dyn Host>,
    /// Answers clients' reads.
    pub reader: Reader,
}
