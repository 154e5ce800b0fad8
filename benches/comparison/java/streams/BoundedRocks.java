import java.util.Map;
import org.apache.kafka.streams.state.RocksDBConfigSetter;
import org.rocksdb.BlockBasedTableConfig;
import org.rocksdb.BloomFilter;
import org.rocksdb.Cache;
import org.rocksdb.CompactionStyle;
import org.rocksdb.CompressionType;
import org.rocksdb.Filter;
import org.rocksdb.LRUCache;
import org.rocksdb.Options;
import org.rocksdb.WriteBufferManager;

/** Keeps the blocks, indexes, filters and write buffers of all stores in one cache of `bounded.rocks.bytes`. */
public final class BoundedRocks implements RocksDBConfigSetter {
    // They last as long as the JVM, whose jobs all have the same bound.
    private static Cache cache;
    private static WriteBufferManager writeBuffers;

    private final Filter filter = new BloomFilter(10);

    private static String setting(Map<String, Object> settings, String name) {
        return settings.get("bounded.rocks." + name).toString();
    }

    @Override
    public void setConfig(String store, Options options, Map<String, Object> settings) {
        long bytes = Long.parseLong(setting(settings, "bytes"));
        // The share that Flink gives them.
        long writeBytes = bytes / 3;
        synchronized (BoundedRocks.class) {
            if (cache == null) {
                cache = new LRUCache(bytes, -1, false, Double.parseDouble(setting(settings, "index.share")));
                writeBuffers = new WriteBufferManager(writeBytes, cache);
            }
        }
        var table = (BlockBasedTableConfig) options.tableFormatConfig();
        table.setBlockCache(cache);
        table.setFilterPolicy(filter);
        table.setCacheIndexAndFilterBlocks(true);
        table.setCacheIndexAndFilterBlocksWithHighPriority(true);
        table.setPinL0FilterAndIndexBlocksInCache(true);
        options.setTableFormatConfig(table);
        options.setWriteBufferManager(writeBuffers);
        options.setWriteBufferSize(writeBytes / Integer.parseInt(setting(settings, "stores")));
        options.setCompressionType(CompressionType.NO_COMPRESSION);
        // Universal compaction, the default, makes files whose indexes are larger than a shard of the cache.
        options.setCompactionStyle(CompactionStyle.LEVEL);
        options.setLevelCompactionDynamicLevelBytes(true);
    }

    @Override
    public void close(String store, Options options) {
        filter.close();
    }
}
