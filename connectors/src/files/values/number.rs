//! Numbers as people write them: with a decimal point or comma, and perhaps with their thousands set apart.

use std::net::Ipv4Addr;

/// A double holds every integer up to this.
const EXACT_IN_DOUBLE: u64 = 1 << 53;
const DOUBLE_DIGITS: usize = 17;
/// From this many digits on, a plus sign more likely starts a phone number.
const PHONE_DIGITS_MIN: usize = 7;

/// What stands between a number and its fraction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Decimal {
    Point,
    Comma,
}

pub(super) struct Number<'a> {
    sign: Option<char>,
    whole: &'a str,
    /// What sets its thousands apart.
    pub group: Option<char>,
    fraction: Option<&'a str>,
    exponent: &'a str,
}

fn digits(text: &str) -> usize {
    text.bytes().take_while(u8::is_ascii_digit).count()
}

/// NaN or an infinity.
pub(super) fn special(text: &str) -> Option<f64> {
    let word = text.trim_start_matches(['+', '-']);
    ["nan", "inf", "infinity"].iter().any(|name| name.eq_ignore_ascii_case(word)).then(|| text.parse().ok())?
}

impl<'a> Number<'a> {
    pub fn parse(text: &'a str, decimal: Decimal) -> Option<Self> {
        let (mark, other) = if decimal == Decimal::Point { ('.', ',') } else { (',', '.') };
        let sign = text.chars().next().filter(|sign| ['-', '+', '−'].contains(sign));
        let text = &text[sign.map_or(0, char::len_utf8)..];
        let mut length = digits(text);
        let can_group = (1..=3).contains(&length) && !text.starts_with('0');
        let is_group = |sign: &char| [other, ' ', '\u{a0}', '\u{202f}', '\'', '’'].contains(sign);
        let group = text[length..].chars().next().filter(|sign| can_group && is_group(sign));
        while let Some(next) = group.and_then(|group| text[length..].strip_prefix(group)) {
            length = (digits(next) == 3).then(|| text.len() - next.len() + 3)?;
        }
        let (whole, rest) = text.split_at(length);
        let (fraction, exponent) = match rest.strip_prefix(mark).map(|rest| rest.split_at(digits(rest))) {
            Some((fraction, rest)) => (Some(fraction), rest),
            None => (None, rest),
        };
        let has_digits = match (whole, fraction) {
            ("", None | Some("")) => false,
            ("", _) | (_, Some("")) => decimal == Decimal::Point,
            _ => true,
        };
        let power = exponent.strip_prefix(['e', 'E']).map(|power| power.strip_prefix(['+', '-']).unwrap_or(power));
        let has_ended =
            exponent.is_empty() || power.is_some_and(|power| matches!(digits(power), n @ 1..=3 if n == power.len()));
        let is_address = || group == Some('.') && text.parse::<Ipv4Addr>().is_ok();
        (has_digits && has_ended && !is_address()).then_some(Self { sign, whole, group, fraction, exponent })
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
        let is_phone = self.sign == Some('+') && self.group.is_none() && self.whole.len() >= PHONE_DIGITS_MIN;
        let is_out_of_range = || {
            let power = self.exponent.get(1..).and_then(|power| power.parse::<i32>().ok());
            power.is_some_and(|power| !(f64::MIN_10_EXP - 17..=f64::MAX_10_EXP).contains(&power))
        };
        (self.whole.len() > 1 && self.whole.starts_with('0'))
            || (self.is_integer() && (is_phone || self.magnitude().is_none_or(|magnitude| magnitude > limit)))
            || is_out_of_range()
    }

    /// Whether a double would change digits before the decimal mark.
    pub fn is_long(&self) -> bool {
        self.exponent.is_empty() && self.magnitude().is_none_or(|magnitude| magnitude > EXACT_IN_DOUBLE)
    }

    /// Whether it has more digits than any double needs.
    pub fn has_many_digits(&self) -> bool {
        let fraction = self.fraction.unwrap_or_default().trim_end_matches('0');
        let digits = self.whole.bytes().chain(fraction.bytes()).filter(u8::is_ascii_digit);
        self.whole.len() + fraction.len() > DOUBLE_DIGITS
            && digits.skip_while(|&digit| digit == b'0').count() > DOUBLE_DIGITS
    }

    /// Spells it as SQL does, with no fraction if that is zero.
    pub fn spell<'b>(&self, plain: &'b mut String) -> &'b str {
        plain.clear();
        plain.extend(self.is_negative().then_some('-'));
        match self.group {
            Some(group) => plain.extend(self.whole.split(group)),
            None => plain.push_str(if self.whole.is_empty() { "0" } else { self.whole }),
        }
        if let Some(fraction) = self.fraction.filter(|fraction| fraction.bytes().any(|digit| digit != b'0')) {
            plain.extend([".", fraction]);
        }
        plain.push_str(self.exponent);
        plain
    }
}
