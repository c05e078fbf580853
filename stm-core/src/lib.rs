//! Transactional variables and isolated transactions: the core of stm-atm.
