//! A mount from beginning to end.

use std::io;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::thread::Builder;

use fuser::{Config, MountOption, Session, SessionACL};

use super::adapter::Adapter;
use super::handles::Handles;
use super::hints::Hints;
use super::mount_point::{one_line, unmount_own};
use super::mount_table;
use super::options::MountOptions;
use super::own_mount::OwnMount;
use super::page_cache::PageCache;
use super::seek::Seeks;
use super::server::Server;
use super::space::Space;
use super::startup::Startup;
use super::tripwires::Tripwires;
use super::waking::{self, Linger};
use crate::error::{Error, Result};
use crate::volume::Volume;

enum Event {
    /// The kernel has ended the session.
    Ended(io::Result<()>),
    Stop,
}

/// A volume that is being served.
pub struct Mounted {
    server: Arc<Server>,
    directory: PathBuf,
    /// The file system's device number.
    number: u64,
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

        let startup = Arc::new(Startup::default());
        let adapter = Adapter { options: options.clone(), startup: startup.clone() };
        let session = Session::new(adapter, &directory, &config).map_err(|error| {
            let cause = one_line(&error.to_string());
            Error::Refused(format!("cannot mount on {}: {cause}", directory.display()))
        })?;
        let features = *startup.features.wait();
        let mount = mount_table::mounts()?.into_iter().rfind(|mount| mount.directory == directory);
        let (number, id) = mount
            .and_then(|mount| Some((mount.device_number()?, mount.id)))
            .ok_or_else(|| Error::Refused("the new mount is not in /proc/self/mountinfo".into()))?;

        let (volume, handles) = (Arc::new(volume), Arc::new(Handles::default()));
        let own =
            Arc::new(OwnMount::new(volume.clone(), directory.clone(), number, options.threads));
        let needs_barrier = !features.awaits_write_back;
        let cache =
            Arc::new(PageCache::new(own, handles.clone(), session.notifier(), needs_barrier));
        let watched = options.linger.then(|| session.as_fd().try_clone_to_owned()).transpose()?;
        let server = Arc::new(Server {
            space: Space::start((volume.clone(), handles.clone(), cache.clone()), &id, options)?,
            mappings: Default::default(),
            seeks: Seeks::start(volume.clone(), cache.clone())?,
            hints: Hints::new(&volume, &cache.mount),
            tripwires: Tripwires::new(&volume, &cache),
            linger: Linger::new(watched),
            options: options.clone(),
            stale_files: Default::default(),
            syncs: Default::default(),
            early_commit: Default::default(),
            meter: Default::default(),
            control: Default::default(),
            volume,
            features,
            handles,
            cache,
        });
        startup.server.get_or_init(|| server.clone());
        let events = mpsc::channel();
        let ended = events.0.clone();
        Builder::new().name("zonal-fuse".into()).spawn(move || {
            waking::ask_for_short_slices();
            ended.send(Event::Ended(session.run()))
        })?;
        Ok(Mounted { server, directory, number, events })
    }

    /// A function that makes [`Mounted::wait`] unmount, even with files open.
    pub fn stopper(&self) -> impl Fn() + Send + use<> {
        let events = self.events.0.clone();
        move || drop(events.send(Event::Stop))
    }

    /// Serves until the mount ends or is stopped, and closes the volume. Some threads are left
    /// waiting, and the process should exit.
    pub fn wait(self) -> Result<()> {
        let ended = match self.events.1.recv() {
            Ok(Event::Ended(result)) => result.map_err(Error::from),
            Ok(Event::Stop) | Err(_) => {
                self.server.space.close();
                unmount_own(self.number, &self.directory)
            }
        };
        self.server.volume.close()?;
        ended
    }
}
