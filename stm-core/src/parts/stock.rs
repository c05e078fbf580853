//! The committed messages of a pool.
//!
//! Each version shares nearly all with the last. Most messages come in at one end and leave at the other, so
//! they are kept in runs, and only a run that is filled or emptied changes the tree between the ends.

use std::sync::Arc;

use rpds::RedBlackTreeMapSync;

use super::Message;

/// A run that is filled is copied once, and costs a change of the tree.
const LONGEST_RUN: usize = 24;

/// Messages by serial. A clone is cheap, and shares all but what is then changed.
#[derive(Clone, Default)]
pub struct Stock {
    /// Present unless the stock is empty.
    first: Option<Run>,
    /// The runs between, by the highest serial that each may hold. Absent if `last` is.
    middle: Option<RedBlackTreeMapSync<u64, Run>>,
    last: Option<Run>,
    len: usize,
}

/// Some messages in order, of which at least one is left.
#[derive(Clone)]
struct Run {
    messages: Row,
    len: u32,
    /// A bit for each that has not been removed.
    left: u32,
}

#[derive(Clone)]
enum Row {
    Packed(Arc<[Message]>),
    /// A row and one more, so that a put need not copy those before it.
    Extended(Arc<(Row, Message)>),
}

impl Run {
    fn of(messages: Arc<[Message]>) -> Self {
        let len = messages.len() as u32;
        Self { left: (1 << len) - 1, len, messages: Row::Packed(messages) }
    }

    #[inline]
    fn get(&self, at: usize) -> &Message {
        let (mut row, mut len) = (&self.messages, self.len as usize);
        loop {
            match row {
                Row::Packed(messages) => return &messages[at],
                Row::Extended(link) if at + 1 == len => return &link.1,
                Row::Extended(link) => (row, len) = (&link.0, len - 1),
            }
        }
    }

    /// The highest serial that it has held. Those of later runs are higher.
    #[inline]
    fn end(&self) -> u64 {
        self.get(self.len as usize - 1).serial()
    }

    #[inline]
    fn positions(&self) -> impl Iterator<Item = usize> + use<> {
        let rest = |left: &u32| Some(left & (left - 1)).filter(|&rest| rest != 0);
        std::iter::successors(Some(self.left), rest).map(|left| left.trailing_zeros() as usize)
    }

    #[inline]
    fn iter(&self) -> impl Iterator<Item = &Message> {
        self.positions().map(|at| self.get(at))
    }

    /// The run with one more message at its end. It must have room.
    fn with(&self, message: Message) -> Self {
        let (len, left) = (self.len + 1, self.left | 1 << self.len);
        let messages = if len as usize == LONGEST_RUN {
            Row::Packed(
                (0..LONGEST_RUN - 1).map(|at| self.get(at).clone()).chain([message]).collect(),
            )
        } else {
            Row::Extended(Arc::new((self.messages.clone(), message)))
        };
        Self { messages, len, left }
    }

    fn is_full(&self) -> bool {
        self.len as usize == LONGEST_RUN
    }

    /// False if it has no such message.
    #[inline]
    fn remove(&mut self, serial: u64) -> bool {
        let found = self.positions().find(|&at| self.get(at).serial() == serial);
        found.inspect(|at| self.left &= !(1 << at)).is_some()
    }
}

impl Stock {
    pub(super) fn len(&self) -> usize {
        self.len
    }

    /// The message with this serial.
    pub fn get(&self, serial: u64) -> Option<&Message> {
        self.after(serial - 1).next().filter(|message| message.serial() == serial)
    }

    /// Those with a higher serial, oldest first.
    #[inline]
    pub fn after(&self, serial: u64) -> impl Iterator<Item = &Message> {
        let middle = self.middle.iter().flat_map(move |middle| middle.range(serial + 1..));
        let runs = self.first.iter().chain(middle.map(|(_, run)| run)).chain(&self.last);
        let later = runs.filter(move |run| run.end() > serial).flat_map(Run::iter);
        later.filter(move |message| message.serial() > serial)
    }

    /// Adds a message that it does not have.
    pub fn insert(&mut self, message: Message) {
        message.note_stocked();
        self.len += 1;
        let serial = message.serial();
        match self.last.as_mut().or(self.first.as_mut()) {
            Some(run) if serial <= run.end() => self.insert_among(message),
            Some(run) if !run.is_full() => *run = run.with(message),
            _ => self.put_back(Run::of(Arc::new([message]))),
        }
    }

    /// For a message whose put has committed after that of a later one.
    fn insert_among(&mut self, message: Message) {
        let run = self.take_out(message.serial()).expect("a run ends after the message");
        let mut all = Vec::from_iter(run.iter().cloned());
        all.insert(all.partition_point(|other| other.serial() < message.serial()), message);
        let length = if all.len() > LONGEST_RUN { all.len().div_ceil(2) } else { all.len() };
        all.chunks(length).for_each(|messages| self.put_back(Run::of(messages.into())));
    }

    /// Removes a message, if it has that.
    #[inline]
    pub fn remove(&mut self, serial: u64) {
        let mut ends = self.first.iter_mut().chain(&mut self.last);
        if ends.any(|run| run.left.count_ones() > 1 && run.remove(serial)) {
            self.len -= 1;
        } else if let Some(mut run) = self.take_out(serial) {
            self.len -= usize::from(run.remove(serial));
            if run.left != 0 {
                self.put_back(run);
            }
        }
    }

    /// Takes out the first run that does not end before `serial`. The ends are filled from the middle.
    fn take_out(&mut self, serial: u64) -> Option<Run> {
        if serial <= self.first.as_ref()?.end() {
            let next = self.take_from_middle(|middle| middle.first().map(|(&end, _)| end));
            return std::mem::replace(&mut self.first, next.or_else(|| self.last.take()));
        }
        let run = self.take_from_middle(|middle| Some(*middle.range(serial..).next()?.0));
        run.or_else(|| {
            let run = self.last.take_if(|last| serial <= last.end())?;
            self.last = self.take_from_middle(|middle| middle.last().map(|(&end, _)| end));
            Some(run)
        })
    }

    fn take_from_middle(
        &mut self,
        choose: impl FnOnce(&RedBlackTreeMapSync<u64, Run>) -> Option<u64>,
    ) -> Option<Run> {
        let middle = self.middle.as_mut()?;
        let end = choose(middle)?;
        let run = middle.get(&end).cloned();
        middle.remove_mut(&end);
        self.middle.take_if(|middle| middle.is_empty());
        run
    }

    /// Adds a run that overlaps no other.
    fn put_back(&mut self, mut run: Run) {
        let Some(first) = &mut self.first else { return self.first = Some(run) };
        if run.end() < first.end() {
            std::mem::swap(first, &mut run);
        }
        let Some(last) = &mut self.last else { return self.last = Some(run) };
        if run.end() > last.end() {
            std::mem::swap(last, &mut run);
        }
        self.middle.get_or_insert_default().insert_mut(run.end(), run);
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn a_stock_is_a_set_of_serials_and_its_clones_stay_as_they_were() {
        let serials = |stock: &Stock, from| Vec::from_iter(stock.after(from).map(Message::serial));
        for seed in 0..60 {
            let mut dice = fastrand::Rng::with_seed(seed);
            let (mut stock, mut model, mut newest) = (Stock::default(), BTreeSet::new(), 0);
            let (share_of_puts, disorder) = (dice.u8(40..70), dice.u8(..60));
            for _ in 0..600 {
                let (before, shown) = (stock.clone(), serials(&stock, 0));
                let is_put = dice.u8(..100) < share_of_puts;
                newest += dice.u64(1..3);
                let usual = if is_put { newest } else { model.first().copied().unwrap_or(1) };
                let serial = if dice.u8(..100) < disorder { dice.u64(1..=newest) } else { usual };
                if !is_put {
                    model.remove(&serial);
                    stock.remove(serial);
                } else if model.insert(serial) {
                    stock.insert(Message::new(serial, ()));
                }
                let from = dice.u64(1..=newest);
                assert_eq!(serials(&stock, from - 1), Vec::from_iter(model.range(from..).copied()));
                assert_eq!(stock.get(from).is_some(), model.contains(&from));
                assert_eq!((stock.len(), serials(&before, 0)), (model.len(), shown));
            }
        }
    }
}
