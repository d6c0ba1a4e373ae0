//! A volume to ask questions of, whether or not it is mounted.

use std::path::Path;

use anyhow::{Context, Result, bail};
use serde::de::DeserializeOwned;
use zonal::control::{self, Request};
use zonal::fuse::ioctl::Client;
use zonal::fuse::mount_table;
use zonal::{Ino, Options, Volume, cli};

pub enum Target {
    Mounted(Client),
    /// Opened read-only.
    Unmounted(Volume),
}

impl Target {
    /// `path` is a directory of a mount, or a device.
    pub fn open(path: &Path) -> Result<Target> {
        let open = || match Target::daemon(path)? {
            Some(client) => Ok(Target::Mounted(client)),
            None => {
                let mut options = Options::default();
                options.read_only = true;
                anyhow::Ok(Target::Unmounted(cli::when_free(path, || {
                    Volume::open(path, &options)
                })?))
            }
        };
        open().with_context(|| path.display().to_string())
    }

    /// As [`Target::open`], for what only a daemon can answer.
    pub fn mounted(path: &Path) -> Result<Target> {
        let client = Target::daemon(path).and_then(|client| {
            client.context("it is not mounted; mount it, or use `zonal status`")
        });
        client.map(Target::Mounted).with_context(|| path.display().to_string())
    }

    pub fn daemon(path: &Path) -> Result<Option<Client>> {
        if mount_table::at(path).ok().flatten().is_some_and(|mount| mount.is_dead()) {
            bail!("its daemon has died; run `zonal umount` on it, or mount it again");
        }
        if path.is_dir() {
            return Ok(Some(Client::open(path)?));
        }
        let mount = mount_table::of(path)?.into_iter().find(|mount| !mount.is_dead());
        Ok(mount.map(|mount| Client::open(&mount.directory)).transpose()?)
    }

    pub fn ask<T: DeserializeOwned>(&self, request: &Request) -> Result<T> {
        Ok(match self {
            Target::Mounted(client) => client.ask(request)?,
            Target::Unmounted(volume) => {
                control::decode(&request.answer(volume, Ino::ROOT, None)?)?
            }
        })
    }
}
