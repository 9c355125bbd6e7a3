//! Small pieces that know nothing of DNS or the ring. They do no I/O.

pub mod error;
pub mod mac;
pub mod name_regex;
pub mod recent;
pub mod tagged;
pub mod text;
pub mod time;
pub mod values;
