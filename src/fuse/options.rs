//! Mount options, as `-o` and fstab give them.

use fuser::MountOption;

use crate::cli::parse_size;
use crate::device::Backend;
use crate::device::mios::Mode;
use crate::error::{Error, Result};
use crate::volume::Options;

/// Options that mean something to mount(8) or the boot process, or that ask for what always holds.
const IGNORED: &[&str] = &[
    "",
    "defaults",
    "auto",
    "noauto",
    "nofail",
    "user",
    "nouser",
    "users",
    "owner",
    "group",
    "_netdev",
    "default_permissions",
    "relatime",
    "norelatime",
    "nodiratime",
    "lazytime",
    "nolazytime",
    "diratime",
    "strictatime",
    "nostrictatime",
    "iversion",
    "noiversion",
    "nomand",
    "silent",
    "loud",
];

/// Request threads block in fsync and on the device, so there are more of them than cores.
const DEFAULT_THREADS: usize = 8;

#[derive(Clone, Debug)]
pub struct MountOptions {
    pub volume: Options,
    /// What the daemon sets its `oom_score_adj` to.
    pub oom_score_adj: Option<i16>,
    pub(super) allow_other: bool,
    pub(super) threads: usize,
    pub(super) linger: bool,
    suid: bool,
    dev: bool,
    exec: bool,
    pub(super) acl: bool,
    atime: bool,
    sync: bool,
}

impl MountOptions {
    /// Parses comma-separated lists of options. Of two that conflict, the later counts.
    pub fn parse<'a>(lists: impl IntoIterator<Item = &'a str>) -> Result<MountOptions> {
        let mut options = MountOptions {
            volume: Options::default(),
            oom_score_adj: None,
            allow_other: nix::unistd::geteuid().is_root(),
            threads: DEFAULT_THREADS,
            linger: true,
            suid: false,
            dev: false,
            exec: true,
            acl: true,
            atime: true,
            sync: false,
        };
        lists.into_iter().flat_map(|list| list.split(',')).try_for_each(|one| options.set(one))?;
        options.volume.check()?;
        Ok(options)
    }

    fn set(&mut self, option: &str) -> Result<()> {
        let volume = &mut self.volume;
        let on = !option.starts_with("no");
        match option.split_once('=').map_or((option, None), |(key, value)| (key, Some(value))) {
            ("placement", Some(name)) => volume.placement = name.into(),
            ("victim", Some(name)) => volume.victim = name.into(),
            ("backend", Some(name)) => volume.backend = Some(backend(name)?),
            ("hdd", Some(path)) if !path.is_empty() => volume.hdd = Some(path.into()),
            ("mios", Some(mode)) => volume.mios = mios(mode)?,
            ("bcw", Some(profile)) => volume.bcw = Some(profile.parse().map_err(Error::Invalid)?),
            ("cache", Some(size)) => {
                volume.cache_bytes = parse_size(size).map_err(Error::Invalid)?
            }
            ("oom_score_adj", Some(score)) => {
                let score = score.parse().ok().filter(|score| (-1000..=1000).contains(score));
                let wrong = || Error::invalid("oom_score_adj takes a number from -1000 to 1000");
                self.oom_score_adj = Some(score.ok_or_else(wrong)?);
            }
            ("threads", Some(count)) => self.threads = threads(count)?,
            ("linger" | "nolinger", None) => self.linger = on,
            ("ro" | "rw", None) => volume.read_only = option == "ro",
            ("discard" | "nodiscard", None) => volume.discard = on,
            ("allow_other" | "noallow_other", None) => self.allow_other = on,
            ("suid" | "nosuid", None) => self.suid = on,
            ("dev" | "nodev", None) => self.dev = on,
            ("exec" | "noexec", None) => self.exec = on,
            ("acl" | "noacl", None) => self.acl = on,
            ("atime" | "noatime", None) => self.atime = on,
            ("sync" | "async", None) => self.sync = option == "sync",
            ("comment" | "user", Some(_)) => {}
            (key, None) if IGNORED.contains(&key) => {}
            _ if option.starts_with("x-") || option.starts_with("X-") => {}
            _ => {
                return Err(Error::invalid(format!(
                    "unknown mount option {option:?}; `zonal mount --help` lists them"
                )));
            }
        }
        Ok(())
    }

    pub(super) fn kernel_flags(&self, read_only: bool) -> Vec<MountOption> {
        use MountOption::*;
        let either = |flag, yes, no| if flag { yes } else { no };
        vec![
            DefaultPermissions,
            either(read_only, RO, RW),
            either(self.suid, Suid, NoSuid),
            either(self.dev, Dev, NoDev),
            either(self.exec, Exec, NoExec),
            either(self.atime, Atime, NoAtime),
            either(self.sync, Sync, Async),
        ]
    }
}

/// Reading a write-life hint keeps one thread waiting for another, so one is too few.
fn threads(count: &str) -> Result<usize> {
    let parsed = count.parse().ok().filter(|count| (2..=256).contains(count));
    parsed.ok_or_else(|| Error::invalid(format!("threads cannot be {count:?}; give 2 to 256")))
}

fn mios(name: &str) -> Result<Option<Mode>> {
    match [Mode::D, Mode::E].into_iter().find(|mode| mode.name() == name) {
        None if name != "off" => {
            Err(Error::invalid(format!("unknown mios mode {name:?}; choose off, d or e")))
        }
        mode => Ok(mode),
    }
}

fn backend(name: &str) -> Result<Backend> {
    let known = [Backend::File, Backend::Pmem, Backend::Zbd];
    known.into_iter().find(|backend| backend.name() == name).ok_or_else(|| {
        Error::invalid(format!("unknown backend {name:?}; choose file, pmem or zbd"))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_later_of_two_options_counts_and_those_of_fstab_are_accepted() {
        let lists = ["defaults,ro,suid,nofail,x-systemd.after=a", "rw,nosuid,dev,victim=gra:4"];
        let options = MountOptions::parse(lists).unwrap();
        assert!(!options.volume.read_only && !options.suid && options.dev);
        assert_eq!(options.volume.victim, "gra:4");
    }

    #[test]
    fn an_unknown_option_or_value_is_named() {
        for (option, named) in
            [("fast", "fast"), ("ro=1", "ro=1"), ("placement=fk", "fk"), ("backend=tape", "tape")]
        {
            assert!(MountOptions::parse([option]).unwrap_err().to_string().contains(named));
        }
    }
}
