//! Tight loops over whole columns, for the operations that most rows pass through.
//!
//! They compute NULL rows too, from whatever bits those hold, so they cannot fail or overflow.

use arrow::array::Array;
use arrow::buffer::ScalarBuffer;
use arrow::datatypes::ArrowNativeType;

use crate::expr::natives;

/// `compute` of each row's two values. A slice of one value holds for all rows.
#[inline]
pub(super) fn pairwise<T: Copy, U, C: FromIterator<U>>(left: &[T], right: &[T], compute: impl Fn(T, T) -> U) -> C {
    match (left, right) {
        (_, &[only]) => left.iter().map(|value| compute(*value, only)).collect(),
        (&[only], _) => right.iter().map(|value| compute(only, *value)).collect(),
        _ => left.iter().zip(right).map(|(a, b)| compute(*a, *b)).collect(),
    }
}

fn widened<T: ArrowNativeType, W: ArrowNativeType + From<T>>(array: &dyn Array) -> ScalarBuffer<W> {
    natives::<T>(array).iter().map(|value| W::from(*value)).collect()
}

/// The values of an array of any type that is stored as an integer of up to 64 bits.
pub(super) fn longs(array: &dyn Array) -> ScalarBuffer<i64> {
    match array.data_type().primitive_width() {
        Some(1) => widened::<i8, _>(array),
        Some(2) => widened::<i16, _>(array),
        Some(4) => widened::<i32, _>(array),
        _ => natives(array),
    }
}

/// The unscaled values of an array of decimals or integers.
pub(super) fn unscaled(array: &dyn Array) -> ScalarBuffer<i128> {
    match array.data_type().primitive_width() {
        Some(16) => natives(array),
        _ => longs(array).iter().map(|value| i128::from(*value)).collect(),
    }
}

/// Divides by a constant with a multiplication and a shift, which is several times faster than a division.
#[derive(Clone, Copy)]
pub(super) struct Divisor {
    value: i64,
    /// 2^(63 + `bits`) / |`value`|, rounded up. Its error is too small to show in a dividend of up to 2^63.
    reciprocal: u64,
    bits: u32,
}

impl Divisor {
    /// `None` for zero.
    pub fn new(value: i64) -> Option<Self> {
        let bits = u64::BITS - value.unsigned_abs().checked_sub(1)?.leading_zeros();
        Some(Self { value, reciprocal: (1_u128 << (63 + bits)).div_ceil(value.unsigned_abs().into()) as u64, bits })
    }

    /// Rounds toward zero.
    #[inline]
    pub fn quotient(self, dividend: i64) -> i64 {
        let product = u128::from(dividend.unsigned_abs()) * u128::from(self.reciprocal);
        let size = ((product >> 63) as u64 >> self.bits) as i64;
        if (dividend ^ self.value) < 0 { size.wrapping_neg() } else { size }
    }

    /// It has the dividend's sign.
    #[inline]
    pub fn remainder(self, dividend: i64) -> i64 {
        dividend.wrapping_sub(self.quotient(dividend).wrapping_mul(self.value))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_constant_divisor_agrees_with_division() {
        let mut random = fastrand::Rng::with_seed(7);
        let mut values =
            vec![0, 1, -1, 2, 3, 100, 123, i64::MAX, i64::MAX - 1, i64::MIN, i64::MIN + 1, 1 << 32, 1 << 62];
        values.extend((0..400).map(|_| random.i64(..) >> random.u32(0..64)));
        assert!(Divisor::new(0).is_none());
        for &value in values.iter().filter(|value| **value != 0) {
            let divisor = Divisor::new(value).unwrap();
            for &dividend in &values {
                let expected = (dividend.wrapping_div(value), dividend.wrapping_rem(value));
                assert_eq!((divisor.quotient(dividend), divisor.remainder(dividend)), expected, "{dividend} / {value}");
            }
        }
    }
}
