import com.sun.management.GarbageCollectionNotificationInfo;
import java.lang.management.ManagementFactory;
import java.lang.management.MemoryType;
import java.util.Map;
import java.util.concurrent.atomic.AtomicLong;
import javax.management.Notification;
import javax.management.NotificationEmitter;
import javax.management.openmbean.CompositeData;

/** The largest heap in use after any garbage collection. Unlike resident memory, it excludes what is only reserved. */
final class Heap {
    private final AtomicLong peakBytes = new AtomicLong();
    private long reportedPausesMs;

    Heap() {
        for (var collector : ManagementFactory.getGarbageCollectorMXBeans()) {
            ((NotificationEmitter) collector).addNotificationListener((event, unused) -> onCollection(event), null, null);
        }
    }

    private void onCollection(Notification notification) {
        var collection = GarbageCollectionNotificationInfo.from((CompositeData) notification.getUserData()).getGcInfo();
        long bytes = ManagementFactory.getMemoryPoolMXBeans().stream()
                .filter(pool -> pool.getType() == MemoryType.HEAP)
                .mapToLong(pool -> collection.getMemoryUsageAfterGc().get(pool.getName()).getUsed())
                .sum();
        peakBytes.accumulateAndGet(bytes, Math::max);
    }

    /** Collects the garbage of earlier jobs, so that it does not count against the next job. */
    Map<String, ?> collect() {
        System.gc();
        peakBytes.set(ManagementFactory.getMemoryMXBean().getHeapMemoryUsage().getUsed());
        return Map.of();
    }

    Map<String, ?> peak() {
        return Map.of("bytes", peakBytes.get());
    }

    /** The time that collections have taken since this was last asked. */
    Map<String, ?> pauses() {
        long beforeMs = reportedPausesMs;
        reportedPausesMs = ManagementFactory.getGarbageCollectorMXBeans().stream()
                .mapToLong(collector -> collector.getCollectionTime())
                .sum();
        return Map.of("ms", reportedPausesMs - beforeMs);
    }
}
