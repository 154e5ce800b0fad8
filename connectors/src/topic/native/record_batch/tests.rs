use kafka_protocol::records::RecordBatchDecoder;

use super::*;

const PRODUCER: ProducerIdentity = ProducerIdentity { id: 7, epoch: 3 };
const TIME_MS: i64 = 5;
const BATCH_BYTES: usize = 30_000;
/// The low byte of a batch's attributes.
const ATTRIBUTES: usize = CHECKSUM.end + 1;

fn keyless(value: &[u8]) -> ProducerRecord<'_> {
    ProducerRecord { key: None, value: Some(value) }
}

/// A batch that is changed by `edit`, and then sealed again.
fn batch(base_offset: u64, producer_id: i64, records: &[ProducerRecord], edit: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    let producer = ProducerIdentity { id: producer_id, ..PRODUCER };
    let mut batch = encode_batch(records, BATCH_BYTES, producer, 0, TIME_MS).0.to_vec();
    batch[..8].copy_from_slice(&base_offset.to_be_bytes());
    edit(&mut batch);
    seal(&mut batch);
    batch
}

/// The offsets of the records that are decoded, and the next offset.
fn decode(batches: &[u8], from: u64, aborted: &[AbortedTransaction]) -> Result<(Vec<u64>, Option<u64>)> {
    let mut batches = Bytes::copy_from_slice(batches);
    let mut decoder = BatchDecoder::new(0, from, aborted.to_vec(), true);
    let mut fetched = FetchedRecords::default();
    while decoder.decode_next(&mut batches, &mut fetched)? {}
    Ok((fetched.records.iter().map(|record| record.offset).collect(), fetched.next_offsets.get(&0).copied()))
}

#[test]
fn another_decoder_reads_what_is_encoded() {
    let text = vec![b'x'; 2 * BATCH_BYTES];
    let record = |length: usize| ProducerRecord {
        key: (!length.is_multiple_of(3)).then(|| &text[..length % 70]),
        value: (length != 9).then(|| &text[..length]),
    };
    let written: Vec<_> = (0..400).chain([8191, 8192, BATCH_BYTES / 2, text.len(), 1]).map(record).collect();
    let mut read = Vec::new();
    while read.len() < written.len() {
        let (mut batch, count) =
            encode_batch(&written[read.len()..], BATCH_BYTES, PRODUCER, read.len() as i32, TIME_MS);
        assert!(batch.len() <= BATCH_BYTES || count == 1);
        let records = RecordBatchDecoder::decode(&mut batch).unwrap().records;
        assert_eq!(records.len(), count as usize);
        read.extend(records);
    }
    assert_eq!(read.len(), written.len());
    for (sequence, (read, written)) in (0..).zip(read.iter().zip(written)) {
        assert_eq!(ProducerRecord { key: read.key.as_deref(), value: read.value.as_deref() }, written);
        assert!(read.transactional);
        assert_eq!((read.producer_id, read.producer_epoch), (PRODUCER.id, PRODUCER.epoch));
        assert_eq!((read.timestamp, read.sequence), (TIME_MS, sequence));
    }
}

#[test]
fn only_committed_records_from_the_offset_on_are_read() {
    let marker = |offset, producer_id, kind| {
        let record = ProducerRecord { key: Some(&[0, 0, 0, kind]), value: None };
        batch(offset, producer_id, &[record], |batch| batch[ATTRIBUTES] |= CONTROL as u8)
    };
    let abort = |offset, producer_id| marker(offset, producer_id, 0);
    let commit = |offset, producer_id| marker(offset, producer_id, 1);
    let data = |offset, producer_id| batch(offset, producer_id, &[keyless(b"a"); 2], |_| {});
    let log = [data(0, 1), data(2, 2), abort(4, 2), data(5, 2), commit(7, 1), commit(8, 2), data(9, 1)].concat();
    let aborted = [(9, 1), (2, 2)].map(|(first_offset, producer_id)| AbortedTransaction { first_offset, producer_id });
    assert_eq!(decode(&log, 1, &aborted).unwrap(), (vec![1, 5, 6], Some(11)));
    assert_eq!(decode(&log[..log.len() - 1], 0, &[]).unwrap(), (vec![0, 1, 2, 3, 5, 6], Some(9)));
}

#[test]
fn snappy_is_read_as_the_java_client_frames_it() {
    let framed = batch(0, 1, &[keyless(&[1; 500]); 3], |batch| {
        let body = batch.split_off(HEADER_BYTES);
        batch[ATTRIBUTES] |= SNAPPY as u8;
        batch.extend([SNAPPY_STREAM, &[0, 0, 0, 1, 0, 0, 0, 1]].concat());
        for chunk in body.chunks(700) {
            let block = snap::raw::Encoder::new().compress_vec(chunk).unwrap();
            batch.put_u32(block.len() as u32);
            batch.extend(block);
        }
    });
    assert_eq!(decode(&framed, 0, &[]).unwrap(), (vec![0, 1, 2], Some(3)));
}

#[test]
fn damage_is_noticed_and_no_batch_with_a_good_checksum_panics() {
    let records = [ProducerRecord { key: Some(b"key"), value: Some(b"value") }; 3];
    let whole = batch(0, 1, &records, |_| {});
    for index in 16..whole.len() {
        let mut flipped = whole.clone();
        flipped[index] ^= 1;
        assert!(decode(&flipped, 0, &[]).is_err(), "byte {index}");
        for byte in [0, 1, 2, 3, 4, 0x20, 0x7f, 0x80, 0xff] {
            if let Ok((offsets, Some(next))) = decode(&batch(0, 1, &records, |batch| batch[index] = byte), 0, &[]) {
                assert!(offsets.is_sorted() && offsets.iter().all(|&offset| offset < next));
            }
        }
    }
}
