//! The threads that read for all of a volume's handles: the parts of batches, and ahead of scans.
//!
//! Each job has its own threads. Those for batches look out for more work before they sleep, which
//! suits one batch after another. Between the fetches of a scan that would keep cores from the program.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc::{self, Sender};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use rayon_core::{ThreadPool, ThreadPoolBuilder};

/// The threads for each job.
pub const HELPERS: usize = 4;

type Fetch = Box<dyn FnOnce() + Send>;

/// The threads start when they are first needed. Without them, callers do all their reads themselves.
#[derive(Default)]
pub struct Helpers {
    batches: OnceLock<Option<ThreadPool>>,
    scans: OnceLock<Option<Sender<Fetch>>>,
}

impl Helpers {
    pub fn none() -> Helpers {
        Helpers { batches: None.into(), scans: None.into() }
    }

    pub fn for_batches(&self) -> Option<&ThreadPool> {
        let start = || {
            let builder = ThreadPoolBuilder::new().num_threads(HELPERS);
            builder.thread_name(|_| "zonal-batch".into()).build().ok()
        };
        self.batches.get_or_init(start).as_ref()
    }

    /// The way to the threads that read ahead. They end when this is dropped.
    pub fn for_scans(&self) -> Option<&Sender<Fetch>> {
        self.scans.get_or_init(start_scan_threads).as_ref()
    }
}

fn start_scan_threads() -> Option<Sender<Fetch>> {
    let (sender, fetches) = mpsc::channel::<Fetch>();
    let fetches = Arc::new(Mutex::new(fetches));
    for _ in 0..HELPERS {
        let fetches = fetches.clone();
        let next = move || fetches.lock().recv().ok();
        // A fetch that panics has no caller to tell, and its scan will read the blocks itself.
        let run = |fetch| drop(catch_unwind(AssertUnwindSafe(fetch)));
        let builder = std::thread::Builder::new().name("zonal-read".into());
        builder.spawn(move || std::iter::from_fn(next).for_each(run)).ok()?;
    }
    Some(sender)
}
