//! Mount options, as `-o` and fstab give them.

use std::path::PathBuf;

use fuser::MountOption;

use crate::control::SyncOptions;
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
    /// Where the daemon logs, in place of the system log.
    pub log: Option<PathBuf>,
    pub sync: SyncOptions,
    /// The options as they were given.
    pub(super) given: Vec<String>,
    pub(super) writeback: bool,
    pub(super) allow_other: bool,
    pub(super) threads: usize,
    pub(super) linger: bool,
    pub(super) suid: bool,
    dev: bool,
    exec: bool,
    pub(super) acl: bool,
    atime: bool,
}

impl MountOptions {
    /// Parses comma-separated lists of options. Of two that conflict, the later counts.
    pub fn parse<'a>(lists: impl IntoIterator<Item = &'a str>) -> Result<MountOptions> {
        let mut options = MountOptions {
            volume: Options::default(),
            oom_score_adj: None,
            log: None,
            sync: SyncOptions::default(),
            given: Vec::new(),
            writeback: true,
            allow_other: nix::unistd::geteuid().is_root(),
            threads: DEFAULT_THREADS,
            linger: true,
            suid: false,
            dev: false,
            exec: true,
            acl: true,
            atime: true,
        };
        lists.into_iter().flat_map(|list| list.split(',')).try_for_each(|one| options.set(one))?;
        options.volume.check()?;
        Ok(options)
    }

    fn set(&mut self, option: &str) -> Result<()> {
        self.given.push(option.into());
        if self.volume.set(option)? {
            return Ok(());
        }
        let on = !option.starts_with("no");
        match option.split_once('=').map_or((option, None), |(key, value)| (key, Some(value))) {
            ("oom_score_adj", Some(score)) => {
                let score = score.parse().ok().filter(|score| (-1000..=1000).contains(score));
                let wrong = || Error::invalid("oom_score_adj takes a number from -1000 to 1000");
                self.oom_score_adj = Some(score.ok_or_else(wrong)?);
            }
            ("threads", Some(count)) => self.threads = threads(count)?,
            ("linger" | "nolinger", None) => self.linger = on,
            ("allow_other" | "noallow_other", None) => self.allow_other = on,
            ("suid" | "nosuid", None) => self.suid = on,
            ("dev" | "nodev", None) => self.dev = on,
            ("exec" | "noexec", None) => self.exec = on,
            ("acl" | "noacl", None) => self.acl = on,
            ("atime" | "noatime", None) => self.atime = on,
            ("sync" | "async", None) => self.sync.all = option == "sync",
            ("dirsync", None) => self.sync.names = true,
            ("writeback" | "nowriteback", None) => self.writeback = on,
            ("log", Some(path)) if !path.is_empty() => self.log = Some(path.into()),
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

    /// Only those that differ from the default, since fusermount3 knows fewer of the others.
    pub(super) fn kernel_flags(&self, read_only: bool) -> Vec<MountOption> {
        use MountOption::*;
        let flags = [
            (true, DefaultPermissions),
            (read_only, RO),
            (self.suid, Suid),
            (self.dev, Dev),
            (!self.exec, NoExec),
            (!self.atime, NoAtime),
            (self.sync.all, Sync),
            (self.sync.names, DirSync),
        ];
        flags.into_iter().filter_map(|(on, flag)| on.then_some(flag)).collect()
    }

    /// Checks that the user who is mounting can have these options.
    pub fn check_allowed(&self) -> Result<()> {
        match [(self.suid, "suid"), (self.dev, "dev")].into_iter().find(|&(on, _)| on) {
            Some((_, option)) if !nix::unistd::geteuid().is_root() => {
                Err(Error::Refused(format!("only root may mount with {option}; leave it out")))
            }
            _ => Ok(()),
        }
    }

    /// Whether access times were asked for that the kernel gives no FUSE mount.
    pub fn wants_strict_atime(&self) -> bool {
        self.given.iter().any(|option| option == "strictatime")
    }

    /// The address space that a daemon with these options needs before it holds any metadata.
    pub fn address_space(&self) -> u64 {
        /// A buffer for the largest request, which is fuser's choice, and a stack.
        const THREAD_BYTES: u64 = 19 << 20;
        /// The program, the other threads, and the blocks on their way to the device.
        const BASE_BYTES: u64 = 256 << 20;
        (self.threads as u64 * THREAD_BYTES + BASE_BYTES).saturating_add(self.volume.cache_bytes)
    }

    /// Whether a daemon that was started with these options does what `other` asks. What a remount
    /// can change is left out.
    pub fn runs_as(&self, other: &MountOptions) -> bool {
        let fixed = |options: &MountOptions| {
            let MountOptions { log, writeback, allow_other, threads, linger, acl, .. } = options;
            let volume = Options { read_only: false, ..options.volume.clone() };
            format!("{volume:?} {log:?} {writeback} {allow_other} {threads} {linger} {acl}")
        };
        fixed(self) == fixed(other)
    }
}

/// Reading a write-life hint keeps one thread waiting for another, so one is too few.
fn threads(count: &str) -> Result<usize> {
    let parsed = count.parse().ok().filter(|count| (2..=256).contains(count));
    parsed.ok_or_else(|| Error::invalid(format!("threads cannot be {count:?}; give 2 to 256")))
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
