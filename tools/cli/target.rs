//! A volume to ask questions of, whether or not it is in use.

use std::cell::RefCell;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use serde::de::DeserializeOwned;
use zonal::control::{self, Request, Session, socket};
use zonal::fuse::ioctl::Client;
use zonal::fuse::mount_table;
use zonal::{Ino, Options, Volume, cli};

use crate::idle;

pub enum Target {
    Mounted(Client),
    /// Open in a program, through the RocksDB plugin or the C interface.
    Embedded(socket::Client),
    /// Opened by this command.
    Idle(Arc<Volume>, RefCell<Session>),
}

impl Target {
    /// `path` is a directory of a mount, or a device. An idle one is opened read-only.
    pub fn open(path: &Path) -> Result<Target> {
        let open = || match Target::in_use(path)? {
            Some(target) => Ok(target),
            None => {
                let mut options = Options::default();
                options.read_only = true;
                anyhow::Ok(Target::idle(cli::when_free(path, || Volume::open(path, &options))?))
            }
        };
        open().with_context(|| path.display().to_string())
    }

    /// The same, but an idle volume is opened for writing, and needs [`Target::close`].
    pub fn open_to_write(path: &Path) -> Result<Target> {
        match Target::in_use(path).with_context(|| path.display().to_string())? {
            Some(target) => Ok(target),
            None => Ok(Target::idle(idle::open_to_write(path, idle::open_to_plan(path)?)?)),
        }
    }

    pub fn idle(volume: Volume) -> Target {
        let volume = Arc::new(volume);
        Target::Idle(volume.clone(), Session::new(volume).into())
    }

    /// Ends the session, and leaves an idle volume clean.
    pub fn close(self) -> zonal::Result<()> {
        let Target::Idle(volume, session) = self else { return Ok(()) };
        drop(session);
        volume.close()
    }

    /// As [`Target::open`], for what only a running process can answer.
    pub fn served(path: &Path) -> Result<Target> {
        let target = Target::in_use(path).and_then(|target| {
            target.context("it is not mounted; mount it, or use `zonal status`")
        });
        target.with_context(|| path.display().to_string())
    }

    /// The way to the daemon or the program that has the volume open, if any has.
    pub fn in_use(path: &Path) -> Result<Option<Target>> {
        if mount_table::at(path).ok().flatten().is_some_and(|mount| mount.is_dead()) {
            bail!("its daemon has died; run `zonal umount` on it, or mount it again");
        }
        if path.is_dir() {
            return Ok(Some(Target::Mounted(Client::open(path)?)));
        }
        Ok(match mount_table::of(path)?.into_iter().find(|mount| !mount.is_dead()) {
            Some(mount) => Some(Target::Mounted(Client::open(&mount.directory)?)),
            None => socket::Client::find(path).map(Target::Embedded),
        })
    }

    pub fn ask<T: DeserializeOwned>(&self, request: &Request) -> zonal::Result<T> {
        self.ask_with(request, &[])
    }

    /// The same for a request that comes with data.
    pub fn ask_with<T: DeserializeOwned>(
        &self,
        request: &Request,
        data: &[u8],
    ) -> zonal::Result<T> {
        control::decode(&self.call(request, data)?)
    }

    /// The same for one whose answer is data too.
    pub fn exchange(&self, request: &Request, data: &[u8]) -> zonal::Result<Vec<u8>> {
        control::decode_raw(self.call(request, data)?)
    }

    fn call(&self, request: &Request, data: &[u8]) -> zonal::Result<Vec<u8>> {
        match self {
            Target::Mounted(client) => client.call(request, data),
            Target::Embedded(client) => client.call(request, data),
            Target::Idle(_, session) => {
                session.borrow_mut().answer(request.clone(), data, Ino::ROOT)
            }
        }
    }
}
