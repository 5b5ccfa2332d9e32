//! A batch of records, and its encoding: each record follows its length, which is in LEB128.

/// Records that become durable together or not at all.
#[derive(Clone, Debug, Default)]
pub struct Batch {
    bytes: Vec<u8>,
}

impl Batch {
    /// Adds a record, which may be empty.
    pub fn push(&mut self, record: &[u8]) {
        let mut length = record.len();
        while length >= 0x80 {
            self.bytes.push(length as u8 | 0x80);
            length >>= 7;
        }
        self.bytes.push(length as u8);
        self.bytes.extend_from_slice(record);
    }

    /// Whether there are no records.
    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    /// Removes every record and keeps the memory.
    pub fn clear(&mut self) {
        self.bytes.clear();
    }

    /// The size of the records and their length prefixes.
    pub fn size(&self) -> usize {
        self.bytes.len()
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub(crate) fn extend(&mut self, other: &Batch) {
        self.bytes.extend_from_slice(&other.bytes);
    }
}

impl<R: AsRef<[u8]>> FromIterator<R> for Batch {
    fn from_iter<I: IntoIterator<Item = R>>(records: I) -> Self {
        let mut batch = Batch::default();
        records.into_iter().for_each(|record| batch.push(record.as_ref()));
        batch
    }
}

/// Splits a batch that arrives in pieces back into records, holding one at a time.
#[derive(Default)]
pub(crate) struct Splitter {
    /// The file offset of the record in progress.
    start: Option<u64>,
    length: u64,
    shift: u32,
    in_body: bool,
    record: Vec<u8>,
}

impl Splitter {
    /// Consumes `piece`, which ends at file offset `end`, as far as the end of the next record.
    /// Returns that record and its offset, or `None` once the piece is used up.
    pub fn next(&mut self, piece: &mut &[u8], end: u64) -> Option<(u64, &[u8])> {
        while !self.in_body {
            let (&byte, rest) = piece.split_first()?;
            if self.start.is_none() {
                self.start = Some(end - piece.len() as u64);
                (self.length, self.shift) = (0, 0);
                self.record.clear();
            }
            *piece = rest;
            // An impossibly large length saturates. It is then reported as a record that overruns
            // its group.
            let part = u64::from(byte & 0x7f).saturating_mul(2u64.saturating_pow(self.shift));
            self.length = self.length.saturating_add(part);
            self.shift = self.shift.saturating_add(7);
            self.in_body = byte < 0x80;
        }
        let wanted = self.length - self.record.len() as u64;
        let (body, rest) = piece.split_at(wanted.min(piece.len() as u64) as usize);
        self.record.extend_from_slice(body);
        *piece = rest;
        if (body.len() as u64) < wanted {
            return None;
        }
        self.in_body = false;
        Some((self.start.take()?, &self.record))
    }

    /// Returns the offset of the record that has begun but not ended, if there is one.
    pub fn unfinished(&self) -> Option<u64> {
        self.start
    }
}
