import com.sun.management.GarbageCollectionNotificationInfo;
import java.lang.management.ManagementFactory;
import java.lang.management.MemoryType;
import java.util.List;
import java.util.Map;
import java.util.Queue;
import java.util.concurrent.ConcurrentLinkedQueue;
import java.util.concurrent.atomic.AtomicLong;
import javax.management.Notification;
import javax.management.NotificationEmitter;
import javax.management.openmbean.CompositeData;

/**
 * The pauses for garbage collection, and the largest heap in use after any. Unlike resident memory, that excludes what is
 * only reserved.
 */
final class Heap {
    private final AtomicLong peakBytes = new AtomicLong();
    private final Queue<List<Long>> pauses = new ConcurrentLinkedQueue<>();

    Heap() {
        for (var collector : ManagementFactory.getGarbageCollectorMXBeans()) {
            ((NotificationEmitter) collector).addNotificationListener((event, unused) -> onCollection(event), null, null);
        }
    }

    private void onCollection(Notification notification) {
        var info = GarbageCollectionNotificationInfo.from((CompositeData) notification.getUserData());
        var collection = info.getGcInfo();
        // ZGC and Shenandoah also report their cycles, during which the job runs on.
        if (!info.getGcName().endsWith("Cycles")) {
            pauses.add(List.of(notification.getTimeStamp() - collection.getDuration(), notification.getTimeStamp()));
        }
        long bytes = ManagementFactory.getMemoryPoolMXBeans().stream()
                .filter(pool -> pool.getType() == MemoryType.HEAP)
                .mapToLong(pool -> collection.getMemoryUsageAfterGc().get(pool.getName()).getUsed())
                .sum();
        peakBytes.accumulateAndGet(bytes, Math::max);
    }

    /** Collects the garbage of earlier jobs, so that it does not count against the next job. */
    Map<String, ?> collect() {
        System.gc();
        pauses.clear();
        peakBytes.set(ManagementFactory.getMemoryMXBean().getHeapMemoryUsage().getUsed());
        return Map.of();
    }

    Map<String, ?> peak() {
        return Map.of("bytes", peakBytes.get());
    }

    /** The Unix times at which each pause since `collect` began and ended. */
    Map<String, ?> pauses() {
        return Map.of("spans_ms", List.copyOf(pauses));
    }
}
