//! Runs a command under strace.

use std::ffi::OsString;
use std::io::{self, BufRead, BufReader, PipeReader};
use std::os::fd::AsRawFd;
use std::process::{Command, ExitStatus};
use std::thread::JoinHandle;

use anyhow::{Context, Result, anyhow};
use nix::fcntl::{FcntlArg, fcntl};

/// The calls whose arguments strace leaves as numbers. It then never looks at a program's data.
const RAW_CALLS: &str = "read readv pread64 preadv preadv2 write writev pwrite64 pwritev pwritev2 \
    lseek close close_range dup dup2 dup3 fcntl ioctl fsync fdatasync sync syncfs sync_file_range \
    ftruncate fallocate mmap io_uring_setup unshare fsetxattr fremovexattr";
const DECODED_CALLS: &str = "open openat openat2 creat truncate mkdir mkdirat rmdir unlink \
    unlinkat rename renameat renameat2 link linkat chdir fchdir setxattr lsetxattr removexattr \
    lremovexattr sendfile copy_file_range splice io_submit clone clone3 fork vfork execve execveat \
    prctl";
/// The recorder asks the host about files that it is told of, so it must not fall far behind. With
/// a small pipe, strace waits for it.
const PIPE_BYTES: usize = 4096;

pub struct Strace {
    output: BufReader<PipeReader>,
    waiter: JoinHandle<io::Result<ExitStatus>>,
}

/// A set of calls in strace's notation. Not every machine has them all.
fn set(lists: &[&str]) -> String {
    let names = lists.iter().flat_map(|list| list.split_whitespace());
    names.map(|name| format!("?{name}")).collect::<Vec<_>>().join(",")
}

impl Strace {
    /// `started` is called before any thread is made.
    pub fn start(command: &[OsString], started: impl FnOnce()) -> Result<Strace> {
        let (reader, writer) = io::pipe()?;
        fcntl(&reader, FcntlArg::F_SETPIPE_SZ(PIPE_BYTES as i32))?;
        // strace opens the pipe anew, so the command does not inherit it.
        let pipe = format!("/proc/{}/fd/{}", std::process::id(), writer.as_raw_fd());
        let mut strace = Command::new("strace");
        strace.args(["-f", "--seccomp-bpf", "-q", "-ttt", "-y", "-xx", "-X", "raw", "-s", "16"]);
        strace.args(["-e", &format!("trace={}", set(&[RAW_CALLS, DECODED_CALLS]))]);
        strace.args(["-e", &format!("raw={}", set(&[RAW_CALLS])), "-e", "abbrev=!io_submit"]);
        let mut child = match strace.args(["-o", &pipe, "--"]).args(command).spawn() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                Err(anyhow!("recording needs strace; install the package of that name"))
            }
            spawned => spawned.context("cannot run strace"),
        }?;
        started();
        let waiter = std::thread::spawn(move || {
            let _open_until_strace_ends = writer;
            child.wait()
        });
        Ok(Strace { output: BufReader::with_capacity(PIPE_BYTES, reader), waiter })
    }

    /// Reads the next line into `line`. Returns false once the command and its children have ended.
    pub fn read_line(&mut self, line: &mut String) -> io::Result<bool> {
        line.clear();
        Ok(self.output.read_line(line)? > 0)
    }

    /// Lets the command run to its end, and returns its status.
    pub fn wait(mut self) -> io::Result<ExitStatus> {
        io::copy(&mut self.output, &mut io::sink())?;
        self.waiter.join().expect("waiting does not panic")
    }
}
