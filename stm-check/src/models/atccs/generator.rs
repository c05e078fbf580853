//! Random expressions and states, for property tests.

use fastrand::Rng;

use super::{Expr, Messages};

/// Makes expressions and states over [`Generator::NAMES`]. One seed always gives the same ones.
#[derive(Clone, Debug)]
pub struct Generator {
    rng: Rng,
}

impl Generator {
    /// Few enough that branches often compete for the same messages.
    pub const NAMES: &'static [&'static str] = &["a", "b", "c"];

    /// A generator whose output depends only on `seed`.
    pub fn new(seed: u64) -> Generator {
        Generator { rng: Rng::with_seed(seed) }
    }

    /// An expression with `size` operators (`rd`, `wt` and `orElse`).
    pub fn expr(&mut self, size: u32) -> Expr {
        let Some(rest) = size.checked_sub(1) else {
            return if self.rng.u8(..5) == 0 { Expr::Retry } else { Expr::End };
        };
        match self.rng.u8(..10) {
            0..5 => Expr::read(self.name(), self.expr(rest)),
            5..7 => Expr::write(self.name(), self.expr(rest)),
            _ => {
                let first = self.rng.u32(..=rest);
                self.expr(first).or_else(self.expr(rest - first))
            }
        }
    }

    /// A state with at most `most` messages of each name.
    pub fn state(&mut self, most: u8) -> Messages {
        let copies = |name| std::iter::repeat_n(name, self.rng.u8(..=most).into());
        Self::NAMES.iter().flat_map(copies).collect()
    }

    fn name(&mut self) -> &'static str {
        Self::NAMES[usize::from(self.rng.u8(..Self::NAMES.len() as u8))]
    }
}
