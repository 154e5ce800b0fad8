//! Sizes, as settings and options give them.

/// A whole number, with an optional unit of `KiB`, `MiB` or `GiB`.
pub fn parse_size(text: &str) -> Option<usize> {
    let units = [("KiB", 1 << 10), ("MiB", 1 << 20), ("GiB", 1 << 30), ("", 1)];
    units.iter().find_map(|(unit, size)| text.strip_suffix(unit)?.trim().parse::<usize>().ok()?.checked_mul(*size))
}
