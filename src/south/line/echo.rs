//! Adapters that hear their own requests.

use std::ops::Range;

/// One echo that got garbled must not make the next one pass for a reply.
const REPLIES_TO_FORGET: u32 = 8;

/// What the line has learned about its adapter.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Echo {
    #[default]
    Unknown,
    Absent,
    Present {
        replies_without: u32,
    },
}

impl Echo {
    pub fn is_present(self) -> bool {
        matches!(self, Self::Present { .. })
    }

    pub fn seen(&mut self) {
        *self = Self::Present { replies_without: 0 };
    }

    pub fn reply_came_without(&mut self) {
        *self = match *self {
            Self::Present { replies_without } if replies_without + 1 < REPLIES_TO_FORGET => {
                Self::Present {
                    replies_without: replies_without + 1,
                }
            }
            _ => Self::Absent,
        };
    }
}

pub fn find(request: &[u8], received: &[u8]) -> Option<Range<usize>> {
    let mut windows = received.windows(request.len().max(1));
    let start = windows.position(|window| window == request)?;
    Some(start..start + request.len())
}
