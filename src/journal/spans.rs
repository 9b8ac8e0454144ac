//! Which `seq` numbers are on disk. There is a gap after each restart and each loss.

use std::collections::VecDeque;
use std::ops::Range;

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Spans(VecDeque<Range<u64>>);

impl Spans {
    /// Spans are added in rising order.
    pub fn add(&mut self, span: Range<u64>) {
        match self.0.back_mut() {
            Some(last) if last.end >= span.start => last.end = last.end.max(span.end),
            _ if span.is_empty() => {}
            _ => self.0.push_back(span),
        }
    }

    pub fn remove_below(&mut self, seq: u64) {
        self.0.retain_mut(|span| {
            span.start = span.start.max(seq);
            span.start < span.end
        });
    }

    pub fn end(&self) -> u64 {
        self.0.back().map_or(0, |span| span.end)
    }

    pub fn within(&self, range: Range<u64>) -> impl DoubleEndedIterator<Item = Range<u64>> {
        let clipped = move |span: &Range<u64>| span.start.max(range.start)..span.end.min(range.end);
        self.0.iter().map(clipped).filter(|span| !span.is_empty())
    }

    pub fn count(&self, range: Range<u64>) -> u64 {
        self.within(range).map(|span| span.end - span.start).sum()
    }
}
