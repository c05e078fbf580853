//! Software transactional memory whose transactions can interact before they commit.

#![forbid(unsafe_code)]
