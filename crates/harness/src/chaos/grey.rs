//! Names the grey faults, which leave a node running but unable to do all of its job.

/// A family of grey faults that a plan may include.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Grey {
    /// A node's disk is slow, or hangs.
    Disks,
    /// A node's links are slow, and some transfers carry bulk work.
    Links,
    /// A node is deaf to its peers or cut off from them, while the clients still reach it.
    Peers,
}

impl Grey {
    /// Every family.
    pub const ALL: [Grey; 3] = [Grey::Disks, Grey::Links, Grey::Peers];
}
