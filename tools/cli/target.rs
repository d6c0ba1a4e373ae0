//! A volume to ask questions of, whether or not it is in use.

use std::path::Path;

use anyhow::{Context, Result, bail};
use serde::de::DeserializeOwned;
use zonal::control::{self, Request, socket};
use zonal::fuse::ioctl::Client;
use zonal::fuse::mount_table;
use zonal::{Ino, Options, Volume, cli};

pub enum Target {
    Mounted(Client),
    /// Open in a program, through the RocksDB plugin or the C interface.
    Embedded(socket::Client),
    /// Opened read-only.
    Idle(Volume),
}

impl Target {
    /// `path` is a directory of a mount, or a device.
    pub fn open(path: &Path) -> Result<Target> {
        let open = || match Target::in_use(path)? {
            Some(target) => Ok(target),
            None => {
                let mut options = Options::default();
                options.read_only = true;
                anyhow::Ok(Target::Idle(cli::when_free(path, || Volume::open(path, &options))?))
            }
        };
        open().with_context(|| path.display().to_string())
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
        Ok(match self {
            Target::Mounted(client) => client.ask(request)?,
            Target::Embedded(client) => client.ask(request)?,
            Target::Idle(volume) => control::decode(&request.answer(volume, Ino::ROOT, None)?)?,
        })
    }
}
