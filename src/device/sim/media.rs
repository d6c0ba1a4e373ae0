//! The kinds of medium that the simulator imitates.

/// The kind of medium to imitate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Media {
    /// A zoned drive. It keeps write pointers, and a reset erases. In a power cut each zone keeps
    /// its own prefix of its unflushed commands, so more zones than the limit may be found active.
    Zoned,
    /// A file, block device or pmem. It keeps no pointers, and a reset leaves stale contents. In a
    /// power cut any subset of the unflushed 512-byte sectors survives.
    Emulated,
}
