//! The commands of services that join a transaction.

use assent_core::{BranchId, CauseKind, Message, Name, Request, Vote};

use super::{Checked, Script};
use crate::Envelope;
use crate::store::Held;

impl Script {
    pub(super) fn branch(&mut self, tm: &str, tx: &str, participant: Name, key: &str) -> Checked {
        self.joining.insert(self.requests.len() as u64, participant);
        self.ask(tm, tx, Request::Join { id: self.tx(tx)?, participant, key: key.into() })
    }

    pub(super) fn prepare(&mut self, host: &str, tx: &str, unfit: bool) -> Checked {
        let number = self.joined.get(&(host.parse()?, tx.into())).ok_or("it has no branch")?;
        let branch = BranchId::new(self.tx(tx)?, *number);
        let held = if unfit { Held::Unfit } else { Held::Prepared };
        self.cluster.change_store(self.host(host)?, |store| store.prepare_joined(branch, held));
        Ok(())
    }

    pub(super) fn deny(&mut self, host: &str, tx: &str) -> Checked {
        let (from, id) = (self.host(host)?, self.tx(tx)?);
        let peer = |at: usize| self.cluster.hosts[at].link().map(|link| link.peer);
        let is_owner = |at: &usize| peer(*at).is_some_and(|peer| id.run() == peer.into());
        let to = (0..self.cluster.hosts.len()).find(is_owner).ok_or("its owner is gone")?;
        let vote = Vote::No(CauseKind::Rejected, "it is not prepared".into());
        let message = Some(Message::Vote { branch: BranchId::new(id, 0), vote });
        let sender = peer(from).ok_or("it is down")?;
        self.cluster.deliver(Envelope { from, sender, to, message });
        Ok(())
    }
}
