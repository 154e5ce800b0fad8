//! Writes JSON strings, dates and times, without the cost of `fmt` or `serde`.

use chrono::{Datelike, NaiveDate};
use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch, u8x32};

use super::time_unit::{MICROS_PER_SECOND, VALID_DAYS};

/// Appends the value in a given row of the array that it was made for.
pub(crate) type ValueWriter<'a> = Box<dyn FnMut(usize, &mut Vec<u8>) + 'a>;

/// How many bytes come before the first that JSON would have to escape.
///
/// Most strings end within a few words. A longer one is worth the call of the best vector instructions that the CPU has.
#[inline(always)]
pub(crate) fn unescaped_prefix_length(bytes: &[u8]) -> usize {
    const SHORT_BYTES: usize = 24;
    let Some((start, rest)) = bytes.split_first_chunk::<SHORT_BYTES>() else { return prefix_length_by_words(bytes) };
    match prefix_length_by_words(start) {
        SHORT_BYTES => SHORT_BYTES + long_prefix_length(rest),
        length => length,
    }
}

#[inline(never)]
fn long_prefix_length(bytes: &[u8]) -> usize {
    dispatch!(Level::new(), simd => prefix_length_by_vectors(simd, bytes))
}

#[inline(always)]
fn prefix_length_by_vectors<S: Simd>(simd: S, bytes: &[u8]) -> usize {
    let Some(last_start) = bytes.len().checked_sub(32) else { return prefix_length_by_words(bytes) };
    let mut start = 0;
    loop {
        let vector = u8x32::from_slice(simd, &bytes[start..start + 32]);
        let found = (vector.simd_lt(0x20) | vector.simd_eq(b'"') | vector.simd_eq(b'\\')).to_bitmask();
        if found != 0 {
            return start + found.trailing_zeros() as usize;
        }
        if start == last_start {
            return bytes.len();
        }
        // The last vector overlaps the one before it.
        start = last_start.min(start + 32);
    }
}

#[inline(always)]
fn prefix_length_by_words(bytes: &[u8]) -> usize {
    const ONES: u64 = u64::MAX / 255;
    // The top bit of each byte below `bound`. Only those after the first such byte may be set wrongly.
    let below = |word: u64, bound: u64| word.wrapping_sub(ONES * bound) & !word & (ONES << 7);
    let (words, rest) = bytes.as_chunks();
    for (index, word) in words.iter().map(|word| u64::from_le_bytes(*word)).enumerate() {
        let found = below(word, 0x20) | below(word ^ (ONES * b'"' as u64), 1) | below(word ^ (ONES * b'\\' as u64), 1);
        if found != 0 {
            return 8 * index + found.trailing_zeros() as usize / 8;
        }
    }
    8 * words.len() + rest.iter().take_while(|byte| !matches!(byte, ..0x20 | b'"' | b'\\')).count()
}

/// Appends text as a JSON string, spelled as `serde_json` does.
#[inline]
pub(crate) fn write_json_string(text: &str, out: &mut Vec<u8>) {
    let start = out.len();
    let mut rest = text.as_bytes();
    out.push(b'"');
    loop {
        let (plain, after) = rest.split_at(unescaped_prefix_length(rest));
        out.extend_from_slice(plain);
        let escaped = match after.first() {
            None => return out.push(b'"'),
            Some(&same @ (b'"' | b'\\')) => same,
            Some(b'\n') => b'n',
            Some(_) => {
                out.truncate(start);
                // Writing to a `Vec` cannot fail.
                let _ = serde_json::to_writer(out, text);
                return;
            }
        };
        out.extend_from_slice(&[b'\\', escaped]);
        rest = &after[1..];
    }
}

/// The last `N` digits. Formatting through `fmt` would dominate the time to encode a record.
fn digits<const N: usize>(mut number: u32) -> [u8; N] {
    let mut digits = [0; N];
    for digit in digits.iter_mut().rev() {
        *digit = b'0' + (number % 10) as u8;
        number /= 10;
    }
    digits
}

pub(super) fn write_date(days: i64, out: &mut Vec<u8>) {
    // The calendar repeats every 400 years, which reaches days beyond those that chrono knows.
    const CYCLE_DAYS: i64 = 146_097;
    let date = NaiveDate::from_epoch_days(days.rem_euclid(CYCLE_DAYS) as i32).unwrap_or_default();
    let year = i64::from(date.year()) + 400 * days.div_euclid(CYCLE_DAYS);
    if VALID_DAYS.contains(&days) {
        out.extend_from_slice(&digits::<4>(year as u32));
    } else {
        out.extend_from_slice(format!("{year:+05}").as_bytes());
    }
    let month = digits::<2>(date.month());
    let day = digits::<2>(date.day());
    out.extend_from_slice(&[b'-', month[0], month[1], b'-', day[0], day[1]]);
}

pub(super) fn write_time(micros: i64, out: &mut Vec<u8>) {
    let seconds = (micros / MICROS_PER_SECOND) as u32;
    let fraction = (micros % MICROS_PER_SECOND) as u32;
    let [hour, minute, second] = [seconds / 3600, seconds / 60 % 60, seconds % 60].map(digits::<2>);
    out.extend_from_slice(&[hour[0], hour[1], b':', minute[0], minute[1], b':', second[0], second[1]]);
    if fraction != 0 {
        out.push(b'.');
        out.extend_from_slice(&digits::<3>(fraction / 1000));
        if !fraction.is_multiple_of(1000) {
            out.extend_from_slice(&digits::<3>(fraction));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn strings_are_spelled_as_serde_json_spells_them() {
        const RARE: [char; 8] = ['"', '\\', '\n', '\t', '\0', '/', '\x7f', 'é'];
        let mut random = fastrand::Rng::with_seed(1);
        for length in (0..130).cycle().take(13_000) {
            let rarity = random.choice([8, 100]).unwrap();
            let mut letter = || if random.u8(..rarity) > 0 { 'a' } else { random.choice(RARE).unwrap() };
            let text: String = (0..length).map(|_| letter()).collect();
            let mut out = b"[".to_vec();
            write_json_string(&text, &mut out);
            assert_eq!(out[1..], serde_json::to_vec(&text).unwrap());
        }
    }
}
