//! A mount from beginning to end.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Arc, mpsc};
use std::thread::Builder;

use fuser::{Config, INodeNo, MountOption, Session, SessionACL};
use nix::errno::Errno;
use nix::mount::{MntFlags, umount2};

use super::adapter::Adapter;
use super::handles::Handles;
use super::hints::Hints;
use super::waking::{self, Linger};
use super::{MountOptions, daemons, mount_table, seek};
use crate::error::{Error, Result};
use crate::volume::Volume;

/// The page cache's settings for a mount, as files in its folder of /sys/class/bdi.
const PAGE_CACHE_SETTINGS: [(&str, &str); 2] = [
    // The daemon does not read ahead, so the kernel does more of it than its 128 KiB.
    ("read_ahead_kb", "4096"),
    // The percentage of the machine's dirty pages that the mount may have. With FUSE's 1, scattered
    // writes are sent before they can merge. All of it would starve the daemon's own buffered I/O.
    ("max_ratio", "25"),
];

/// Fails, saying why, if a mount on `directory` is bound to. Nothing has been changed by then.
pub fn check_mountable(directory: &Path) -> Result<()> {
    let refuse = |why: String| Err(Error::Refused(why));
    match directory.metadata() {
        Ok(found) if found.is_dir() => {}
        Ok(_) => {
            return refuse(format!("{} is not a directory; mount on one", directory.display()));
        }
        Err(error) => {
            return refuse(format!(
                "cannot mount on {}: {error}; create it with mkdir",
                directory.display()
            ));
        }
    }
    match File::options().read(true).write(true).open("/dev/fuse") {
        Ok(_) => Ok(()),
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => refuse(
            "no access to /dev/fuse; run as root, or have root run `chmod 666 /dev/fuse`".into(),
        ),
        Err(error) => refuse(format!(
            "cannot open /dev/fuse: {error}; run `modprobe fuse`, or pass the device to the container"
        )),
    }
}

/// Unmounts a directory. A `lazy` unmount succeeds even with files open.
pub fn unmount(directory: &Path, lazy: bool) -> Result<()> {
    let busy = || {
        Error::Refused(
            "the mount is in use; close its files first (`fuser -vm DIR` lists them)".into(),
        )
    };
    match umount2(directory, if lazy { MntFlags::MNT_DETACH } else { MntFlags::empty() }) {
        Ok(()) => Ok(()),
        Err(Errno::EBUSY) => Err(busy()),
        Err(Errno::EPERM) => {
            let helper = Command::new("fusermount3")
                .args([if lazy { "-uz" } else { "-u" }, "--"])
                .arg(directory)
                .env("LC_ALL", "C")
                .output()
                .map_err(|error| {
                    Error::Refused(format!("cannot run fusermount3: {error}; install fuse3"))
                })?;
            match String::from_utf8_lossy(&helper.stderr) {
                _ if helper.status.success() => Ok(()),
                message if message.contains("busy") => Err(busy()),
                message => Err(Error::Refused(one_line(&message))),
            }
        }
        Err(errno) => Err(io::Error::from(errno).into()),
    }
}

/// Removes a mount whose daemon is dead, and fails any call that still waits for it.
pub fn clear_dead(mount: &mount_table::Mount) -> Result<()> {
    daemons::free_killed(&mount.device);
    unmount(&mount.directory, true)
}

fn one_line(text: &str) -> String {
    text.split_whitespace().collect::<Vec<_>>().join(" ")
}

/// Only root may change these settings, and the mount works without them.
fn tune_page_cache(directory: &Path) -> Result<()> {
    if let Some(mount) = mount_table::mounts()?.iter().rfind(|mount| mount.directory == directory) {
        for (name, value) in PAGE_CACHE_SETTINGS {
            let _ = fs::write(format!("/sys/class/bdi/{}/{name}", mount.id), value);
        }
    }
    Ok(())
}

enum Event {
    /// The kernel has ended the session.
    Ended(io::Result<()>),
    Stop,
}

/// A volume that is being served.
pub struct Mounted {
    volume: Arc<Volume>,
    handles: Arc<Handles>,
    kernel: fuser::Notifier,
    unmounter: fuser::SessionUnmounter,
    events: (mpsc::Sender<Event>, mpsc::Receiver<Event>),
}

impl Mounted {
    /// Mounts an open volume. Requests are being served when this returns.
    pub fn new(
        volume: Volume,
        device: &Path,
        directory: &Path,
        options: &MountOptions,
    ) -> Result<Mounted> {
        if !options.acl && volume.has_acls() {
            return Err(Error::Refused(
                "the volume has ACLs, which noacl would not enforce; leave the option out".into(),
            ));
        }
        let directory: PathBuf = directory.canonicalize()?;
        let mut config = Config::default();
        config.mount_options = options.kernel_flags(!volume.is_writable());
        config
            .mount_options
            .push(MountOption::FSName(device.canonicalize()?.to_string_lossy().into()));
        // fuser passes its own `Subtype` only to fusermount3, and the kernel understands this too.
        config.mount_options.push(MountOption::CUSTOM("subtype=zonal".into()));
        config.acl = if options.allow_other { SessionACL::All } else { SessionACL::Owner };
        config.n_threads = Some(options.threads);

        let (volume, handles) = (Arc::new(volume), Arc::new(Handles::default()));
        let (dirty_seeks, questions) = mpsc::channel();
        let linger = Arc::new(Linger::new());
        let adapter = Adapter {
            volume: volume.clone(),
            handles: handles.clone(),
            control: Default::default(),
            dirty_seeks,
            linger: linger.clone(),
            syncs: Default::default(),
            acl: options.acl,
            hints: Hints::new(&volume, &directory)?,
        };
        let mut session = Session::new(adapter, &directory, &config).map_err(|error| {
            let cause = one_line(&error.to_string());
            Error::Refused(format!("cannot mount on {}: {cause}", directory.display()))
        })?;
        if options.linger {
            linger.watch(session.as_fd().try_clone_to_owned()?);
        }
        let (kernel, unmounter, events) =
            (session.notifier(), session.unmount_callable(), mpsc::channel());
        let (seeker, ended) = ((volume.clone(), session.notifier()), events.0.clone());
        Builder::new()
            .name("zonal-seek".into())
            .spawn(move || seek::answer_after_writeback(questions, &seeker.0, &seeker.1))?;
        Builder::new().name("zonal-fuse".into()).spawn(move || {
            waking::ask_for_short_slices();
            ended.send(Event::Ended(session.run()))
        })?;
        tune_page_cache(&directory)?;
        Ok(Mounted { volume, handles, kernel, unmounter, events })
    }

    /// A function that makes [`Mounted::wait`] unmount, even with files open.
    pub fn stopper(&self) -> impl Fn() + Send + use<> {
        let events = self.events.0.clone();
        move || drop(events.send(Event::Stop))
    }

    /// Serves until the mount ends or is stopped, and closes the volume. If files were still open,
    /// request threads are left waiting, and the process should exit.
    pub fn wait(mut self) -> Result<()> {
        let ended = match self.events.1.recv() {
            Ok(Event::Ended(result)) => result,
            Ok(Event::Stop) | Err(_) => {
                // Invalidating a file's pages writes the dirty ones back, and waits for that.
                for ino in self.handles.maybe_dirty() {
                    let _ = self.kernel.inval_inode(INodeNo(ino.0), 0, 0);
                }
                self.unmounter.unmount()
            }
        };
        self.volume.close()?;
        Ok(ended?)
    }
}
