//! Parses numbers as people write them: with a decimal point or comma, and perhaps with group separators.

use std::borrow::Cow;
use std::net::Ipv4Addr;

/// A double holds every integer up to this.
const EXACT_IN_DOUBLE: u64 = 1 << 53;
const DOUBLE_DIGITS: usize = 17;
/// From this many digits on, a plus sign more likely starts a phone number.
const PHONE_DIGITS_MIN: usize = 7;

/// The character between a number's whole part and its fraction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DecimalMark {
    /// `1,234.5`
    Point,
    /// `1.234,5`
    Comma,
}

/// A number, split into the parts that it is written in.
pub(crate) struct NumberParts<'a> {
    text: &'a str,
    sign: Option<char>,
    /// Includes the group separators.
    whole: &'a str,
    /// The character between its groups of three digits.
    pub group_separator: Option<char>,
    fraction: Option<&'a str>,
    /// Includes the `e`. Empty if there is none.
    exponent: &'a str,
}

fn leading_digits(text: &str) -> usize {
    text.bytes().take_while(u8::is_ascii_digit).count()
}

/// Whether `text` spells NaN or an infinity.
pub(crate) fn is_non_finite(text: &str) -> bool {
    let word = text.strip_prefix(['+', '-']).unwrap_or(text);
    ["nan", "inf", "infinity"].iter().any(|name| name.eq_ignore_ascii_case(word))
}

/// Whether `text` is an exponent of up to three digits, such as `e-5`.
fn is_exponent(text: &str) -> bool {
    let Some(power) = text.strip_prefix(['e', 'E']) else { return false };
    let digits = power.strip_prefix(['+', '-']).unwrap_or(power);
    (1..=3).contains(&digits.len()) && leading_digits(digits) == digits.len()
}

impl<'a> NumberParts<'a> {
    pub fn parse(text: &'a str, decimal_mark: DecimalMark) -> Option<Self> {
        let (mark, other_mark) = if decimal_mark == DecimalMark::Point { ('.', ',') } else { (',', '.') };
        let sign = text.chars().next().filter(|sign| ['-', '+', '−'].contains(sign));
        let unsigned = &text[sign.map_or(0, char::len_utf8)..];

        let mut length = leading_digits(unsigned);
        let may_have_groups = (1..=3).contains(&length) && !unsigned.starts_with('0');
        let separators = [other_mark, ' ', '\u{a0}', '\u{202f}', '\'', '’'];
        let group_separator = unsigned[length..].chars().next().filter(|c| may_have_groups && separators.contains(c));
        if let Some(separator) = group_separator {
            while let Some(group) = unsigned[length..].strip_prefix(separator) {
                if leading_digits(group) != 3 {
                    return None;
                }
                length += separator.len_utf8() + 3;
            }
        }

        let (whole, rest) = unsigned.split_at(length);
        let (fraction, exponent) = match rest.strip_prefix(mark).map(|rest| rest.split_at(leading_digits(rest))) {
            Some((fraction, rest)) => (Some(fraction), rest),
            None => (None, rest),
        };
        let has_digits = match (whole, fraction) {
            ("", None | Some("")) => false,
            // `.5` and `5.` are numbers, but `,5` and `5,` are not.
            ("", _) | (_, Some("")) => decimal_mark == DecimalMark::Point,
            _ => true,
        };
        let is_ip_address = group_separator == Some('.') && unsigned.parse::<Ipv4Addr>().is_ok();
        let is_number = has_digits && (exponent.is_empty() || is_exponent(exponent)) && !is_ip_address;
        is_number.then_some(Self { text, sign, whole, group_separator, fraction, exponent })
    }

    pub fn is_integer(&self) -> bool {
        self.fraction.is_none() && self.exponent.is_empty()
    }

    /// Its whole part without the sign, if 64 bits hold that.
    fn magnitude(&self) -> Option<u64> {
        let mut digits = self.whole.bytes().filter(u8::is_ascii_digit);
        digits.try_fold(0u64, |sum, digit| sum.checked_mul(10)?.checked_add(u64::from(digit - b'0')))
    }

    fn is_negative(&self) -> bool {
        self.sign.is_some_and(|sign| sign != '+')
    }

    /// Whether storing it as a number would lose something, as with `007`, `+4930123456` or an id of 20 digits.
    pub fn is_code(&self) -> bool {
        let limit = i64::MAX.unsigned_abs() + u64::from(self.is_negative());
        let is_phone = self.sign == Some('+') && self.group_separator.is_none() && self.whole.len() >= PHONE_DIGITS_MIN;
        let is_out_of_range = || {
            let power = self.exponent.get(1..).and_then(|power| power.parse::<i32>().ok());
            power.is_some_and(|power| !(f64::MIN_10_EXP - 17..=f64::MAX_10_EXP).contains(&power))
        };
        (self.whole.len() > 1 && self.whole.starts_with('0'))
            || (self.is_integer() && (is_phone || self.magnitude().is_none_or(|magnitude| magnitude > limit)))
            || is_out_of_range()
    }

    /// Whether a double would change digits before the decimal mark.
    pub fn is_inexact_as_double(&self) -> bool {
        self.exponent.is_empty() && self.magnitude().is_none_or(|magnitude| magnitude > EXACT_IN_DOUBLE)
    }

    /// Whether it has more digits than any double needs.
    pub fn has_many_digits(&self) -> bool {
        let fraction = self.fraction.unwrap_or_default().trim_end_matches('0');
        let digits = self.whole.bytes().chain(fraction.bytes()).filter(u8::is_ascii_digit);
        self.whole.len() + fraction.len() > DOUBLE_DIGITS
            && digits.skip_while(|&digit| digit == b'0').count() > DOUBLE_DIGITS
    }

    /// The number as SQL spells it.
    pub fn plain(&self) -> Cow<'a, str> {
        let is_abbreviated = self.whole.is_empty() || self.fraction == Some("");
        if !is_abbreviated && self.group_separator.is_none() && !self.text.contains([',', '−']) {
            return self.text.into();
        }
        let mut plain = String::with_capacity(self.text.len());
        if self.is_negative() {
            plain.push('-');
        }
        if self.whole.is_empty() {
            plain.push('0');
        }
        plain.extend(self.whole.chars().filter(char::is_ascii_digit));
        if let Some(fraction) = self.fraction.filter(|fraction| !fraction.is_empty()) {
            plain.push('.');
            plain.push_str(fraction);
        }
        plain.push_str(self.exponent);
        plain.into()
    }
}
