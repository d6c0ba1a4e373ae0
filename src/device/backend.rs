//! The kinds of medium, and the ways to open one.

/// The kinds of medium.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Backend {
    File,
    Pmem,
    Zbd,
    Sim,
}

impl Backend {
    pub fn name(self) -> &'static str {
        match self {
            Backend::File => "file",
            Backend::Pmem => "pmem",
            Backend::Zbd => "zbd",
            Backend::Sim => "sim",
        }
    }
}

/// What a medium is opened for. An image has many readers or one writer, and a block device has
/// one user of either kind.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Read,
    Write,
}
