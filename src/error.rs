//! The one error type of the volume.

use std::io;

use crate::device::{DeviceError, OpenError};

/// The result of a call on a volume.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What an error calls a setting: its flag where there is a command line, and otherwise its field.
pub(crate) fn setting(field: &str) -> String {
    if cfg!(feature = "cli") {
        format!("--{}", field.replace('_', "-"))
    } else {
        format!("`{field}`")
    }
}

/// What an error advises: words with flags where there is a command line, and otherwise without.
pub(crate) fn advice(with_flags: &'static str, without_flags: &'static str) -> &'static str {
    if cfg!(feature = "cli") { with_flags } else { without_flags }
}

/// The advice for damage that only a repair which gives up data can mend.
pub(crate) fn run_repair() -> &'static str {
    advice("run fsck-zonal -y", "repair it with fsck-zonal")
}

/// Why a call on a volume failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// There is no such name or inode.
    #[error("no such file or directory")]
    NotFound,
    /// The name or extended attribute exists already.
    #[error("already exists")]
    Exists,
    /// The call needs a directory.
    #[error("not a directory")]
    NotDirectory,
    /// The call cannot take a directory.
    #[error("is a directory")]
    IsDirectory,
    /// The directory still has entries.
    #[error("directory not empty")]
    NotEmpty,
    /// A name or a link's target is too long.
    #[error("name too long")]
    NameTooLong,
    /// The inode has as many links as it can have.
    #[error("too many links")]
    TooManyLinks,
    /// The call makes no sense for this kind of inode, whoever makes it.
    #[error("operation not permitted")]
    NotPermitted,
    /// Zonal does not do that.
    #[error("operation not supported")]
    Unsupported,
    /// There is no such extended attribute.
    #[error("no such attribute")]
    NoAttribute,
    /// An extended attribute's name or value is too long.
    #[error("attribute too large")]
    AttributeTooLarge,
    /// The offset lies beyond the largest file.
    #[error("file too large")]
    FileTooLarge,
    /// The volume is full.
    #[error("no space left on the volume")]
    NoSpace,
    /// An argument or option is wrong, as the text says.
    #[error("{0}")]
    Invalid(String),
    /// The volume was opened read-only, has been closed, or has stopped taking writes.
    #[error("the volume is read-only")]
    ReadOnly,
    /// Another process has the device open.
    #[error("the device is in use; unmount it, or wait for the program that has it open")]
    Busy,
    /// The device cannot be used as asked, as the text says. Nothing on it was changed.
    #[error("{0}")]
    Refused(String),
    /// Data or metadata failed its checks.
    #[error("{0}")]
    Damaged(String),
    /// The device failed.
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl Error {
    pub(crate) fn invalid(what: impl Into<String>) -> Error {
        Error::Invalid(what.into())
    }

    pub(crate) fn damaged(what: impl Into<String>) -> Error {
        Error::Damaged(what.into())
    }

    /// What a program gets for this error on a mount.
    pub(crate) fn errno(&self) -> i32 {
        match self {
            Error::NotFound => libc::ENOENT,
            Error::Exists => libc::EEXIST,
            Error::NotDirectory => libc::ENOTDIR,
            Error::IsDirectory => libc::EISDIR,
            Error::NotEmpty => libc::ENOTEMPTY,
            Error::NameTooLong => libc::ENAMETOOLONG,
            Error::TooManyLinks => libc::EMLINK,
            Error::NotPermitted => libc::EPERM,
            Error::NoAttribute => libc::ENODATA,
            Error::AttributeTooLarge => libc::ERANGE,
            Error::FileTooLarge => libc::EFBIG,
            Error::NoSpace => libc::ENOSPC,
            Error::Invalid(_) => libc::EINVAL,
            Error::Unsupported => libc::EOPNOTSUPP,
            Error::ReadOnly => libc::EROFS,
            Error::Busy => libc::EBUSY,
            Error::Refused(_) | Error::Damaged(_) | Error::Io(_) => libc::EIO,
        }
    }
}

/// Keeps the message, and has the kind that a program would see on a mount.
impl From<Error> for io::Error {
    fn from(error: Error) -> io::Error {
        io::Error::new(io::Error::from_raw_os_error(error.errno()).kind(), error)
    }
}

#[doc(hidden)]
impl From<DeviceError> for Error {
    fn from(error: DeviceError) -> Error {
        match error {
            DeviceError::Io(error) => Error::Io(error),
            rejected => Error::Io(io::Error::other(rejected)),
        }
    }
}

#[doc(hidden)]
impl From<OpenError> for Error {
    fn from(error: OpenError) -> Error {
        match error {
            OpenError::Busy => Error::Busy,
            other => Error::Refused(other.to_string()),
        }
    }
}

/// Returns [`Error::Damaged`] with the message unless the condition holds.
macro_rules! ensure_sound {
    ($condition:expr, $($message:tt)+) => {
        if !$condition {
            return Err($crate::error::Error::Damaged(format!($($message)+)));
        }
    };
}
pub(crate) use ensure_sound;
