//! Closing connections from outside: one whose branch must stop, or all that lead to a server which
//! is no longer the primary.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use tokio::sync::{Notify, watch};

use super::lock;
use crate::{CauseKind, Error};

type Reason = watch::Sender<Option<Error>>;

/// Closes one connection, whoever is using it, and keeps the reason. Clones share the connection.
#[derive(Clone, Default)]
pub(crate) struct Closer(Arc<Reason>);

impl Closer {
    /// Closes the connection. The first reason stands.
    pub(crate) fn close(&self, reason: Error) {
        self.0.send_if_modified(|first| first.is_none() && first.replace(reason).is_none());
    }

    /// Why the connection was closed, if it was.
    pub(crate) fn reason(&self) -> Option<Error> {
        self.0.borrow().clone()
    }

    /// The reason for closing if there is one, since `error` then only follows from it.
    pub(crate) fn explain(&self, error: Error) -> Error {
        self.reason().unwrap_or(error)
    }

    /// Waits until the connection is closed. It gives `None` if all clones are dropped first.
    pub(crate) fn closed(&self) -> impl Future<Output = Option<Error>> + Send + use<> {
        let mut reason = self.0.subscribe();
        async move { reason.wait_for(Option::is_some).await.ok()?.clone() }
    }
}

/// All of one participant's connections. They lead to one server at a time, so that no branch is
/// prepared on an old primary after another has been seen on the new one.
#[derive(Default)]
pub(crate) struct Connections {
    open: Mutex<Open>,
    left: Notify,
    /// The position of the host that worked last, which is tried first.
    host: AtomicUsize,
}

#[derive(Default)]
struct Open {
    server: String,
    closers: Vec<Weak<Reason>>,
}

impl Connections {
    /// Registers a new connection to `server`, which is any text that tells servers apart. The
    /// connections to any other server are closed.
    pub(crate) fn admit(&self, server: &str, closer: &Closer) {
        let mut open = lock(&self.open);
        if open.server != server {
            if !open.server.is_empty() {
                let reason = "the database has restarted, or moved to another server";
                tracing::info!("{reason}");
                self.close_all(&mut open, &Error::unavailable(reason));
            }
            open.server = server.to_owned();
        }
        open.closers.retain(|closer| closer.strong_count() > 0);
        open.closers.push(Arc::downgrade(&closer.0));
    }

    /// Closes every connection, so that the next ones follow the URL to wherever it now leads.
    pub(crate) fn leave(&self, reason: &Error) {
        self.close_all(&mut lock(&self.open), reason);
    }

    fn close_all(&self, open: &mut Open, reason: &Error) {
        for closer in open.closers.drain(..).filter_map(|closer| closer.upgrade()) {
            Closer(closer).close(reason.clone());
        }
        self.left.notify_waiters();
    }

    /// Connects to the first of the URL's hosts that will do, and gives each `limit`. Each host has
    /// a list of ways to reach it, such as without TLS and then with it.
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
            let late = format!("no connection to the database within {limit:?}");
            match attempt.unwrap_or_else(|_| Err(Error::unavailable(late))) {
                Ok(session) => {
                    self.host.store(at, Ordering::Relaxed);
                    return Ok(session);
                }
                // A host that may come back matters more than one that refuses.
                Err(error) if error.kind() != CauseKind::Invalid => failure = Some(error),
                Err(error) => drop(failure.get_or_insert(error)),
            }
        }
        Err(failure.unwrap_or_else(|| Error::invalid("the database's URL names no host")))
    }

    /// Tries the ways to one host in turn. A pooler's refusal of one looks like an outage.
    async fn dial_host<'a, R, S, F: Future<Output = Result<S, Error>>>(
        &self,
        ways: &'a [R],
        connect: &impl Fn(&'a R) -> F,
    ) -> Result<S, Error> {
        let (mut refusals, mut outage) = (Vec::new(), None);
        for way in ways {
            // An attempt that began before the participant left a server may hang on that server.
            let result = loop {
                tokio::select! {
                    result = Box::pin(connect(way)) => break result,
                    () = self.left.notified() => {}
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
        refusals.retain(|refusal| ways.len() == 1 || refusal != super::tls::NOT_OFFERED);
        Err(outage.unwrap_or_else(|| Error::invalid(refusals.join("; and "))))
    }
}
