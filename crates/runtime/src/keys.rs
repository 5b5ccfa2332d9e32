//! A node's certificate, authorities and list of revoked credentials, which follow their files while it runs.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use assent_cluster::Cluster;
use assent_cluster::dial::Caller;
use assent_cluster::security::{Authority, Credential, End, Keyring, revoked_file};
use assent_core::Name;
use tokio::sync::watch;
use tokio_rustls::TlsAcceptor;

use crate::Error;
use crate::health::{Health, Trouble};

/// How often the files are read.
const PERIOD: Duration = Duration::from_millis(500);

/// What one reading of the files has found.
#[derive(PartialEq)]
struct Reading {
    authority: Result<Arc<Authority>, String>,
    credential: Result<Arc<Credential>, String>,
}

impl Reading {
    /// If the authorities cannot be read, the credential is checked against those that are `in_use`.
    fn take(cluster: &Cluster, name: Name, in_use: Option<&Authority>) -> Option<Reading> {
        let settings = cluster.settings();
        let mut authority = Authority::load(settings).transpose()?.map(Arc::new);
        // A list that was never there is empty, but one that has gone may have been lost by a slip.
        let list = revoked_file(settings);
        if in_use.is_some_and(Authority::revokes_any) && !list.exists() {
            let fix = "put it back, or leave an empty file to take every revocation back";
            authority =
                Err(format!("the list of revoked credentials {} is gone: {fix}", list.display()));
        }
        let credential = match authority.as_deref().ok().or(in_use) {
            Some(authority) => Credential::of_node(settings, authority, name).map(Arc::new),
            None => Err(String::new()),
        };
        Some(Reading { authority, credential })
    }
}

/// What a node's port presents.
#[derive(Clone)]
struct Served {
    acceptor: TlsAcceptor,
    /// When callers begin to refuse the certificate, or have begun to.
    end: SystemTime,
}

/// The keys of a node in a cluster with TLS.
pub(crate) struct Keys {
    keyring: watch::Sender<Keyring>,
    /// It is `None` on a node whose credential is a token.
    served: watch::Sender<Option<Served>>,
}

impl Keys {
    /// Reads and checks the named node's files. Returns `None` if the cluster does not use TLS.
    pub(crate) fn load(cluster: &Cluster, name: Name) -> Result<Option<Keys>, Error> {
        let Some(reading) = Reading::take(cluster, name, None) else { return Ok(None) };
        let authority = reading.authority.map_err(Error)?;
        let keyring = Keyring { authority, credential: Some(reading.credential.map_err(Error)?) };
        let keys =
            Keys { keyring: watch::Sender::new(keyring.clone()), served: watch::Sender::new(None) };
        keys.adopt(keyring).map_err(|why| Error(format!("{name}: {why}")))?;
        Ok(Some(keys))
    }

    fn adopt(&self, keyring: Keyring) -> Result<(), String> {
        if let Some(own) = keyring.certificate() {
            let acceptor = Arc::new(keyring.server().map_err(|error| error.to_string())?).into();
            let now = SystemTime::now();
            let refused_since = || self.expiry().map_or(now, |end| end.min(now));
            let end = keyring.authority.verify(&own.chain, End::Caller, now);
            let end = end.unwrap_or_else(|_| refused_since());
            self.served.send_replace(Some(Served { acceptor, end }));
        }
        self.keyring.send_replace(keyring);
        Ok(())
    }

    /// Takes whichever part of a reading is good and new. An error says what is wrong with the rest.
    fn apply(&self, reading: &Reading) -> Result<(), String> {
        let mut keyring = self.keyring.borrow().clone();
        let authority = reading.authority.as_ref().ok().filter(|new| **new != keyring.authority);
        let credential = reading.credential.as_ref().ok();
        let credential = credential.filter(|new| Some(*new) != keyring.credential.as_ref());
        if let Some(authority) = authority {
            tracing::info!(
                "the authorities or the revoked credentials have changed, and apply from now on"
            );
            keyring.authority = authority.clone();
        }
        if let Some(credential) = credential {
            tracing::info!("this node's credential has changed, and new connections use it");
            keyring.credential = Some(credential.clone());
        }
        if authority.is_some() || credential.is_some() {
            self.adopt(keyring)?;
        }
        reading.authority.clone().and(reading.credential.clone()).map(drop)
    }

    /// Follows the files for as long as this task runs. A file that is unfit changes nothing.
    pub(crate) async fn follow(&self, cluster: &Cluster, name: Name, health: &Health) {
        let mut last = None;
        loop {
            tokio::time::sleep(PERIOD).await;
            let (cluster, in_use) = (cluster.clone(), self.authority());
            let read =
                tokio::task::spawn_blocking(move || Reading::take(&cluster, name, Some(&in_use)));
            let reading = read.await.ok().flatten();
            // A file may be half written, or one of a pair, so a reading counts only once it is repeated.
            if let Some(reading) = reading.as_ref().filter(|_| reading == last) {
                let text = |why| format!("it goes on with what it read earlier, because {why}");
                health.set(Trouble::BadKeys, self.apply(reading).err().map(text));
            }
            last = reading;
            let has_ended = self.expiry().is_some_and(|end| end <= SystemTime::now());
            let fix = format!(
                "it has expired or is revoked: replace it, as with `assent issue --force {name}`"
            );
            health.set(Trouble::NoCertificate, has_ended.then_some(fix));
        }
    }

    pub(crate) fn authority(&self) -> Arc<Authority> {
        self.keyring.borrow().authority.clone()
    }

    /// What does the handshakes on the node's port. It is `None` if the node has no certificate.
    pub(crate) fn acceptor(&self) -> Option<TlsAcceptor> {
        Some(self.served.borrow().as_ref()?.acceptor.clone())
    }

    /// When callers begin to refuse the node's certificate.
    pub(crate) fn expiry(&self) -> Option<SystemTime> {
        Some(self.served.borrow().as_ref()?.end)
    }

    /// What the node presents when it dials another.
    pub(crate) fn caller(&self) -> Caller {
        Caller::Node(self.keyring.subscribe())
    }
}
