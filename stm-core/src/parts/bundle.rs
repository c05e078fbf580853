//! A few messages in the order of their serials.

use std::collections::BTreeMap;
use std::mem;

use super::Message;

/// Messages of one step or group. Most bundles hold one, which takes no allocation.
#[derive(Default)]
pub struct Bundle {
    oldest: Option<Message>,
    #[expect(
        clippy::box_collection,
        reason = "an empty map is slow to drop, and most bundles have none"
    )]
    rest: Option<Box<BTreeMap<u64, Message>>>,
}

impl Bundle {
    /// How many there are.
    #[inline]
    pub fn count(&self) -> usize {
        usize::from(self.oldest.is_some()) + self.rest.as_ref().map_or(0, |rest| rest.len())
    }

    /// Whether it has the message with this serial.
    #[inline]
    pub fn contains(&self, serial: u64) -> bool {
        self.after(serial - 1).is_some_and(|message| message.serial() == serial)
    }

    /// The oldest of those with a higher serial.
    #[inline]
    pub fn after(&self, serial: u64) -> Option<&Message> {
        match self.oldest.as_ref()? {
            oldest if oldest.serial() > serial => Some(oldest),
            _ => self.rest.as_ref()?.range(serial + 1..).next().map(|(_, message)| message),
        }
    }

    /// All of them, oldest first.
    pub fn iter(&self) -> impl Iterator<Item = &Message> {
        std::iter::successors(self.oldest.as_ref(), |message| self.after(message.serial()))
    }

    /// Adds a message that it does not have.
    #[inline]
    pub fn insert(&mut self, mut message: Message) {
        let Some(oldest) = &mut self.oldest else { return self.oldest = Some(message) };
        if message.serial() < oldest.serial() {
            mem::swap(oldest, &mut message);
        }
        self.rest.get_or_insert_default().insert(message.serial(), message);
    }

    /// Takes a message out.
    #[inline]
    pub fn remove(&mut self, serial: u64) -> Option<Message> {
        if self.oldest.as_ref()?.serial() != serial {
            return self.rest.as_mut()?.remove(&serial);
        }
        let next = self.rest.as_mut().and_then(|rest| rest.pop_first());
        mem::replace(&mut self.oldest, next.map(|(_, message)| message))
    }

    /// Takes the oldest out.
    #[inline]
    pub fn pop(&mut self) -> Option<Message> {
        self.remove(self.oldest.as_ref()?.serial())
    }

    /// Takes them all out.
    #[inline]
    pub fn clear(&mut self) {
        if self.oldest.is_some() {
            *self = Self::default();
        }
    }

    /// Moves the messages of `other` here.
    #[inline]
    pub fn absorb(&mut self, other: &mut Self) {
        if self.count() < other.count() {
            mem::swap(self, other);
        }
        while let Some(message) = other.pop() {
            self.insert(message);
        }
    }
}
