//! Encodes a branch's receipt, and decides what it proves after a restart or a failover.
//!
//! The receipt holds the branch's xid, and the server's commit log says how that xid ended. But a
//! server that never received the branch, such as a lagging standby that was promoted, gives the
//! same xid to another transaction. So the receipt also holds a position in the write-ahead log
//! (WAL) by which the xid had been assigned. A server that recovered less WAL than that has lost
//! the branch.

use std::cmp::Ordering;

/// Identifies one run of a PostgreSQL server, from a start until it stops.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Run {
    pub(super) timeline: u32,
    /// The server's start time, in microseconds since the Unix epoch.
    pub(super) started: i64,
}

/// The server run and WAL position at which a branch was prepared.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Origin {
    pub(super) run: Run,
    /// A WAL position that is past the xid's first record.
    pub(super) position: i64,
    /// Whether the yes vote waited for a synchronous standby.
    pub(super) replicated: bool,
}

/// What is needed to look a branch up once it is no longer prepared.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Receipt {
    pub(super) xid: i64,
    /// Receipts of version 1 have no origin.
    pub(super) origin: Option<Origin>,
}

/// The state of the server that answers now, and how it came by its data.
#[derive(Clone, Copy, Debug)]
pub(super) struct ServerState {
    pub(super) run: Run,
    /// The current end of its WAL.
    pub(super) position: i64,
    /// The WAL position at which recovery ended, if this run began with a recovery.
    pub(super) recovered: Option<i64>,
    /// Whether that recovery followed a live primary, and so ended in a promotion.
    pub(super) promoted: bool,
}

/// Whether the receipt's xid means the same transaction on the current server as at the origin.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Lineage {
    /// The xid is the branch's.
    Same,
    /// The xid is probably the branch's: the server has restarted, or a synchronous standby has
    /// taken over. Only a restore from a copy, or the promotion of a different standby, could have
    /// lost the branch, and there is no sign of either.
    Presumed,
    /// The server never had the branch.
    Lost,
    /// The server took over from another, and no longer shows at which WAL position it did.
    Unknown,
}

impl Receipt {
    /// Encodes the receipt, with big-endian numbers. The first byte is the version. Version 1 then
    /// has only the xid. Version 2 adds the position, start time, timeline and `replicated`.
    pub(super) fn write(&self) -> Vec<u8> {
        let Some(Origin { run, position, replicated }) = self.origin else {
            return [&[1][..], &self.xid.to_be_bytes()].concat();
        };
        let numbers = [self.xid, position, run.started].map(i64::to_be_bytes).concat();
        [&[2], &numbers[..], &run.timeline.to_be_bytes(), &[replicated.into()]].concat()
    }

    /// Decodes a receipt of either version.
    pub(super) fn read(bytes: &[u8]) -> Option<Receipt> {
        let number = |at: usize| Some(i64::from_be_bytes(bytes.get(at..at + 8)?.try_into().ok()?));
        let origin = match (bytes.first()?, bytes.len()) {
            (1, 9) => None,
            (2, 30) => {
                let timeline = u32::from_be_bytes(bytes[25..29].try_into().ok()?);
                let run = Run { timeline, started: number(17)? };
                Some(Origin { run, position: number(9)?, replicated: bytes[29] != 0 })
            }
            _ => return None,
        };
        Some(Receipt { xid: number(1)?, origin })
    }

    /// Decides whether the xid still means this branch on the given server.
    pub(super) fn lineage(&self, server: &ServerState) -> Lineage {
        let Some(origin) = self.origin.filter(|origin| origin.run != server.run) else {
            return Lineage::Same;
        };
        if server.recovered.unwrap_or(server.position) < origin.position {
            return Lineage::Lost;
        }
        // `recovered` is the position of the promotion only if no other recovery has followed it.
        let promoted_once = server.promoted && server.run.timeline == origin.run.timeline + 1;
        match server.run.timeline.cmp(&origin.run.timeline) {
            Ordering::Greater if promoted_once => Lineage::Same,
            Ordering::Greater if origin.replicated => Lineage::Presumed,
            Ordering::Equal => Lineage::Presumed,
            _ => Lineage::Unknown,
        }
    }
}

/// Returns the 64-bit xid nearest to `recent` whose low 32 bits are those of `xid`.
pub(super) fn widen(xid: i64, recent: i64) -> i64 {
    recent + i64::from((xid - recent) as i32)
}

#[cfg(test)]
mod tests {
    use super::*;

    const ORIGIN: Origin =
        Origin { run: Run { timeline: 3, started: 258 }, position: 1000, replicated: false };

    #[test]
    fn receipts_of_version_1_stay_readable() {
        let fixture = [1, 0, 0, 0, 1, 0, 0, 3, 119];
        let receipt = Receipt { xid: (1 << 32) + 887, origin: None };
        assert_eq!((receipt.write(), Receipt::read(&fixture)), (fixture.into(), Some(receipt)));
        assert_eq!([&fixture[..8], &[2; 9], &[]].map(Receipt::read), [None; 3]);
    }

    #[test]
    fn receipts_of_version_2_stay_readable() {
        let fixture = [
            2, 0, 0, 0, 0, 0, 0, 3, 119, 0, 0, 0, 0, 0, 0, 3, 232, 0, 0, 0, 0, 0, 0, 1, 2, 0, 0, 0,
            3, 1,
        ];
        let receipt = Receipt { xid: 887, origin: Some(Origin { replicated: true, ..ORIGIN }) };
        assert_eq!((receipt.write(), Receipt::read(&fixture)), (fixture.into(), Some(receipt)));
    }

    #[test]
    fn an_xid_counts_only_on_a_server_that_had_it() {
        let lineage = |replicated, timeline, recovered, promoted| {
            let receipt = Receipt { xid: 887, origin: Some(Origin { replicated, ..ORIGIN }) };
            let run = Run { timeline, started: 999 };
            receipt.lineage(&ServerState { run, position: 5000, recovered, promoted })
        };
        // Restarts, and a copy from before the branch.
        assert_eq!(lineage(false, 3, None, false), Lineage::Presumed);
        assert_eq!(lineage(false, 3, Some(1200), false), Lineage::Presumed);
        assert_eq!(lineage(false, 3, Some(999), false), Lineage::Lost);
        // A promotion.
        assert_eq!(lineage(false, 4, Some(1000), true), Lineage::Same);
        assert_eq!(lineage(true, 4, Some(999), true), Lineage::Lost);
        // A promotion, and then a restart or another promotion.
        assert_eq!(lineage(false, 4, Some(1200), false), Lineage::Unknown);
        assert_eq!(lineage(false, 5, Some(1200), true), Lineage::Unknown);
        assert_eq!(lineage(true, 5, None, false), Lineage::Presumed);
        // A former primary.
        assert_eq!(lineage(true, 2, None, false), Lineage::Unknown);
    }

    #[test]
    fn xids_widen_across_a_wraparound() {
        let epoch = 1 << 32;
        assert_eq!(widen(epoch - 5, 3 * epoch + 10), 3 * epoch - 5);
        assert_eq!(widen(4, 3 * epoch - 2), 3 * epoch + 4);
        assert_eq!(widen(900, 887), 900);
    }
}
