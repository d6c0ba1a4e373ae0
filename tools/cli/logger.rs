//! The daemon's log: standard error until it detaches, and the system log from then on. With
//! `log=FILE`, that file gets every line, in place of the system log.

use std::ffi::CString;
use std::fs::File;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::SystemTime;

use anyhow::{Context, Result};
use log::{Level, LevelFilter, Log, Metadata, Record};
use zonal::cli::output::printable;

struct Logger {
    detached: AtomicBool,
    file: OnceLock<File>,
}

static LOGGER: Logger = Logger { detached: AtomicBool::new(false), file: OnceLock::new() };

/// Logs at the level that `ZONAL_LOG` names, or at `info`.
pub fn start() {
    let level = std::env::var("ZONAL_LOG").ok().and_then(|level| level.parse().ok());
    log::set_max_level(level.unwrap_or(LevelFilter::Info));
    log::set_logger(&LOGGER).expect("the logger is set once");
}

/// The file is opened once, before the mount is made, so the daemon never logs to its own mount.
pub fn append_to(path: &Path) -> Result<()> {
    let file = File::options().append(true).create(true).mode(0o600).open(path);
    let file = file.with_context(|| format!("cannot open the log {}", path.display()))?;
    LOGGER.file.get_or_init(|| file);
    Ok(())
}

pub fn detach() {
    // SAFETY: the name is a static C string, and so outlives the log.
    unsafe { libc::openlog(c"zonal".as_ptr(), libc::LOG_PID, libc::LOG_DAEMON) };
    LOGGER.detached.store(true, Ordering::Relaxed);
}

impl Log for Logger {
    /// fuser warns of each request that is left to the kernel, which is no news to an operator.
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.target().starts_with("zonal")
            || metadata.level() == Level::Error
            || log::max_level() >= LevelFilter::Debug
    }

    fn log(&self, record: &Record<'_>) {
        if !self.enabled(record.metadata()) {
            return;
        }
        let line = printable(&record.args().to_string());
        // A log that cannot be written must not stop the file system.
        if let Some(mut file) = self.file.get() {
            let time = humantime::format_rfc3339_seconds(SystemTime::now());
            let (pid, level) = (std::process::id(), record.level());
            let _ = file.write_all(format!("{time} zonal[{pid}] {level}: {line}\n").as_bytes());
        }
        let detached = self.detached.load(Ordering::Relaxed);
        if !detached {
            let _ = writeln!(std::io::stderr(), "zonal: {line}");
        }
        if !detached || self.file.get().is_some() {
            return;
        }
        let priority = match record.level() {
            Level::Error => libc::LOG_ERR,
            Level::Warn => libc::LOG_WARNING,
            Level::Info => libc::LOG_INFO,
            Level::Debug | Level::Trace => libc::LOG_DEBUG,
        };
        let line = CString::new(line).expect("zero bytes have been escaped");
        // SAFETY: the format takes one C string, and is given one.
        unsafe { libc::syslog(priority, c"%s".as_ptr(), line.as_ptr()) };
    }

    fn flush(&self) {}
}
