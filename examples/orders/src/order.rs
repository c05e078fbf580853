//! An order, and the ways in which it can fail.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use stm_atm::Exception;
use stm_sql::sqlx;

pub const ITEMS: usize = 16;
pub const CUSTOMERS: usize = 1_000;
pub const LONGEST_TIMEOUT_MS: u64 = 30_000;
const LARGEST_QUANTITY: usize = 1_000;
const LONGEST_REFERENCE: usize = 100;

#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Order {
    /// Chosen by the client, and unique, so that an order whose answer was lost can be sent again.
    pub reference: String,
    pub customer: usize,
    pub item: usize,
    pub quantity: usize,
    pub card: String,
    pub address: String,
    pub timeout_ms: u64,
}

impl Order {
    /// In cents.
    pub fn price(&self) -> usize {
        100 * (self.item + 1) * self.quantity
    }

    pub fn timeout(&self) -> Duration {
        Duration::from_millis(self.timeout_ms)
    }

    pub fn check(&self) -> Result<(), Failure> {
        let cause = if !(1..=LONGEST_REFERENCE).contains(&self.reference.len()) {
            format!("the reference must have from 1 to {LONGEST_REFERENCE} bytes")
        } else if self.reference.contains('\0') || self.address.contains('\0') {
            "a text has a NUL character, which PostgreSQL cannot keep".to_owned()
        } else if self.address.is_empty() {
            "the address is empty".to_owned()
        } else if self.customer >= CUSTOMERS {
            format!("there is no customer {}", self.customer)
        } else if self.item >= ITEMS {
            format!("there is no item {}", self.item)
        } else if !(1..=LARGEST_QUANTITY).contains(&self.quantity) {
            format!("the quantity must be from 1 to {LARGEST_QUANTITY}")
        } else if !(1..=LONGEST_TIMEOUT_MS).contains(&self.timeout_ms) {
            format!("timeout_ms must be from 1 to {LONGEST_TIMEOUT_MS}")
        } else {
            return Ok(());
        };
        Err(Failure::Invalid(cause))
    }
}

/// Why a request placed no order. Unless it is in doubt, it has left nothing in memory or in the database.
#[derive(Clone, Debug)]
pub enum Failure {
    Invalid(String),
    SoldOut,
    Declined,
    NoCredit,
    NoCourier,
    TimedOut,
    /// The order was placed earlier, and got this tracking number.
    Resent(u64),
    Unavailable(String),
    InDoubt,
    Internal(String),
}

impl Failure {
    pub fn internal(cause: impl fmt::Display) -> Self {
        Self::Internal(cause.to_string())
    }
}

impl From<&sqlx::Error> for Failure {
    fn from(error: &sqlx::Error) -> Self {
        match error {
            sqlx::Error::Io(_) => Self::Unavailable(error.to_string()),
            _ => Self::internal(error),
        }
    }
}

impl From<Exception> for Failure {
    fn from(exception: Exception) -> Self {
        match exception {
            Exception::TimedOut => Self::TimedOut,
            Exception::InDoubt => Self::InDoubt,
            other if other.is::<stm_sql::Error>() => Self::Unavailable(other.to_string()),
            other => match other.downcast_ref::<sqlx::Error>() {
                Some(error) => error.into(),
                None => other.downcast().unwrap_or_else(Self::internal),
            },
        }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Invalid(cause) | Self::Unavailable(cause) | Self::Internal(cause) => cause,
            Self::SoldOut => "the item is sold out",
            Self::Declined => "the card was declined",
            Self::NoCredit => "the customer has too little credit",
            Self::NoCourier => "the courier is fully booked",
            Self::TimedOut => "the order timed out",
            Self::Resent(_) => "the order has been placed",
            Self::InDoubt => "it is not known whether the order was placed",
        })
    }
}

impl std::error::Error for Failure {}
