//! Real mounts, and the programs that run on them. Every wait has a limit, and a mount is removed
//! however its test ends.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use nix::fcntl::{FallocateFlags, fallocate};
use nix::sys::signal::{Signal, kill};
use nix::sys::statvfs::statvfs;
use nix::unistd::Pid;
use std::io::Read;
use tempfile::TempDir;
use zonal::Status;
use zonal::fuse::mount_table;

pub const ZONAL: &str = env!("CARGO_BIN_EXE_zonal");
pub const MKFS: &str = env!("CARGO_BIN_EXE_mkfs-zonal");
pub const LAB: &str = env!("CARGO_BIN_EXE_zonal-lab");
pub const FSCK: &str = env!("CARGO_BIN_EXE_fsck-zonal");

/// How long a program, or a mount, may last.
const LIMIT: Duration = Duration::from_secs(600);

/// A command that is killed at the time limit. A missing program exits with 127.
pub fn command(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new("timeout");
    command.args(["--kill-after=10", &LIMIT.as_secs().to_string()]).arg(program);
    command.stdin(Stdio::null()).env("LC_ALL", "C");
    command
}

/// Runs a command that must succeed, and returns its standard output.
#[track_caller]
pub fn run(command: &mut Command) -> String {
    let Output { status, stdout, stderr } = command.output().unwrap();
    let (stdout, stderr) = (String::from_utf8_lossy(&stdout), String::from_utf8_lossy(&stderr));
    assert!(status.success(), "{command:?} ended with {status}\n{stdout}\n{stderr}");
    stdout.into()
}

/// Waits until `done`, and fails if that takes a minute.
#[track_caller]
pub fn wait_until(what: &str, mut done: impl FnMut() -> bool) {
    let start = Instant::now();
    while !done() {
        assert!(start.elapsed() < Duration::from_secs(60), "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// A scratch folder with an image and a mount point. Other users can reach both.
pub struct Scratch {
    folder: TempDir,
}

impl Scratch {
    /// A folder whose image does not exist yet.
    pub fn empty() -> Scratch {
        let folder = tempfile::Builder::new().prefix("zonal-test-").tempdir().unwrap();
        fs::set_permissions(&folder, fs::Permissions::from_mode(0o755)).unwrap();
        fs::create_dir(folder.path().join("mnt")).unwrap();
        Scratch { folder }
    }

    /// A sparse image, formatted with these arguments, which are separated by spaces.
    pub fn formatted(arguments: &str) -> Scratch {
        let scratch = Scratch::empty();
        run(command(MKFS).arg(scratch.image()).arg("--sparse").args(arguments.split_whitespace()));
        scratch
    }

    /// A path beside the image, on the host's file system.
    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn image(&self) -> PathBuf {
        self.path("volume.img")
    }

    pub fn mount_point(&self) -> PathBuf {
        self.path("mnt")
    }

    pub fn mount(&self) -> Mount<'_> {
        self.mount_with("defaults")
    }

    /// Mounts with a daemon in the foreground, whose log goes to a file.
    pub fn mount_with(&self, options: &str) -> Mount<'_> {
        let log = File::options().create(true).append(true).open(self.path("daemon.log")).unwrap();
        let daemon = Command::new(ZONAL)
            .args(["mount", "--foreground", "-o", options])
            .args([self.image(), self.mount_point()])
            .stdin(Stdio::null())
            .stderr(log)
            .spawn()
            .unwrap();
        // Killing the daemon frees any thread of the test that is stuck in the mount.
        let (watchdog, ended) = mpsc::channel::<()>();
        let pid = Pid::from_raw(daemon.id() as i32);
        std::thread::spawn(move || {
            if ended.recv_timeout(LIMIT) == Err(mpsc::RecvTimeoutError::Timeout) {
                let _ = kill(pid, Signal::SIGKILL);
            }
        });
        let mut mount = Mount { scratch: self, daemon, _watchdog: watchdog };
        wait_until("the volume is mounted", || {
            assert!(mount.daemon.try_wait().unwrap().is_none(), "the mount failed: {}", self.log());
            mount_table::at(&self.mount_point()).unwrap().is_some_and(|mount| !mount.is_dead())
        });
        mount
    }

    pub fn is_mounted(&self) -> bool {
        mount_table::at(&self.mount_point()).unwrap().is_some()
    }

    /// What its daemons have logged.
    pub fn log(&self) -> String {
        fs::read_to_string(self.path("daemon.log")).unwrap_or_default()
    }

    /// The status of the image, mounted or not.
    pub fn status(&self) -> Status {
        serde_json::from_str(&run(command(ZONAL).args(["status", "--json"]).arg(self.image())))
            .unwrap()
    }

    /// Requires `fsck-zonal --data` to find the volume clean.
    #[track_caller]
    pub fn fsck(&self) {
        run(command(FSCK).arg("--data").arg(self.image()));
    }
}

impl Drop for Scratch {
    /// Also removes a mount that a test made with `zonal mount` itself, which ends its daemon.
    fn drop(&mut self) {
        while let Ok(Some(mount)) = mount_table::at(&self.mount_point()) {
            if zonal::fuse::unmount(&mount.directory, true).is_err() {
                break;
            }
        }
        if std::thread::panicking() {
            eprintln!("the daemon's log:\n{}", self.log());
        }
    }
}

/// A mounted [`Scratch`]. Dropping it kills the daemon and removes the mount.
pub struct Mount<'a> {
    scratch: &'a Scratch,
    daemon: Child,
    _watchdog: mpsc::Sender<()>,
}

impl Mount<'_> {
    pub fn root(&self) -> PathBuf {
        self.scratch.mount_point()
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.root().join(name)
    }

    /// Fills the volume with one file and punches out all but `kept` eighths of it, evenly. No zone
    /// is then empty, so whatever is written next needs GC to copy.
    pub fn fragment(&self, kept: i64) {
        const STRIDE: i64 = 8 * 4096;
        let file = File::create(self.path("archive")).unwrap();
        let size = statvfs(&self.root()).unwrap().blocks_available() as i64 * 4096;
        let mut bytes =
            std::io::BufReader::with_capacity(1 << 20, std::io::repeat(1).take(size as u64));
        std::io::copy(&mut bytes, &mut &file).unwrap();
        file.sync_all().unwrap();
        let punch = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
        for start in (0..size).step_by(STRIDE as usize) {
            fallocate(&file, punch, start, STRIDE / 8 * (8 - kept)).unwrap();
        }
    }

    pub fn pid(&self) -> u32 {
        self.daemon.id()
    }

    /// Unmounts with `zonal umount`, and requires the daemon to succeed.
    #[track_caller]
    pub fn unmount(mut self) {
        run(command(ZONAL).arg("umount").arg(self.root()));
        assert!(self.wait().success());
    }

    /// Sends the daemon a signal and returns how it ended. What is left of the mount stays.
    pub fn signal(&mut self, signal: Signal) -> std::process::ExitStatus {
        kill(Pid::from_raw(self.pid() as i32), signal).unwrap();
        self.wait()
    }

    /// Kills the daemon with SIGKILL, and removes the mount.
    pub fn kill(mut self) {
        self.signal(Signal::SIGKILL);
    }

    fn wait(&mut self) -> std::process::ExitStatus {
        wait_until("the daemon exits", || self.daemon.try_wait().unwrap().is_some());
        self.daemon.wait().unwrap()
    }
}

impl Drop for Mount<'_> {
    fn drop(&mut self) {
        let _ = self.daemon.kill();
        let start = Instant::now();
        while self.daemon.try_wait().is_ok_and(|status| status.is_none()) && start.elapsed() < LIMIT
        {
            std::thread::sleep(Duration::from_millis(10));
        }
        if mount_table::at(&self.root()).ok().flatten().is_some_and(|mount| mount.is_dead()) {
            let _ = zonal::fuse::unmount(&self.root(), true);
        }
    }
}
