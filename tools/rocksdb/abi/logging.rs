//! Where the volumes' messages go. They never go to a volume, which may be what has failed.

use std::ffi::{c_char, c_int, c_void};
use std::fs::File;
use std::io::Write;
use std::path::Path;

use log::{Level, LevelFilter, Log, Metadata, Record};
use parking_lot::Mutex;

use crate::boundary::{Failure, Result, c_string};

type Callback = extern "C" fn(context: *mut c_void, level: c_int, message: *const c_char);

enum Destination {
    StandardError,
    File(File),
    /// With the address of its context.
    Callback(Callback, usize),
}

struct Logger(Mutex<Destination>);

static LOGGER: Logger = Logger(Mutex::new(Destination::StandardError));

impl Log for Logger {
    fn enabled(&self, _: &Metadata<'_>) -> bool {
        true
    }

    fn log(&self, record: &Record<'_>) {
        let (level, message) = (record.level(), record.args().to_string());
        let line = format!("zonal: {}: {message}\n", level.as_str().to_lowercase());
        // A message that cannot be written has nowhere else to go.
        match &mut *self.0.lock() {
            Destination::StandardError if level > Level::Warn => {}
            Destination::StandardError => drop(std::io::stderr().write_all(line.as_bytes())),
            Destination::File(file) => {
                let now = humantime::format_rfc3339_seconds(std::time::SystemTime::now());
                drop(file.write_all(format!("{now} {line}").as_bytes()));
            }
            Destination::Callback(callback, context) => {
                callback(*context as *mut c_void, level as c_int, c_string(&message).as_ptr());
            }
        }
    }

    fn flush(&self) {}
}

/// Begins logging, to the end of `file` if one is given.
pub fn start(file: Option<&Path>) -> Result {
    if log::set_logger(&LOGGER).is_ok() {
        log::set_max_level(LevelFilter::Info);
    }
    if let Some(path) = file {
        let file = File::options().append(true).create(true).open(path);
        let file = file.map_err(|error| Failure::from(error).of(format!("the log {path:?}")))?;
        *LOGGER.0.lock() = Destination::File(file);
    }
    Ok(())
}

#[unsafe(no_mangle)]
pub extern "C" fn zonal_set_log_callback(callback: Option<Callback>, context: *mut c_void) {
    *LOGGER.0.lock() = match callback {
        Some(callback) => Destination::Callback(callback, context as usize),
        None => Destination::StandardError,
    };
}
