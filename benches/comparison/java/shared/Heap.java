import com.sun.management.GarbageCollectionNotificationInfo;
import java.lang.management.ManagementFactory;
import java.lang.management.MemoryType;
import java.util.Map;
import java.util.concurrent.atomic.AtomicLong;
import javax.management.Notification;
import javax.management.NotificationEmitter;
import javax.management.openmbean.CompositeData;

/** The most heap that any collection has left in use. Unlike resident memory, it leaves out what is merely reserved. */
final class Heap {
    private final AtomicLong peakBytes = new AtomicLong();

    Heap() {
        for (var collector : ManagementFactory.getGarbageCollectorMXBeans()) {
            ((NotificationEmitter) collector).addNotificationListener((news, unused) -> note(news), null, null);
        }
    }

    private void note(Notification news) {
        var collection = GarbageCollectionNotificationInfo.from((CompositeData) news.getUserData()).getGcInfo();
        long bytes = ManagementFactory.getMemoryPoolMXBeans().stream()
                .filter(pool -> pool.getType() == MemoryType.HEAP)
                .mapToLong(pool -> collection.getMemoryUsageAfterGc().get(pool.getName()).getUsed())
                .sum();
        peakBytes.accumulateAndGet(bytes, Math::max);
    }

    /** Gives back what earlier jobs have left, so that it does not count against the next. */
    Map<String, ?> collect() {
        System.gc();
        peakBytes.set(ManagementFactory.getMemoryMXBean().getHeapMemoryUsage().getUsed());
        return Map.of();
    }

    Map<String, ?> peak() {
        return Map.of("bytes", peakBytes.get());
    }
}
