//! A value as one word: a primitive's own bits, or the address of a box.

use std::any::TypeId;
use std::ptr;

use super::blocks;

/// Frees the boxed value behind a word. Primitives have none.
pub(super) type Dropper = unsafe fn(u64);

/// Whether `T` is stored in the word itself. Size alone cannot decide this: a type with padding has
/// bytes that may not be read as an integer.
#[inline(always)]
pub(super) fn is_inline<T: 'static>() -> bool {
    macro_rules! one_of {
        ($($primitive:ty),*) => { $(TypeId::of::<T>() == TypeId::of::<$primitive>())||* };
    }
    one_of!(u64, i64, usize, isize, u32, i32, u16, i16, u8, i8, bool, char, f64, f32, ())
}

/// A value of no size with a byte after it, since readers tell boxes apart by their addresses.
#[repr(C)]
struct Padded<T>(T, u8);

pub(super) fn dropper<T: 'static>() -> Option<Dropper> {
    unsafe fn drop_boxed<T>(bits: u64) {
        // SAFETY: the caller owns `bits`, which `encode::<T>` made from a box.
        unsafe {
            match size_of::<T>() {
                0 => blocks::free(address::<Padded<T>>(bits)),
                _ => blocks::free(address::<T>(bits)),
            }
        }
    }
    (!is_inline::<T>()).then_some(drop_boxed::<T>)
}

#[inline(always)]
pub(super) fn encode<T: 'static>(value: T) -> u64 {
    if is_inline::<T>() {
        let mut bits = 0_u64;
        // SAFETY: a primitive is no larger or more aligned than a `u64`, and has no padding.
        unsafe { ptr::from_mut(&mut bits).cast::<T>().write(value) };
        bits
    } else if size_of::<T>() == 0 {
        blocks::boxed(Padded(value, 0)).expose_provenance() as u64
    } else {
        blocks::boxed(value).expose_provenance() as u64
    }
}

/// # Safety
/// `bits` came from `encode::<T>`, and a boxed value stays alive for as long as `bits` is borrowed.
#[inline(always)]
pub(super) unsafe fn decode<T: 'static>(bits: &u64) -> &T {
    let value = if is_inline::<T>() { ptr::from_ref(bits).cast() } else { address::<T>(*bits) };
    // SAFETY: by the caller's promise, `value` points to a live `T` in either form.
    unsafe { &*value }
}

#[inline(always)]
pub(super) fn address<T>(bits: u64) -> *mut T {
    ptr::with_exposed_provenance_mut(bits as usize)
}

/// An owned allocation of a forgotten type, which is `Send`.
pub(crate) struct Garbage {
    bits: u64,
    dropper: Dropper,
}

impl Garbage {
    /// `None` if there is nothing to free: a primitive, or the empty word of a dead variable.
    ///
    /// # Safety
    /// The caller gives up sole ownership of `bits`, and `dropper` is the one for its type.
    #[inline]
    pub(super) unsafe fn new(bits: u64, dropper: Option<Dropper>) -> Option<Self> {
        dropper.filter(|_| bits != 0).map(|dropper| Self { bits, dropper })
    }

    pub(super) fn address(&self) -> u64 {
        self.bits
    }

    #[inline]
    pub(crate) fn of<T: Send + 'static>(value: T) -> Option<Self> {
        // SAFETY: the word is new, and the dropper is for the same type.
        unsafe { Self::new(encode(value), dropper::<T>()) }
    }
}

impl Drop for Garbage {
    fn drop(&mut self) {
        // SAFETY: promised to `new`.
        unsafe { (self.dropper)(self.bits) }
    }
}
