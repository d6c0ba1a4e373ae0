//! Times, as people read them.

/// The date and the minute of a time in seconds since 1970.
pub fn local_time(seconds: i64) -> String {
    let mut time = std::mem::MaybeUninit::uninit();
    // SAFETY: localtime_r fills in the structure and returns a pointer to it, or returns null.
    match unsafe { libc::localtime_r(&(seconds as _), time.as_mut_ptr()).as_ref() } {
        Some(&libc::tm { tm_year, tm_mon, tm_mday, tm_hour, tm_min, .. }) => {
            let (year, month) = (i64::from(tm_year) + 1900, tm_mon + 1);
            format!("{year:04}-{month:02}-{tm_mday:02} {tm_hour:02}:{tm_min:02}")
        }
        None => format!("@{seconds}"),
    }
}
