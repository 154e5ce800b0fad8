//! Sums of floats with no rounding until they are read, so that order and retraction leave no trace.

use serde::{Deserialize, Serialize};

/// Above this a limb carries into the next, which leaves room for any one addition.
const LIMB_MAX: u128 = 1 << 120;

/// A number of any size and precision: limb `i` counts units of 2^(32 × (`low` + `i`)).
///
/// Limbs overlap, so an addition touches just one. Values of like size share a limb or two.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct ExactSum {
    /// The position of the first limb.
    low: i32,
    /// The limbs, lowest first.
    limbs: Vec<i128>,
}

/// A finite float as an integer, and the power of two that it is multiplied by.
#[inline]
fn split(value: f64) -> (i64, i32) {
    const FRACTION_MASK: u64 = (1 << 52) - 1;
    let bits = value.to_bits();
    let exponent = (bits >> 52 & 0x7ff) as i32;
    let digits = (bits & FRACTION_MASK | u64::from(exponent > 0) << 52) as i64;
    (if value < 0.0 { -digits } else { digits }, exponent.max(1) - 1075)
}

/// `value` × 2^`exponent`, rounded once. `value` is zero or normal.
pub(super) fn scale(value: f64, exponent: i32) -> f64 {
    let power = |exponent: i32| f64::from_bits(((exponent + 1023) as u64) << 52);
    let (digits, own_exponent) = split(value);
    let unit = digits as f64 * power(-52);
    let exponent = own_exponent + 52 + exponent;
    match exponent {
        _ if digits == 0 => 0.0,
        1024.. => unit * f64::INFINITY,
        -1022.. => unit * power(exponent),
        _ => unit * power(exponent.max(-2000) + 1000) * power(-1000),
    }
}

impl ExactSum {
    #[inline]
    fn add_limb(&mut self, position: i32, amount: i128) {
        if amount == 0 {
            return;
        }
        if !(0..self.limbs.len() as i32).contains(&(position - self.low)) {
            self.extend_to(position);
        }
        let limb = &mut self.limbs[(position - self.low) as usize];
        *limb += amount;
        if limb.unsigned_abs() > LIMB_MAX {
            let carry = *limb >> 32;
            *limb &= 0xffff_ffff;
            self.add_limb(position + 1, carry);
        }
    }

    #[cold]
    fn extend_to(&mut self, position: i32) {
        if self.limbs.is_empty() {
            self.low = position;
            self.limbs = vec![0];
        } else if position < self.low {
            self.limbs.splice(..0, (position..self.low).map(|_| 0));
            self.low = position;
        } else {
            self.limbs.resize((position - self.low) as usize + 1, 0);
        }
    }

    /// Adds `digits` × 2^`exponent`, `times` times. `digits` has at most 53 bits.
    #[inline]
    fn add_scaled(&mut self, digits: i64, exponent: i32, times: i64) {
        let position = exponent >> 5;
        let amount = i128::from(digits) << (exponent & 31);
        if i32::try_from(times).is_ok() {
            self.add_limb(position, amount * i128::from(times));
        } else {
            self.add_limb(position, amount * i128::from(times & 0xffff_ffff));
            self.add_limb(position + 1, amount * i128::from(times >> 32));
        }
    }

    /// Adds a finite value `times` times.
    #[inline]
    pub fn add(&mut self, value: f64, times: i64) {
        let (digits, exponent) = split(value);
        self.add_scaled(digits, exponent, times);
    }

    /// Adds the square of a finite value `times` times.
    #[inline]
    pub fn add_square(&mut self, value: f64, times: i64) {
        self.add_product(value, value, times);
    }

    pub fn merge(&mut self, other: &Self) {
        for (position, &limb) in (other.low..).zip(&other.limbs) {
            self.add_limb(position, limb);
        }
    }

    /// Whether it is negative, and its magnitude in 32-bit digits from `low` up, the last of them not zero.
    fn digits(&self) -> (bool, Vec<u32>) {
        let with_sign = |sign: i128| {
            let mut carry = 0;
            let mut digits = Vec::with_capacity(self.limbs.len() + 4);
            for limb in self.limbs.iter().chain(&[0; 4]) {
                let sum = sign * limb + carry;
                carry = sum >> 32;
                digits.push(sum as u32);
            }
            while digits.pop_if(|digit| *digit == 0).is_some() {}
            (carry == 0).then_some(digits)
        };
        match with_sign(1) {
            Some(digits) => (false, digits),
            None => (true, with_sign(-1).unwrap_or_default()),
        }
    }

    /// The nearest number with 53 bits, as a float and the power of two that it is multiplied by.
    pub fn round(&self) -> (f64, i32) {
        let small = self.limbs.iter().rev().try_fold(0_i128, |sum, &limb| sum.checked_mul(1 << 32)?.checked_add(limb));
        if let Some(small) = small {
            return (small as f64, 32 * self.low);
        }
        let (is_negative, digits) = self.digits();
        let (below, top) = digits.split_at(digits.len().saturating_sub(4));
        // What is cut off only has to tip a tie.
        let top = top.iter().rev().fold(0, |sum, &digit| sum << 32 | u128::from(digit));
        let rounded = (top | u128::from(below.iter().any(|&digit| digit != 0))) as f64;
        (if is_negative { -rounded } else { rounded }, 32 * (self.low + below.len() as i32))
    }

    /// Adds the product of two finite values `times` times.
    #[inline]
    pub fn add_product(&mut self, one: f64, other: f64, times: i64) {
        let ((one, one_exponent), (other, other_exponent)) = (split(one), split(other));
        let (product, exponent) = (i128::from(one) * i128::from(other), one_exponent + other_exponent);
        self.add_scaled((product & ((1 << 53) - 1)) as i64, exponent, times);
        self.add_scaled((product >> 53) as i64, exponent + 53, times);
    }

    /// The product of the first two numbers, less that of the other two.
    pub fn difference_of_products(added: [&Self; 2], subtracted: [&Self; 2]) -> Self {
        let mut result = Self::default();
        for ([one, other], sign) in [(added, 1), (subtracted, -1)] {
            let ((is_one_negative, one_digits), (is_other_negative, other_digits)) = (one.digits(), other.digits());
            let sign = if is_one_negative == is_other_negative { sign } else { -sign };
            for (one_position, &one_digit) in (one.low..).zip(&one_digits) {
                for (position, &other_digit) in (other.low + one_position..).zip(&other_digits) {
                    result.add_limb(position, sign * i128::from(one_digit) * i128::from(other_digit));
                }
            }
        }
        result
    }

    /// `count` × `squares` − `sum`², which is the variance times the square of the count.
    pub fn scaled_variance(sum: &Self, squares: &Self, count: i64) -> Self {
        let mut result = Self::default();
        let (_, digits) = sum.digits();
        for (position, digit) in (squares.low..).zip(squares.digits().1) {
            result.add_limb(position, i128::from(digit) * i128::from(count));
        }
        for (one_position, &one) in (sum.low..).zip(&digits) {
            for (position, &other) in (sum.low + one_position..).zip(&digits) {
                result.add_limb(position, -i128::from(one) * i128::from(other));
            }
        }
        result
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(sum: &ExactSum) -> f64 {
        let (value, exponent) = sum.round();
        scale(value, exponent)
    }

    /// The hardware rounds the sum of two floats, and their product, correctly.
    #[test]
    fn what_is_added_and_taken_away_leaves_no_trace() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut float = move || loop {
            let value = f64::from_bits(random.u64(..) >> if random.u8(..8) == 0 { 11 } else { 0 });
            if value.is_finite() {
                return (value, random.i64(..) >> random.u32(1..64));
            }
        };
        for _ in 0..5_000 {
            let (a, _) = float();
            let (b, _) = float();
            let noise = [float(), float(), float()];
            let b = if b > 0.0 { b } else { a / 3.0 };
            let mut sum = ExactSum::default();
            for (value, times) in noise {
                sum.add(value, times);
            }
            sum.add(a, 1);
            sum.add(b, 1);
            for (value, times) in noise {
                sum.add(value, -times);
            }
            assert_eq!(read(&sum), a + b, "{a:e} + {b:e}");

            let mut square = ExactSum::default();
            square.add_square(a, 1);
            assert!(read(&square) == a * a || a * a < f64::MIN_POSITIVE, "{a:e} squared");
        }
    }

    #[test]
    fn the_variance_of_large_close_values_is_exact() {
        let mut sum = ExactSum::default();
        let mut squares = ExactSum::default();
        for value in [-1e15 - 1.0, -1e15 - 2.0, -1e15 - 6.0] {
            sum.add(value, 1);
            squares.add_square(value, 1);
        }
        assert_eq!(read(&ExactSum::scaled_variance(&sum, &squares, 3)), 42.0);
    }
}
