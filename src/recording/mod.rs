//! Recordings of what programs do to files, which `zonal-lab predict` replays. They have names,
//! offsets and lengths, and never contents. `docs/recordings.md` specifies the format.

mod event;
mod writer;

pub use self::event::{Entry, Event, FileId, Record, Span};
pub use self::writer::{MAGIC, VERSION, Writer};
