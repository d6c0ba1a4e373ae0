//! Hard disks: measuring one's write buffer, and MIOS on a model of one beside an SSD.

pub mod devices;
pub mod load;
pub mod plot;
pub mod profiler;
pub mod sim;
