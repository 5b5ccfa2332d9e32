//! A user's own resource: the conformance kit, replicas, restarts and panics.

use std::sync::{Arc, Mutex};

use anyhow::{Result, ensure};
use assent_client::{CauseKind, Protocol, Transaction};
use assent_examples::json_file::{Draft, JsonFile};
use assent_harness::eventually;
use assent_participant::{
    BranchId, Ending, Error, Found, NewBranch, Participant, Resource, Setup, Vote, conformance,
};
use tokio::sync::OnceCell;

use crate::{PROTOCOLS, Site, cause};

#[tokio::test]
async fn the_example_conforms() {
    conformance::check::<JsonFile>(
        || (),
        async |draft, key, value| {
            draft.set(key, value);
            Ok(())
        },
        async |draft, key| Ok(draft.get(key).map(String::into_bytes)),
    )
    .await
    .unwrap();
}

/// Stands for a database server: its data outlives the participants that use it.
#[derive(Clone, Default)]
struct Server {
    data: Arc<OnceCell<JsonFile>>,
    /// The next time that any of them gets here, it panics.
    panic_at: Arc<Mutex<&'static str>>,
}

impl Server {
    fn at(&self, point: &str) -> &JsonFile {
        let due = {
            let mut panic_at = self.panic_at.lock().unwrap();
            *panic_at == point && !std::mem::take(&mut *panic_at).is_empty()
        };
        assert!(!due, "a bug {point}");
        self.data.get().unwrap()
    }

    async fn wait_clean(&self) -> Result<()> {
        eventually("every branch to end and be forgotten", async || {
            let found = self.at("a test").recover().await?;
            ensure!(found.is_empty(), "{found:?}");
            Ok(())
        })
        .await
    }
}

impl Resource for Server {
    type Config = Server;
    type Work = Draft;

    async fn open(server: Server, setup: &Setup) -> Result<Server, Error> {
        server.data.get_or_try_init(|| JsonFile::open((), setup)).await?;
        Ok(server)
    }

    fn store_id(&self) -> u64 {
        self.at("in store_id").store_id()
    }

    async fn begin(&self, branch: &NewBranch) -> Result<Draft, Error> {
        self.at("in begin").begin(branch).await
    }

    async fn prepare(&self, work: Draft) -> Result<Vote, Error> {
        let vote = self.at("before prepare").prepare(work).await;
        self.at("after prepare");
        vote
    }

    async fn commit(&self, id: BranchId, receipt: &[u8]) -> Result<Ending, Error> {
        let ending = self.at("before commit").commit(id, receipt).await;
        self.at("after commit");
        ending
    }

    async fn abort(&self, id: BranchId) -> Result<Ending, Error> {
        self.at("in abort").abort(id).await
    }

    async fn recover(&self) -> Result<Vec<Found>, Error> {
        self.at("in recover").recover().await
    }

    async fn forget(&self, ids: &[BranchId]) -> Result<(), Error> {
        self.at("in forget").forget(ids).await
    }
}

async fn set(at: &Participant<Server>, tx: &Transaction, key: &str) -> Result<()> {
    let mut branch = at.enlist(tx.id()).await?;
    branch.set(key, "new");
    Ok(branch.done().await?)
}

async fn is_set(site: &Site, at: &Participant<Server>, key: &str) -> Result<bool> {
    let tx = site.client.begin().await?;
    Ok(at.within(tx.id(), async |draft| Ok(draft.get(key).is_some())).await?)
}

/// Where a process dies, and whether its transaction commits.
const DEATHS: [(&str, bool); 4] = [
    ("before prepare", false),
    ("after prepare", false),
    ("before commit", true),
    ("after commit", true),
];

#[tokio::test]
async fn replicas_with_no_port_disk_or_entry_finish_a_dead_ones_branches() -> Result<()> {
    let (site, _a, _b) = Site::with_stores().await?;
    let server = Server::default();
    site.embed::<Server>("database", server.clone()).await?.stop().await?;
    let mut options = assent_participant::Options::default();
    let unused = options.data_dir.insert(site.local.dir().join("unused")).clone();
    let replica = async || {
        let (cluster, options) = (site.local.cluster(), options.clone());
        Participant::<Server>::start_with(cluster, "web", server.clone(), options).await
    };
    let survivor = replica().await?;
    for (point, commits) in DEATHS {
        let victim = replica().await?;
        let mut tx = site.begin(Protocol::TwoPhase).await?;
        set(&victim, &tx, point).await?;
        tx.add("a", "put", [point, "new"]);
        *server.panic_at.lock().unwrap() = point;
        assert_eq!(tx.commit().await.is_ok(), commits, "{point}");
        let error = victim.stopped().await.unwrap_err().to_string();
        assert!(error.contains("the resource has failed") && error.contains(point), "{error}");
        server.wait_clean().await?;
        assert_eq!(is_set(&site, &survivor, point).await?, commits);
        assert_eq!(site.get("a", point).await?.is_some(), commits);
    }
    assert!(!unused.exists());

    let tx = site.begin(Protocol::ThreePhase).await?;
    let refusal = survivor.enlist(tx.id()).await.unwrap_err().to_string();
    assert!(refusal.contains("give it an `address`"), "{refusal}");
    Ok(())
}

#[tokio::test]
async fn a_panic_stops_the_participant_and_a_restart_finishes_its_branch() -> Result<()> {
    let (site, server) = (Site::new().await?, Server::default());
    let _b = site.embed::<assent_participant::Store>("b", ()).await?;
    let mut a = site.embed::<Server>("a", server.clone()).await?;
    for protocol in PROTOCOLS {
        for (point, commits) in DEATHS {
            let key = format!("{protocol} {point}");
            let mut tx = site.begin(protocol).await?;
            let id = tx.id();
            set(&a, &tx, &key).await?;
            tx.add("b", "put", [&*key, "new"]);
            *server.panic_at.lock().unwrap() = point;
            let commit = tokio::spawn(tx.commit());
            assert!(a.stopped().await.is_err());
            assert!(a.enlist(id).await.unwrap_err().to_string().contains("has stopped"));
            a = site.embed::<Server>("a", server.clone()).await?;
            assert_eq!(commit.await?.is_ok(), commits, "{key}");
            server.wait_clean().await?;
            assert_eq!(is_set(&site, &a, &key).await?, commits);
            assert_eq!(site.get("b", &key).await?.is_some(), commits);
        }
    }
    site.finish().await
}

#[tokio::test]
async fn a_restart_in_mid_transaction_dooms_it() -> Result<()> {
    let (site, server) = (Site::new().await?, Server::default());
    let mut a = site.embed::<Server>("a", server.clone()).await?;
    for protocol in PROTOCOLS {
        let tx = site.begin(protocol).await?;
        set(&a, &tx, "first half").await?;
        let held = a.enlist(tx.id()).await?;
        *server.panic_at.lock().unwrap() = "in recover";
        assert!(a.stopped().await.is_err());
        held.aborted().await;
        a = site.embed::<Server>("a", server.clone()).await?;
        assert!(set(&a, &tx, "second half").await.is_err());
        assert_eq!(cause(tx.commit().await)?.kind, CauseKind::Unavailable);
        assert!(!is_set(&site, &a, "first half").await?);
    }
    site.finish().await
}
