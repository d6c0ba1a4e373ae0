//! The threads that read for all of a volume's handles: the parts of batches, and ahead of scans.

use std::sync::OnceLock;

use rayon_core::{ThreadPool, ThreadPoolBuilder};

pub const HELPERS: usize = 4;

/// The threads start when they are first needed. Without them, callers do all their reads themselves.
#[derive(Default)]
pub struct Helpers(OnceLock<Option<ThreadPool>>);

impl Helpers {
    pub fn none() -> Helpers {
        Helpers(None.into())
    }

    pub fn is_current_thread(&self) -> bool {
        self.0
            .get()
            .and_then(Option::as_ref)
            .is_some_and(|pool| pool.current_thread_index().is_some())
    }

    pub fn pool(&self) -> Option<&ThreadPool> {
        let start = || {
            let builder = ThreadPoolBuilder::new().num_threads(HELPERS);
            // A read ahead that panics has no caller to tell, and must not end the process.
            builder.thread_name(|_| "zonal-read".into()).panic_handler(drop).build().ok()
        };
        self.0.get_or_init(start).as_ref()
    }
}
