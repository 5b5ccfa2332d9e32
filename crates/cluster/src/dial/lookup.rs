//! Resolves host names, so that a name service that hangs holds nothing else up.
//!
//! The system's look-up blocks a thread and cannot be cancelled. So each name has at most one under way, on
//! a thread of its own, however often the name is dialled.

use std::collections::BTreeMap;
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use tokio::sync::watch;

/// How long a look-up may take before the name's last answer is used.
const PATIENCE: Duration = Duration::from_millis(500);

/// The most names that are remembered.
const NAMES: usize = 1024;

type Found = Result<Vec<SocketAddr>, String>;

#[derive(Default)]
struct Name {
    is_under_way: bool,
    last: Option<Found>,
}

static NAMES_SEEN: Mutex<BTreeMap<String, watch::Sender<Name>>> = Mutex::new(BTreeMap::new());

/// Resolves `host:port`. It waits as long as the look-up takes if there is no earlier answer to fall back on.
pub(super) async fn resolve(address: &str) -> Found {
    match address.parse() {
        Ok(literal) => Ok(vec![literal]),
        Err(_) => resolve_with(address, ask_system).await,
    }
}

fn ask_system(address: &str) -> Found {
    address.to_socket_addrs().map(Vec::from_iter).map_err(|error| error.to_string())
}

async fn resolve_with(address: &str, ask: impl FnOnce(&str) -> Found + Send + 'static) -> Found {
    let name = {
        let mut names = NAMES_SEEN.lock().unwrap_or_else(PoisonError::into_inner);
        if names.len() >= NAMES {
            names.clear();
        }
        names.entry(address.to_owned()).or_default().clone()
    };
    if name.send_if_modified(|name| !std::mem::replace(&mut name.is_under_way, true)) {
        let finish = |name: &watch::Sender<Name>, found| {
            name.send_replace(Name { is_under_way: false, last: Some(found) });
        };
        let (for_thread, address) = (name.clone(), address.to_owned());
        let thread = std::thread::Builder::new().name("assent-lookup".into());
        if let Err(error) = thread.spawn(move || finish(&for_thread, ask(&address))) {
            finish(&name, Err(format!("cannot start a thread for the look-up: {error}")));
        }
    }
    let mut state = name.subscribe();
    let has_answer = matches!(state.borrow_and_update().last, Some(Ok(_)));
    if state.borrow().is_under_way {
        let limit = if has_answer { PATIENCE } else { Duration::MAX };
        let _ = tokio::time::timeout(limit, state.changed()).await;
    }
    name.borrow().last.clone().unwrap_or_else(|| Err("the look-up gave no answer".into()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_look_up_that_hangs_is_not_repeated_and_its_last_answer_serves() {
        let at = |port: u16| Ok(vec![SocketAddr::from(([127, 0, 0, 1], port))]);
        assert_eq!(resolve_with("node:1", move |_| at(1)).await, at(1));
        let (release, hold) = std::sync::mpsc::channel();
        assert_eq!(resolve_with("node:1", move |_| hold.recv().unwrap()).await, at(1));
        assert_eq!(resolve_with("node:1", move |_| at(2)).await, at(1));
        release.send(at(3)).unwrap();
        let mut state = NAMES_SEEN.lock().unwrap()["node:1"].subscribe();
        state.wait_for(|name| name.last == Some(at(3))).await.unwrap();
    }
}
