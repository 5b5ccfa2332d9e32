//! Formats and parses the ids under which a database holds branches. Prepared branches outlive
//! upgrades of Assent, so every version of this format must stay readable.
//!
//! Version 1 has two parts of at most 64 bytes each, as XA requires. The first is
//! `as1:TX:NUMBER:STORE_ID`, and the second, the *qualifier*, is `CLUSTER:PARTICIPANT`. The store
//! id is included because all of a server's databases share one namespace of XA ids.

use std::fmt::Display;

use crate::{BranchId, Setup};

/// Formats and parses the branch ids of one participant. No id needs escaping in SQL.
#[derive(Clone)]
pub(crate) struct Ids {
    pub(crate) store_id: u64,
    /// The second part of each id, which names the cluster and the participant.
    pub(crate) qualifier: String,
}

/// Derives a store id from text that identifies a database. It is 48 bits of the FNV-1a hash.
pub(crate) fn store_id(facts: &str) -> u64 {
    let step = |hash: u64, byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
    let hash = facts.bytes().fold(0xcbf2_9ce4_8422_2325, step);
    (hash ^ (hash >> 48)) & 0xffff_ffff_ffff
}

/// Returns the qualifier of a participant's ids.
pub(crate) fn qualifier(setup: &Setup) -> String {
    join(setup.cluster.name(), setup.name())
}

fn join(cluster: &str, participant: &str) -> String {
    // Two names of the maximum length leave no room for a colon. They need none, since there is
    // only one way to split them.
    let colon = if cluster.len() + participant.len() < 64 { ":" } else { "" };
    format!("{cluster}{colon}{participant}")
}

impl Ids {
    /// Formats the first part of a branch's id.
    pub(crate) fn write(&self, id: BranchId) -> String {
        self.write_parts(id.tx, id.number)
    }

    /// Like [`write`](Self::write), with the placeholders that a TM fills in for a joined branch.
    pub(crate) fn template(&self) -> String {
        self.write_parts("{id}", "{branch}")
    }

    fn write_parts(&self, tx: impl Display, number: impl Display) -> String {
        format!("as1:{tx}:{number}:{:012x}", self.store_id)
    }

    /// Parses the first part of an id. It returns `None` for another format or another store id.
    pub(crate) fn read(&self, text: &str) -> Option<BranchId> {
        let mut fields = text.split(':').skip(1);
        let id = BranchId::new(fields.next()?.parse().ok()?, fields.next()?.parse().ok()?);
        (self.write(id) == text).then_some(id)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TX: &str = "3pc-06464f0c9a1b20-5e2c11d7-9b03a4f1";

    #[test]
    fn version_1_stays_readable() {
        let ids = Ids { store_id: store_id("a"), qualifier: join("shop", "orders") };
        let fixture = "as1:3pc-06464f0c9a1b20-5e2c11d7-9b03a4f1:7:dc4c860143ef";
        let id = BranchId::new(TX.parse().unwrap(), 7);
        assert_eq!((ids.write(id).as_str(), ids.qualifier.as_str()), (fixture, "shop:orders"));
        assert_eq!(ids.read(fixture), Some(id));
        for (from, to) in [("as1", "as2"), (":7:", ":07:"), ("43ef", "43ee"), ("43ef", "43ef:")] {
            assert_eq!(ids.read(&fixture.replace(from, to)), None, "{to}");
        }
    }

    #[test]
    fn the_longest_id_fits_xa() {
        let name = "n".repeat(32);
        let ids = Ids { store_id: store_id("a"), qualifier: join(&name, &name) };
        assert_eq!(ids.write(BranchId::new(TX.parse().unwrap(), u32::MAX)).len(), 64);
        assert_eq!(ids.qualifier.len(), 64);
        assert_ne!(join(&name[1..], &name), join(&name, &name[1..]));
    }
}
