//! The records of one Kafka transaction, as a lane hands them to either client. They borrow their bytes.

use std::collections::BTreeMap;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct TopicPartition<'a> {
    pub topic: &'a str,
    pub partition: u32,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct ProducerRecord<'a> {
    pub key: Option<&'a [u8]>,
    /// `None` is a tombstone.
    pub value: Option<&'a [u8]>,
}

impl ProducerRecord<'_> {
    /// The bytes of the key and the value together.
    #[inline]
    pub fn payload_bytes(&self) -> usize {
        self.key.map_or(0, <[u8]>::len) + self.value.map_or(0, <[u8]>::len)
    }
}

/// Each partition's records, in order. Every partition that is listed has at least one.
pub(super) type Transaction<'a> = BTreeMap<TopicPartition<'a>, Vec<ProducerRecord<'a>>>;

/// How many of the first `records` fit in `bytes_max`, and the bytes that they take. The first always counts.
///
/// Each takes `overhead_bytes` beside its key and value.
pub(super) fn fitting_prefix(records: &[ProducerRecord], overhead_bytes: usize, bytes_max: usize) -> (usize, usize) {
    let mut bytes = 0;
    for (index, record) in records.iter().enumerate() {
        let size = overhead_bytes + record.payload_bytes();
        if index > 0 && bytes + size > bytes_max {
            return (index, bytes);
        }
        bytes += size;
    }
    (records.len(), bytes)
}
