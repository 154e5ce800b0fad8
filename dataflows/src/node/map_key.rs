//! The keys of a [`LargeMap`](super::LargeMap), as bytes that sort as the keys do. The encoding is frozen.
//!
//! Numbers are big-endian, with the sign bit flipped. In a string each 0 is followed by 255, and two zeros end it.

use ticklane_core::Timestamp;

/// A key of a [`LargeMap`](super::LargeMap): an integer, a `String`, a `Vec<u8>`, a [`Timestamp`], or a tuple of two or three.
pub trait MapKey: Sized + 'static + sealed::Sealed {
    #[doc(hidden)]
    fn write(&self, into: &mut Vec<u8>);
    /// Takes a key off the front of `bytes`.
    #[doc(hidden)]
    fn read(bytes: &mut &[u8]) -> Option<Self>;
}

mod sealed {
    pub trait Sealed: serde::Serialize {}
    impl Sealed for super::Timestamp {}
    impl Sealed for Vec<u8> {}
    impl Sealed for String {}
    impl<A: Sealed, B: Sealed> Sealed for (A, B) {}
    impl<A: Sealed, B: Sealed, C: Sealed> Sealed for (A, B, C) {}
}

macro_rules! integer_keys {
    ($($integer:ty),+) => {$(
        impl sealed::Sealed for $integer {}

        impl MapKey for $integer {
            fn write(&self, into: &mut Vec<u8>) {
                into.extend((self ^ Self::MIN).to_be_bytes());
            }

            fn read(bytes: &mut &[u8]) -> Option<Self> {
                Some(Self::from_be_bytes(bytes.split_off(..size_of::<Self>())?.try_into().ok()?) ^ Self::MIN)
            }
        }
    )+};
}

integer_keys!(u8, u16, u32, u64, u128, i8, i16, i32, i64, i128);

impl MapKey for Timestamp {
    fn write(&self, into: &mut Vec<u8>) {
        u64::from(*self).write(into);
    }

    fn read(bytes: &mut &[u8]) -> Option<Self> {
        u64::read(bytes).map(Self::from)
    }
}

fn write_string(string: &[u8], into: &mut Vec<u8>) {
    for &byte in string {
        into.push(byte);
        if byte == 0 {
            into.push(u8::MAX);
        }
    }
    into.extend([0, 0]);
}

impl MapKey for Vec<u8> {
    fn write(&self, into: &mut Vec<u8>) {
        write_string(self, into);
    }

    fn read(bytes: &mut &[u8]) -> Option<Self> {
        let mut string = Vec::new();
        loop {
            let byte = *bytes.split_off_first()?;
            if byte == 0 && *bytes.split_off_first()? == 0 {
                return Some(string);
            }
            string.push(byte);
        }
    }
}

impl MapKey for String {
    fn write(&self, into: &mut Vec<u8>) {
        write_string(self.as_bytes(), into);
    }

    fn read(bytes: &mut &[u8]) -> Option<Self> {
        Self::from_utf8(MapKey::read(bytes)?).ok()
    }
}

macro_rules! tuple_key {
    ($($part:ident $index:tt),+) => {
        impl<$($part: MapKey),+> MapKey for ($($part,)+) {
            fn write(&self, into: &mut Vec<u8>) {
                $(self.$index.write(into);)+
            }

            fn read(bytes: &mut &[u8]) -> Option<Self> {
                Some(($($part::read(bytes)?,)+))
            }
        }
    };
}

tuple_key!(A 0, B 1);
tuple_key!(A 0, B 1, C 2);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_sort_as_their_bytes_do_and_come_back() {
        let texts = ["", "\0", "\0\0", "a", "a\0", "ab", "é"].map(str::to_owned);
        let keys: Vec<_> =
            texts.iter().flat_map(|text| [i16::MIN, -1, 0, 256].map(|number| (text.clone(), number))).collect();
        let encode = |key: &(String, i16)| {
            let mut bytes = Vec::new();
            key.write(&mut bytes);
            bytes
        };
        assert!(keys.iter().map(encode).is_sorted_by(|a, b| a < b));
        assert!(keys.iter().all(|key| MapKey::read(&mut &encode(key)[..]).as_ref() == Some(key)));
        assert_eq!(encode(&("a\0".to_owned(), -2)), [b'a', 0, 255, 0, 0, 0x7f, 0xfe]);
    }
}
