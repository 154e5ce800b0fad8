//! Size-tiered merging, for segments, files of deletes and runs alike. A byte is rewritten only a few times, and the
//! number of files stays small.

/// Fewer files than this are not worth merging.
const MERGE_FILES_MIN: usize = 4;

/// Given the sizes of files from oldest to newest, the index from which all should be merged, if any should.
///
/// That is the oldest file that is no larger than all the later ones together.
pub fn first_to_merge(sizes: impl DoubleEndedIterator<Item = u64> + ExactSizeIterator) -> Option<usize> {
    let count = sizes.len();
    let mut later_bytes = 0;
    let mut first = None;
    for (index, size) in sizes.enumerate().rev() {
        if size <= later_bytes {
            first = Some(index);
        }
        later_bytes += size;
    }
    first.filter(|first| count - first >= MERGE_FILES_MIN)
}
