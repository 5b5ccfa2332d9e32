//! Runs a participant with a deliberate bug, to show that the checks catch it.
//!
//! In the ThreePhaseCommit specification, `ServCrash` turns a server into an aborted one, whatever
//! it has promised. This participant does that to each branch that it finds prepared at its start.

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use assent_core::{Event, Point};
use assent_participant::{
    BranchId, Command, Ending, Error, Found, NewBranch, Output, Resource, Setup, Store, StoreWork,
    Vote,
};
use assent_program::{ConfigArgs, NodeArgs};
use assent_runtime::history::History;

use super::{Fault, Step};

/// The hidden subcommand of `assent` that calls [`run`].
pub const SUBCOMMAND: &str = "chaos-amnesiac";

/// Runs the participant. Its history is the one that `ASSENT_HISTORY` names.
pub fn run(config: &ConfigArgs, args: NodeArgs) -> ExitCode {
    let history = std::env::var_os("ASSENT_HISTORY").unwrap_or_default();
    assent_participant::program::run_with::<Amnesiac>(config, args, history.into())
}

/// Steps that are sure to show the bug: `node` crashes as it is about to apply a commit.
pub fn provoke(node: &str, patience: Duration) -> [Step; 2] {
    let arm = Fault::Arm(node.to_owned(), Point::ParticipantBeforeCommit, 3);
    [Step::Inject(arm), Step::AwaitCrash(node.to_owned(), patience)]
}

struct Amnesiac(Store);

impl Resource for Amnesiac {
    type Config = PathBuf;
    type Work = StoreWork;

    async fn open(history: PathBuf, setup: &Setup) -> Result<Self, Error> {
        let fatal = |error: assent_runtime::Error| Error::fatal(error.0);
        let mut history = History::open(&history, setup.name()).map_err(fatal)?;
        let store = Store::open((), setup).await?;
        for found in store.recover().await? {
            if let Found::Prepared(branch, _) = found {
                history.event(branch.tx, &Event::Aborted);
                history.flush().map_err(fatal)?;
                store.abort(branch).await?;
            }
        }
        Ok(Amnesiac(store))
    }

    fn store_id(&self) -> u64 {
        self.0.store_id()
    }

    async fn begin(&self, branch: &NewBranch) -> Result<StoreWork, Error> {
        self.0.begin(branch).await
    }

    async fn execute(&self, work: &mut StoreWork, all: &[Command]) -> Result<Vec<Output>, Error> {
        self.0.execute(work, all).await
    }

    async fn prepare(&self, work: StoreWork) -> Result<Vote, Error> {
        self.0.prepare(work).await
    }

    async fn commit(&self, branch: BranchId, receipt: &[u8]) -> Result<Ending, Error> {
        self.0.commit(branch, receipt).await
    }

    async fn abort(&self, branch: BranchId) -> Result<Ending, Error> {
        self.0.abort(branch).await
    }

    async fn recover(&self) -> Result<Vec<Found>, Error> {
        self.0.recover().await
    }

    async fn forget(&self, branches: &[BranchId]) -> Result<(), Error> {
        self.0.forget(branches).await
    }

    async fn sync(&self) -> Result<(), Error> {
        self.0.sync().await
    }

    async fn read(&self, command: &Command) -> Result<Output, Error> {
        self.0.read(command).await
    }

    async fn close(&self) -> Result<(), Error> {
        self.0.close().await
    }
}
