import org.apache.kafka.streams.processor.api.Record;

/** examples/signatures.rs as a processor. */
final class Signatures extends Keyed {
    @Override
    public void process(Record<byte[], byte[]> record) {
        byte[] stored = store.get(record.key());
        byte[] signature = stored == null ? new byte[Signature.BYTES] : stored;
        Signature.Bucket bucket = Signature.add(signature, Signature.PURCHASES.read(record.value()));
        store.put(record.key(), signature);
        context.forward(record.withValue(Signature.BUCKETS.write(bucket)));
    }
}
