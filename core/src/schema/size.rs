//! The sizes of rows and values.

use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef, RecordBatch};
use arrow_schema::DataType;

use crate::{Result, bail};

/// The bytes that these rows take, not counting what a slice shares with other rows.
pub fn size_in_bytes(rows: &RecordBatch) -> usize {
    rows.columns().iter().map(array_bytes).sum()
}

/// The same for one column. A slice of lists counts only the items of its own rows.
pub fn array_bytes(column: &ArrayRef) -> usize {
    if let Some(lists) = column.as_list_opt::<i32>() {
        let offsets = lists.value_offsets();
        let [first, end] = [offsets[0], offsets[lists.len()]].map(|offset| offset as usize);
        return size_of_val(offsets) + array_bytes(&lists.values().slice(first, end - first));
    }
    column.to_data().get_slice_memory_size().unwrap_or_else(|_| column.get_buffer_memory_size())
}

/// The size of each value of a column. It depends on the value alone, and is frozen, as a replay decides by it.
///
/// A text takes its length and 4 bytes, a list its items and 4 bytes, and NULL or a boolean 1 byte.
pub fn value_sizes(column: &dyn Array) -> Vec<usize> {
    const OFFSET_BYTES: usize = 4;
    let texts = |offsets: &[i32]| offsets.windows(2).map(|ends| OFFSET_BYTES + (ends[1] - ends[0]) as usize).collect();
    let lists = |offsets: &[i32], items: &dyn Array| {
        // A slice of lists shares the items of other rows.
        let position = |offset: i32| (offset - offsets[0]) as usize;
        let item_sizes = value_sizes(&items.slice(offsets[0] as usize, position(offsets[offsets.len() - 1])));
        let items_of = |ends: &[i32]| item_sizes[position(ends[0])..position(ends[1])].iter().sum::<usize>();
        offsets.windows(2).map(|ends| OFFSET_BYTES + items_of(ends)).collect()
    };
    let mut sizes: Vec<usize> = match column.data_type() {
        DataType::Utf8 => texts(column.as_string::<i32>().value_offsets()),
        DataType::Binary => texts(column.as_binary::<i32>().value_offsets()),
        DataType::List(_) => lists(column.as_list::<i32>().value_offsets(), column.as_list::<i32>().values()),
        DataType::Map(..) => lists(column.as_map().value_offsets(), column.as_map().entries()),
        DataType::FixedSizeList(_, length) => vec![*length as usize * size_of::<f32>(); column.len()],
        DataType::Struct(_) => {
            let fields: Vec<_> = column.as_struct().columns().iter().map(|field| value_sizes(field)).collect();
            (0..column.len()).map(|row| fields.iter().map(|sizes| sizes[row]).sum()).collect()
        }
        other => vec![other.primitive_width().unwrap_or(1); column.len()],
    };
    if let Some(nulls) = column.nulls() {
        for row in (!nulls.inner()).set_indices() {
            sizes[row] = 1;
        }
    }
    sizes
}

/// Bounds the columns that logged expressions compute for some rows, however many columns there are.
///
/// Its callers [bisect](super::bisect) rows that fail, so several rows are held to far less than one.
#[derive(Default)]
pub struct ComputedSize(usize);

impl ComputedSize {
    /// It is no setting, as every replay must fail on the same rows.
    const ROW_BYTES_MAX: usize = 256 << 20;
    const BATCH_BYTES_MAX: usize = 32 << 20;

    /// Counts a column and returns it, unless the columns now take too much.
    pub fn add(&mut self, column: ArrayRef) -> Result<ArrayRef> {
        let (bytes, bytes_max) = match column.len() {
            1 => (value_sizes(&column)[0], Self::ROW_BYTES_MAX),
            _ => (array_bytes(&column), Self::BATCH_BYTES_MAX),
        };
        self.0 += bytes;
        if self.0 > bytes_max {
            bail!(Invalid, "the row's new values would take over {} MiB", Self::ROW_BYTES_MAX >> 20);
        }
        Ok(column)
    }
}

#[cfg(test)]
mod tests {
    use arrow_array::builder::{ListBuilder, StringBuilder};
    use arrow_array::{BooleanArray, StringArray};
    use arrow_select::nullif::nullif;

    use super::*;

    #[test]
    fn a_value_has_one_size_however_it_is_stored() {
        let texts = StringArray::from(vec!["a", "hidden by NULL", "abc"]);
        let with_null = nullif(&texts, &BooleanArray::from(vec![false, true, false])).unwrap();
        assert_eq!(value_sizes(&with_null), [5, 1, 7]);

        let mut lists = ListBuilder::new(StringBuilder::new());
        lists.extend([Some(vec![Some("first")]), Some(vec![Some("ab"), None]), Some(vec![]), None]);
        assert_eq!(value_sizes(&lists.finish().slice(1, 3)), [11, 4, 1]);
    }
}
