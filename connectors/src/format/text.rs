//! Values as text, in spellings that read back to the same value.

use std::fmt;
use std::io::Write;

use arrow_cast::base64::{BASE64_STANDARD, Engine};
use chrono::{Datelike, NaiveDate};

use super::scalar::{MICROS_PER_DAY, Scalar, VALID_DAYS};

impl Scalar<'_> {
    /// Appends the value as plain text.
    pub fn write(self, out: &mut Vec<u8>) {
        // A vector takes every write.
        let _ = match self {
            Self::Null => Ok(()),
            Self::Boolean(value) => write!(out, "{value}"),
            Self::Integer(value) => write!(out, "{value}"),
            Self::Real(value) if value.is_finite() => write!(out, "{value:?}"),
            Self::Real(value) => return Self::Double(value.into()).write(out),
            Self::Double(f64::INFINITY) => out.write_all(b"Infinity"),
            Self::Double(f64::NEG_INFINITY) => out.write_all(b"-Infinity"),
            Self::Double(value) => write!(out, "{value:?}"),
            Self::Number(text) | Self::Text(text) | Self::Unrepresentable(text) => out.write_all(text.as_bytes()),
            Self::Decimal(digits, 0) => write!(out, "{digits}"),
            Self::Decimal(digits, scale @ ..0) => write!(out, "{digits}e{}", scale.unsigned_abs()),
            Self::Decimal(digits, scale) => {
                let (sign, scale) = (if digits < 0 { "-" } else { "" }, scale as usize);
                let _ = write!(out, "{sign}{:0width$}", digits.unsigned_abs(), width = scale + 1);
                return out.insert(out.len() - scale, b'.');
            }
            Self::Bytes(bytes) => {
                out.extend_from_slice(b"\\x");
                bytes.iter().try_for_each(|byte| write!(out, "{byte:02x}"))
            }
            Self::Date(days) => return write_date(days, out),
            Self::Time(micros) => return write_time(micros, out),
            Self::Timestamp { micros, utc } => {
                write_date(micros.div_euclid(MICROS_PER_DAY), out);
                out.push(b'T');
                write_time(micros.rem_euclid(MICROS_PER_DAY), out);
                return out.extend(utc.then_some(b'Z'));
            }
        };
    }

    /// Appends the value as JSON. What JSON has no type for is a string: bytes in base64, times, and NaN.
    pub fn write_json(self, out: &mut Vec<u8>) {
        match self {
            Self::Null => out.extend_from_slice(b"null"),
            Self::Text(text) => write_json_string(text, out),
            Self::Bytes(bytes) => Scalar::Text(&BASE64_STANDARD.encode(bytes)).write_json(out),
            Self::Boolean(_) | Self::Integer(_) | Self::Number(_) | Self::Decimal(..) => self.write(out),
            Self::Real(value) if value.is_finite() => self.write(out),
            Self::Double(value) if value.is_finite() => self.write(out),
            _ => {
                out.push(b'"');
                self.write(out);
                out.push(b'"');
            }
        }
    }
}

impl fmt::Display for Scalar<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let mut text = Vec::new();
        self.write(&mut text);
        formatter.write_str(&String::from_utf8_lossy(&text))
    }
}

/// How many bytes come before the first that JSON would have to escape. It looks at eight at a time.
#[inline]
pub(super) fn unescaped_prefix_length(bytes: &[u8]) -> usize {
    const ONES: u64 = u64::MAX / 255;
    // The top bit of each byte below `bound`. Only those after the first such byte may be set wrongly.
    let below = |word: u64, bound: u64| word.wrapping_sub(ONES * bound) & !word & (ONES << 7);
    let (words, rest) = bytes.as_chunks();
    for (place, word) in words.iter().map(|word| u64::from_le_bytes(*word)).enumerate() {
        let found = below(word, 0x20) | below(word ^ (ONES * b'"' as u64), 1) | below(word ^ (ONES * b'\\' as u64), 1);
        if found != 0 {
            return 8 * place + found.trailing_zeros() as usize / 8;
        }
    }
    8 * words.len() + rest.iter().take_while(|byte| !matches!(byte, ..0x20 | b'"' | b'\\')).count()
}

/// Appends text as a JSON string, spelled as `serde_json` does.
#[inline]
pub(super) fn write_json_string(text: &str, out: &mut Vec<u8>) {
    let (start, mut rest) = (out.len(), text.as_bytes());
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
                return drop(serde_json::to_writer(out, text));
            }
        };
        out.extend_from_slice(&[b'\\', escaped]);
        rest = &after[1..];
    }
}

/// The last `N` digits. Formatting through `fmt` would take most of the time that a record has.
fn digits<const N: usize>(mut number: i64) -> [u8; N] {
    let mut digits = [0; N];
    for digit in digits.iter_mut().rev() {
        *digit = b'0' + number.rem_euclid(10) as u8;
        number /= 10;
    }
    digits
}

fn write_date(days: i64, out: &mut Vec<u8>) {
    // The calendar repeats every 400 years, which reaches days beyond those that chrono knows.
    const CYCLE_DAYS: i64 = 146_097;
    let date = NaiveDate::from_epoch_days(days.rem_euclid(CYCLE_DAYS) as i32).unwrap_or_default();
    let year = i64::from(date.year()) + 400 * days.div_euclid(CYCLE_DAYS);
    if VALID_DAYS.contains(&days) {
        out.extend_from_slice(&digits::<4>(year));
    } else {
        out.extend_from_slice(format!("{year:+05}").as_bytes());
    }
    let (month, day) = (digits::<2>(date.month().into()), digits::<2>(date.day().into()));
    out.extend_from_slice(&[b'-', month[0], month[1], b'-', day[0], day[1]]);
}

fn write_time(micros: i64, out: &mut Vec<u8>) {
    let (seconds, fraction) = (micros / 1_000_000, micros % 1_000_000);
    let [hour, minute, second] = [seconds / 3600, seconds / 60 % 60, seconds % 60].map(digits::<2>);
    out.extend_from_slice(&[hour[0], hour[1], b':', minute[0], minute[1], b':', second[0], second[1]]);
    if fraction != 0 {
        out.push(b'.');
        out.extend_from_slice(&digits::<6>(fraction)[..if fraction % 1000 == 0 { 3 } else { 6 }]);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn strings_are_spelled_as_serde_json_spells_them() {
        const RARE: [char; 8] = ['"', '\\', '\n', '\t', '\0', '/', '\x7f', 'é'];
        let mut random = fastrand::Rng::with_seed(1);
        for length in (0..40).cycle().take(4000) {
            let mut letter = || if random.u8(..8) > 0 { 'a' } else { random.choice(RARE).unwrap() };
            let (text, mut out) = (String::from_iter((0..length).map(|_| letter())), b"[".to_vec());
            write_json_string(&text, &mut out);
            assert_eq!(out[1..], serde_json::to_vec(&text).unwrap());
        }
    }
}
