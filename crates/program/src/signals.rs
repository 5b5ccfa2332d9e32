//! SIGTERM and SIGINT, which end a node whatever it is stuck on.

use std::time::Duration;

use assent_runtime::Error;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::watch;

use crate::{FAILED, log_output};

/// How long a stop may take, besides the waits that the cluster file sets.
const MARGIN: Duration = Duration::from_secs(3);

/// Listens for SIGTERM and SIGINT. Once it exists, those signals no longer end the process, and one
/// that arrives early is kept for [`StopSignals::next`].
pub struct StopSignals([Signal; 2]);

impl StopSignals {
    /// Starts listening.
    pub fn listen() -> Result<StopSignals, Error> {
        let listen = |kind| signal(kind).map_err(|e| Error(format!("cannot handle signals: {e}")));
        Ok(StopSignals([listen(SignalKind::terminate())?, listen(SignalKind::interrupt())?]))
    }

    /// Waits for the next SIGTERM or SIGINT.
    pub async fn next(&mut self) {
        let [terminate, interrupt] = &mut self.0;
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    }
}

/// Ends the process if a second signal comes, or if the stop that the first one asks for takes too long. That
/// is safe, because the node recovers as it does from a crash.
///
/// It has a thread of its own, because the node's may be stuck in a call to the system.
pub(crate) struct Watchdog(watch::Sender<Duration>);

impl Watchdog {
    pub(crate) fn start() -> Result<Watchdog, Error> {
        let failed = |error| Error(format!("cannot handle signals: {error}"));
        let runtime =
            tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(failed)?;
        let mut signals = runtime.block_on(async { StopSignals::listen() })?;
        let (sender, allowed) = watch::channel(Duration::ZERO);
        let watch = async move {
            signals.next().await;
            let limit = *allowed.borrow() + MARGIN;
            log_output::last_words(&match tokio::time::timeout(limit, signals.next()).await {
                Ok(()) => "stopped at once by a second signal".into(),
                Err(_) => format!(
                    "the node did not stop cleanly within {limit:?}: check its disk and its resource. The \
                     next start recovers as after a crash"
                ),
            });
            std::process::exit(FAILED.into())
        };
        let thread = std::thread::Builder::new().name("assent-watchdog".into());
        thread.spawn(move || runtime.block_on(watch)).map_err(failed)?;
        Ok(Watchdog(sender))
    }

    /// Gives a clean stop this much more time.
    pub(crate) fn allow(&self, time: Duration) {
        self.0.send_replace(time);
    }
}
