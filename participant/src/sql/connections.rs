//! Connects to one of a database's hosts, and lets other tasks close the connections.
//!
//! A [`Closer`] closes one connection, to stop its branch. [`Connections`] closes all of them when
//! their server is no longer the primary.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use tokio::sync::{Notify, watch};

use super::lock;
use crate::{CauseKind, Error};

/// Holds the reason why a connection was closed, or `None` while it is open.
type Reason = watch::Sender<Option<Error>>;

/// A handle that closes one connection, even while it is in use, and remembers why. Clones refer to
/// the same connection.
#[derive(Clone, Default)]
pub(crate) struct Closer(Arc<Reason>);

impl Closer {
    /// Closes the connection. If it is already closed, the earlier reason is kept.
    pub(crate) fn close(&self, reason: Error) {
        self.0.send_if_modified(|first| first.is_none() && first.replace(reason).is_none());
    }

    /// Why the connection was closed, if it was.
    pub(crate) fn reason(&self) -> Option<Error> {
        self.0.borrow().clone()
    }

    /// Returns the reason for closing if there is one, because `error` is then only its
    /// consequence. Otherwise it returns `error`.
    pub(crate) fn explain(&self, error: Error) -> Error {
        self.reason().unwrap_or(error)
    }

    /// Waits until the connection is closed, and returns the reason. It returns `None` if all
    /// clones are dropped first.
    pub(crate) fn closed(&self) -> impl Future<Output = Option<Error>> + Send + use<> {
        let mut reason = self.0.subscribe();
        async move { reason.wait_for(Option::is_some).await.ok()?.clone() }
    }
}

/// Tracks all of one participant's connections, and keeps them on one server at a time. Thus no
/// branch is prepared on a former primary after the participant has reached its successor.
#[derive(Default)]
pub(crate) struct Connections {
    open: Mutex<Open>,
    /// Notified when all connections are closed, so that attempts to connect start again.
    all_closed: Notify,
    /// The index of the host that worked last, which is tried first.
    host: AtomicUsize,
}

/// The open connections, and the server that they lead to.
#[derive(Default)]
struct Open {
    server: String,
    closers: Vec<Weak<Reason>>,
}

impl Connections {
    /// Registers a new connection to `server`, which is any text that tells servers apart. If the
    /// earlier connections lead to a different server, they are closed.
    pub(crate) fn admit(&self, server: &str, closer: &Closer) {
        let mut open = lock(&self.open);
        if open.server != server {
            if !open.server.is_empty() {
                let reason = "the database has restarted, or moved to another server";
                tracing::info!("{reason}");
                self.close_locked(&mut open, &Error::unavailable(reason));
            }
            open.server = server.to_owned();
        }
        open.closers.retain(|closer| closer.strong_count() > 0);
        open.closers.push(Arc::downgrade(&closer.0));
    }

    /// Closes every connection, so that the next ones follow the URL to wherever it now leads.
    pub(crate) fn close_all(&self, reason: &Error) {
        self.close_locked(&mut lock(&self.open), reason);
    }

    fn close_locked(&self, open: &mut Open, reason: &Error) {
        for closer in open.closers.drain(..).filter_map(|closer| closer.upgrade()) {
            Closer(closer).close(reason.clone());
        }
        self.all_closed.notify_waiters();
    }

    /// Connects to the first of the URL's hosts for which `connect` succeeds, allowing each host
    /// `limit`. A host is a list of routes to try in order, such as without TLS and then with it.
    pub(crate) async fn dial<'a, R, S, F: Future<Output = Result<S, Error>>>(
        &self,
        hosts: &'a [Vec<R>],
        limit: Duration,
        connect: impl Fn(&'a R) -> F,
    ) -> Result<S, Error> {
        let first = self.host.load(Ordering::Relaxed);
        let mut failure: Option<Error> = None;
        for at in (0..hosts.len()).map(|n| (first + n) % hosts.len()) {
            let attempt = tokio::time::timeout(limit, self.dial_host(&hosts[at], &connect)).await;
            let late = format!(
                "no connection to the database within {limit:?}: check that it is up, and the \
                 URL's host and port"
            );
            match attempt.unwrap_or_else(|_| Err(Error::unavailable(late))) {
                Ok(session) => {
                    self.host.store(at, Ordering::Relaxed);
                    return Ok(session);
                }
                // A temporary failure takes priority over a refusal, so that the caller retries
                // while any host may come back.
                Err(error) if error.kind() != CauseKind::Invalid => failure = Some(error),
                Err(error) => drop(failure.get_or_insert(error)),
            }
        }
        Err(failure.unwrap_or_else(|| Error::invalid("the database's URL names no host: add one")))
    }

    /// Tries the routes to one host in turn. It goes on after any kind of error, because a pooler's
    /// refusal of one route looks like an outage.
    async fn dial_host<'a, R, S, F: Future<Output = Result<S, Error>>>(
        &self,
        routes: &'a [R],
        connect: &impl Fn(&'a R) -> F,
    ) -> Result<S, Error> {
        let mut refusals = Vec::new();
        let mut outage = None;
        for route in routes {
            // An attempt that began before the participant gave up on a server may hang on that
            // server, so it is started again.
            let result = loop {
                tokio::select! {
                    result = Box::pin(connect(route)) => break result,
                    () = self.all_closed.notified() => {}
                }
            };
            match result {
                Err(error) if error.kind() == CauseKind::Invalid => {
                    refusals.push(error.to_string())
                }
                Err(error) => outage = outage.or(Some(error)),
                session => return session,
            }
        }
        refusals.dedup();
        // If TLS was optional, the server's lack of it is not why connecting failed.
        refusals.retain(|refusal| routes.len() == 1 || refusal != super::tls::NOT_OFFERED);
        Err(outage.unwrap_or_else(|| Error::invalid(refusals.join("; and "))))
    }
}
