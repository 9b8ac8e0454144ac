//! Files that people write: decoding them, reading their values, and showing their mistakes.
//!
//! A reader notes each mistake on its [`Source`] and goes on, so that one run shows them all.

mod decode;
mod item;
mod report;
mod scalar;
mod secrets;
mod section;
pub mod sheet;
mod suggest;
mod tree;

pub use decode::read;
pub use item::Item;
pub use report::Source;
pub use scalar::{duration, duration_text, is_name};
pub use section::Section;
pub use suggest::{did_you_mean, fold};
pub use tree::Node;

/// A range of bytes in a source's text.
type Span = std::ops::Range<usize>;

#[cfg(test)]
mod tests;
