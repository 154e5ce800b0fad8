//! Counts the values that an operator of a query makes for one batch, which DataFusion does not.
//!
//! DataFusion sizes batches in rows, however wide they are. A query that meets wide rows before it has any output
//! therefore starts over with smaller batches. After that, what it makes has to fit in the pool.

use std::sync::Arc;
use std::time::Duration;

use datafusion::common::resources_err;
use datafusion::error::Result;
use datafusion::execution::memory_pool::MemoryReservation;
use parking_lot::Mutex;

/// The rows in a batch unless they are wide. It is DataFusion's default.
const ROWS_MAX: usize = 8192;
/// Less than this for one batch is not worth a reservation.
const UNCOUNTED_BYTES_MAX: usize = 1 << 20;
/// How long a query that starts over waits for its last run to end. A call of a function cannot be interrupted.
const END_TIME_MAX: Duration = Duration::from_secs(1);

tokio::task_local! {
    /// The operator that is running. Functions are shared by all queries, so they find it here.
    static CURRENT: Arc<OperatorMemory>;
}

/// The size of the batches in one run of a query.
#[derive(Debug)]
pub(crate) struct BatchSize {
    rows: usize,
    bytes_max: usize,
    phase: Mutex<Phase>,
}

#[derive(Clone, Copy, Debug)]
enum Phase {
    Starting,
    /// The run is being given up, for one with this many rows in a batch.
    Restarting(usize),
    Answering,
}

impl BatchSize {
    /// The size for a first run, in which rows are known to take `row_bytes`.
    pub fn new(bytes_max: usize, row_bytes: usize) -> Arc<Self> {
        Self::with_rows((bytes_max / row_bytes.max(1)).clamp(1, ROWS_MAX), bytes_max)
    }

    fn with_rows(rows: usize, bytes_max: usize) -> Arc<Self> {
        Arc::new(Self { rows, bytes_max, phase: Mutex::new(Phase::Starting) })
    }

    /// The size for a run that spills, whose merges hold a batch of each file.
    pub fn for_spilling(&self) -> Arc<Self> {
        Self::with_rows(self.rows.div_ceil(8), self.bytes_max)
    }

    /// The rows in a batch, if they are fewer than usual.
    pub fn reduced_rows(&self) -> Option<usize> {
        (self.rows < ROWS_MAX).then_some(self.rows)
    }

    /// Fails the run if it can start over, and a batch of rows this wide, or these `rows` of them, would be too large.
    pub fn check(&self, row_bytes: usize, rows: usize) -> Result<()> {
        if row_bytes.saturating_mul(rows.max(self.rows)) <= self.bytes_max || self.rows == 1 {
            return Ok(());
        }
        let mut phase = self.phase.lock();
        if let Phase::Answering = *phase {
            return Ok(());
        }
        // Room is left for wider rows, so that a query starts over only a few times.
        *phase = Phase::Restarting((self.bytes_max / 4 / row_bytes).clamp(1, self.rows / 2));
        resources_err!("the batches are too large")
    }

    /// The bytes of a full batch of rows this wide if that is too large, and else none.
    pub fn oversized_bytes(&self, row_bytes: usize) -> usize {
        let bytes = row_bytes * self.rows;
        if bytes > self.bytes_max { bytes } else { 0 }
    }

    /// Waits until the operators of a run that has been dropped are gone, so that the next run has their memory.
    pub async fn wait_for_operators(self: Arc<Self>) {
        let deadline = tokio::time::Instant::now() + END_TIME_MAX;
        while Arc::strong_count(&self) > 1 && tokio::time::Instant::now() < deadline {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    }

    /// Ends the start of a run. Returns the size for the next run, if this one has been given up.
    pub fn end_start(&self) -> Option<Arc<Self>> {
        let mut phase = self.phase.lock();
        if let Phase::Restarting(rows) = *phase {
            return Some(Self::with_rows(rows, self.bytes_max));
        }
        *phase = Phase::Answering;
        None
    }
}

/// What one partition of an operator has made for its current batch.
pub(crate) struct OperatorMemory {
    batch_size: Arc<BatchSize>,
    made: Mutex<Made>,
    reservation: MemoryReservation,
}

#[derive(Default)]
struct Made {
    bytes: usize,
    row_bytes: usize,
}

impl OperatorMemory {
    pub fn new(batch_size: Arc<BatchSize>, reservation: MemoryReservation) -> Arc<Self> {
        Arc::new(Self { batch_size, made: Mutex::default(), reservation })
    }

    /// Counts what `work` makes as this operator's.
    pub fn run<T>(self: &Arc<Self>, work: impl FnOnce() -> T) -> T {
        CURRENT.sync_scope(self.clone(), work)
    }

    /// Forgets the batch, as its values have been dropped or handed on.
    pub fn end_batch(&self) {
        *self.made.lock() = Made::default();
        self.reservation.free();
    }

    /// Counts `bytes` that are about to be made.
    pub fn reserve(&self, bytes: usize) -> Result<()> {
        let mut made = self.made.lock();
        made.bytes = made.bytes.saturating_add(bytes);
        // DataFusion's pool adds without a check for overflow.
        let bytes = made.bytes.min(usize::MAX >> 2);
        if bytes > UNCOUNTED_BYTES_MAX { self.reservation.try_resize(bytes) } else { Ok(()) }
    }

    /// Counts a column of `rows` values that is about to be made, and that smaller batches would make smaller.
    pub fn reserve_column(&self, bytes: usize, rows: usize) -> Result<()> {
        let row_bytes = {
            let mut made = self.made.lock();
            made.row_bytes += bytes / rows.max(1);
            made.row_bytes
        };
        self.batch_size.check(row_bytes, rows)?;
        self.reserve(bytes)
    }
}

/// The operator that this thread is running, if it is running a query.
pub(crate) fn current() -> Option<Arc<OperatorMemory>> {
    CURRENT.try_with(Arc::clone).ok()
}

/// Counts results of a window function, which are then copied into one column.
pub(crate) fn reserve_results(bytes: usize) -> Result<()> {
    current().map_or(Ok(()), |operator| operator.reserve(bytes.saturating_mul(2)))
}
