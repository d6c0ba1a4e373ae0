//! Recordings of what programs do to files, which `zonal-lab predict` replays. They have names,
//! offsets and lengths, and never contents. `docs/predict.md` specifies the format.

mod event;
mod tracer;
mod writer;

pub use self::event::{Entry, Event, FileId, Record, Span};
pub(crate) use self::tracer::{Output, Tracer};
pub use self::writer::{MAGIC, VERSION, Writer};
