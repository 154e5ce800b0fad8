//! The zigzag variable-length integers of Kafka's records.

/// Reads the integer at `position`, and moves past it. `None` means that it is malformed.
#[inline]
pub(super) fn read(bytes: &[u8], position: &mut usize) -> Option<i64> {
    let mut zigzag = 0;
    for shift in (0..64).step_by(7) {
        let byte = *bytes.get(*position)?;
        *position += 1;
        zigzag |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some((zigzag >> 1) as i64 ^ -((zigzag & 1) as i64));
        }
    }
    None
}

#[inline]
pub(super) fn write(out: &mut Vec<u8>, number: i64) {
    let mut rest = zigzag(number);
    while rest >= 0x80 {
        out.push(rest as u8 | 0x80);
        rest >>= 7;
    }
    out.push(rest as u8);
}

/// How many bytes [`write()`] takes for a number.
#[inline]
pub(super) fn width(number: i64) -> i64 {
    i64::from((zigzag(number) | 1).ilog2() / 7 + 1)
}

#[inline]
fn zigzag(number: i64) -> u64 {
    ((number << 1) ^ (number >> 63)) as u64
}
