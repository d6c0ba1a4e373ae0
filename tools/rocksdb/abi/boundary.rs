//! Turns C's arguments into Rust's, and errors and panics into codes.

use std::cell::RefCell;
use std::ffi::{CStr, CString, OsStr, c_char, c_int, c_void};
use std::mem::MaybeUninit;
use std::os::unix::ffi::OsStrExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;

use zonal::Error;

/// `enum zonal_code`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Code {
    Ok = 0,
    Failed = 1,
    NotFound = 2,
    Exists = 3,
    NoSpace = 4,
    Damaged = 5,
    Busy = 6,
    Invalid = 7,
    Unsupported = 8,
    ReadOnly = 9,
}

#[derive(Debug)]
pub struct Failure {
    pub code: Code,
    pub message: String,
}

pub type Result<T = ()> = std::result::Result<T, Failure>;

impl Failure {
    pub fn new(code: Code, message: impl Into<String>) -> Failure {
        Failure { code, message: message.into() }
    }

    /// Puts the name of what has failed before the message.
    pub fn of(self, subject: impl std::fmt::Display) -> Failure {
        Failure { message: format!("{subject}: {}", self.message), ..self }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Failure {
        let code = match error {
            Error::NotFound | Error::NotDirectory => Code::NotFound,
            Error::Exists => Code::Exists,
            Error::NoSpace => Code::NoSpace,
            Error::Damaged(_) => Code::Damaged,
            Error::Busy => Code::Busy,
            Error::Invalid(_) => Code::Invalid,
            Error::Unsupported => Code::Unsupported,
            Error::ReadOnly => Code::ReadOnly,
            _ => Code::Failed,
        };
        Failure::new(code, error.to_string())
    }
}

impl From<std::io::Error> for Failure {
    fn from(error: std::io::Error) -> Failure {
        let is_missing = error.kind() == std::io::ErrorKind::NotFound;
        Failure::new(if is_missing { Code::NotFound } else { Code::Failed }, error.to_string())
    }
}

thread_local! {
    static LAST_ERROR: RefCell<CString> = RefCell::default();
}

pub fn c_string(text: &str) -> CString {
    CString::new(text.replace('\0', "\\0")).expect("it has no zero byte")
}

/// Runs the body of an exported function.
pub fn guarded(body: impl FnOnce() -> Result) -> c_int {
    let failure = match catch_unwind(AssertUnwindSafe(body)) {
        Ok(Ok(())) => return Code::Ok as c_int,
        Ok(Err(failure)) => failure,
        Err(panic) => {
            let text = panic.downcast_ref::<String>().map(String::as_str);
            let text = text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("no message");
            Failure::new(Code::Failed, format!("a fault in Zonal: {text}"))
        }
    };
    // A thread that is exiting may have no place for the message any more.
    let _ = LAST_ERROR.try_with(|last| last.replace(c_string(&failure.message)));
    failure.code as c_int
}

#[unsafe(no_mangle)]
pub extern "C" fn zonal_last_error() -> *const c_char {
    let last = LAST_ERROR.try_with(|last| last.borrow().as_ptr());
    last.unwrap_or(c"the thread is exiting, so the reason was not kept".as_ptr())
}

/// A handle, which C passes as a pointer.
pub fn given<T>(argument: Option<T>) -> Result<T> {
    argument.ok_or_else(|| Failure::new(Code::Invalid, "an argument is NULL"))
}

/// Where a result goes.
pub type Out<'a, T> = Option<&'a mut MaybeUninit<T>>;

/// A `const char *` from the caller.
#[repr(transparent)]
pub struct Text(*const c_char);

impl Text {
    pub fn path(&self) -> Result<&Path> {
        let start = given((!self.0.is_null()).then_some(self.0))?;
        // SAFETY: only C makes a `Text`, and it passes a string that outlasts the call.
        Ok(Path::new(OsStr::from_bytes(unsafe { CStr::from_ptr(start) }.to_bytes())))
    }
}

/// # Safety
///
/// `data` is null, or leads to `length` bytes.
pub unsafe fn bytes<'a>(data: *const c_void, length: usize) -> Result<&'a [u8]> {
    if length == 0 {
        return Ok(&[]);
    }
    // SAFETY: the caller has that many bytes there.
    given(unsafe { std::ptr::slice_from_raw_parts(data.cast(), length).as_ref() })
}

/// # Safety
///
/// `first` is null, or leads to `count` items that nothing else uses meanwhile.
pub unsafe fn items_mut<'a, T>(first: *mut T, count: usize) -> Result<&'a mut [T]> {
    if count == 0 {
        return Ok(&mut []);
    }
    // SAFETY: the caller has that many items there, and does not use them during the call.
    given(unsafe { std::ptr::slice_from_raw_parts_mut(first, count).as_mut() })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_panic_becomes_a_code_and_a_message() {
        assert_eq!(guarded(|| panic!("number {}", 7)), Code::Failed as c_int);
        // SAFETY: the message lasts until this thread's next failure.
        assert_eq!(unsafe { CStr::from_ptr(zonal_last_error()) }, c"a fault in Zonal: number 7");
    }
}
