//! What /proc tells of the thread behind a request, where FUSE does not pass it on.
//!
//! The thread waits for its reply, so what is read here does not change meanwhile. Any of it may be
//! unknown: the thread may be in another PID namespace, and only a daemon that may trace it sees
//! its system call.

use std::fs;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::time::Duration;

use fuser::Request;
use parking_lot::Mutex;

use crate::units::Ino;

/// The kernel shows a thread's system call only once the thread has gone to sleep.
const TRIES_UNTIL_ASLEEP: u32 = 50;

#[derive(Clone, Copy, Debug)]
pub enum Capability {
    /// CAP_FOWNER.
    ActAsOwner = 3,
    /// CAP_FSETID.
    KeepSetuid = 4,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Caller {
    /// 0 if the thread is outside the daemon's PID namespace.
    pub thread: u32,
    pub uid: Option<u32>,
    gid: Option<u32>,
}

/// The system call that a thread is making on a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Call {
    /// `write`, `pwrite` or their vector forms. One that appends has no offset.
    Write {
        offset: Option<u64>,
        length: u64,
    },
    /// A write whose range is unknown. As with `Write`, the call has no flag that asks for a sync.
    OtherWrite,
    Read,
    /// `lseek`, which holds the inode's lock while it asks for attributes.
    Seek,
    /// `fsync` or `fdatasync`.
    Sync,
    /// `msync`.
    SyncMapping,
    Unknown,
}

impl Call {
    pub fn is_write(self) -> bool {
        matches!(self, Call::Write { .. } | Call::OtherWrite)
    }

    /// The bytes that the call writes to a file of `size` bytes, if those are known.
    pub fn bytes(self, size: u64) -> Option<Range<u64>> {
        let Call::Write { offset, length } = self else { return None };
        let start = offset.unwrap_or(size);
        Some(start..start.saturating_add(length))
    }
}

/// An open file, as a process's `fdinfo` describes it.
struct Descriptor {
    ino: Ino,
    position: u64,
    flags: i32,
    leased: bool,
}

impl Caller {
    pub fn of(request: &Request) -> Caller {
        Caller { thread: request.pid(), uid: request.uid(), gid: request.gid() }
    }

    #[cfg(test)]
    pub fn thread(thread: u32) -> Caller {
        Caller { thread, uid: None, gid: None }
    }

    fn read(&self, file: &str) -> Option<Vec<u8>> {
        fs::read(format!("/proc/{}/{file}", self.thread)).ok()
    }

    fn read_text(&self, file: &str) -> Option<String> {
        self.read(file).map(|bytes| String::from_utf8_lossy(&bytes).into())
    }

    /// The thread's name, or nothing if it has gone.
    pub fn name(&self) -> Vec<u8> {
        let mut name = self.read("comm").unwrap_or_default();
        name.pop();
        name
    }

    pub fn is_in_group(&self, gid: u32) -> bool {
        let has = |status: String| {
            field(&status, "Groups:")?.split(' ').find(|group| group.parse() == Ok(gid)).map(drop)
        };
        self.gid == Some(gid) || self.read_text("status").and_then(has).is_some()
    }

    pub fn has(&self, capability: Capability) -> bool {
        // Anyone can have capabilities in a user namespace of their own, so those do not count.
        let namespace = |of: &str| fs::read_link(format!("/proc/{of}/ns/user")).ok();
        let is_root = self.uid == Some(0);
        if !is_root && namespace(&self.thread.to_string()) != namespace("self") {
            return false;
        }
        let status = self.read_text("status").unwrap_or_default();
        let bits = field(&status, "CapEff:").and_then(|bits| u64::from_str_radix(bits, 16).ok());
        bits.map_or(is_root, |bits| bits >> capability as u32 & 1 == 1)
    }

    /// What the thread is doing to the file `ino`.
    pub fn call(&self, ino: Ino) -> Call {
        let Some((number, [first, second, third, fourth, _, sixth])) = self.system_call() else {
            return Call::Unknown;
        };
        match number {
            libc::SYS_write
            | libc::SYS_pwrite64
            | libc::SYS_writev
            | libc::SYS_pwritev
            | libc::SYS_pwritev2 => {
                let Some(file) = self.descriptor(first).filter(|file| file.ino == ino) else {
                    return Call::Unknown;
                };
                let length = match number {
                    libc::SYS_write | libc::SYS_pwrite64 => Some(third),
                    _ => self.vector_length(second, third),
                };
                // Only `pwritev2` has flags, and may give -1 for the descriptor's own position.
                let flags = if number == libc::SYS_pwritev2 { sixth as i32 } else { 0 };
                if flags & !libc::RWF_APPEND != 0 {
                    return Call::Unknown;
                }
                let has_offset =
                    !matches!(number, libc::SYS_write | libc::SYS_writev) && fourth != u64::MAX;
                let offset = if has_offset { fourth } else { file.position };
                let offset = (file.flags & libc::O_APPEND == 0 && flags == 0).then_some(offset);
                length.map_or(Call::OtherWrite, |length| Call::Write { offset, length })
            }
            libc::SYS_sendfile | libc::SYS_splice | libc::SYS_copy_file_range => Call::OtherWrite,
            libc::SYS_read | libc::SYS_pread64 | libc::SYS_readv | libc::SYS_preadv => Call::Read,
            libc::SYS_lseek => Call::Seek,
            libc::SYS_fsync | libc::SYS_fdatasync => Call::Sync,
            libc::SYS_msync => Call::SyncMapping,
            _ => Call::Unknown,
        }
    }

    /// The bytes in the `count` buffers whose list is at `address` in the thread's memory.
    fn vector_length(&self, address: u64, count: u64) -> Option<u64> {
        /// Reading a process's memory can wait for one of its page faults, which may need a request
        /// thread. So only one does it at a time.
        static TURN: Mutex<()> = Mutex::new(());
        let _turn = TURN.try_lock_for(Duration::from_millis(10))?;
        let mut buffers = vec![[0usize; 2]; count.min(libc::UIO_MAXIOV as u64) as usize];
        let memory = fs::File::open(format!("/proc/{}/mem", self.thread)).ok()?;
        memory.read_exact_at(bytemuck::cast_slice_mut(&mut buffers), address).ok()?;
        Some(buffers.iter().map(|&[_, length]| length as u64).fold(0, u64::saturating_add))
    }

    /// Whether the thread is known to have ended.
    pub fn has_ended(&self) -> bool {
        self.thread != 0 && self.read_text("stat").is_none_or(|stat| stat.contains(") Z "))
    }

    /// Whether the thread is asleep in a system call that is not a write.
    pub fn is_doing_other_things(&self) -> bool {
        use libc::{SYS_copy_file_range, SYS_pwrite64, SYS_pwritev, SYS_sendfile, SYS_splice};
        let writes = [
            libc::SYS_write,
            libc::SYS_writev,
            SYS_pwrite64,
            SYS_pwritev,
            libc::SYS_pwritev2,
            SYS_sendfile,
            SYS_splice,
            SYS_copy_file_range,
        ];
        let call = self.read_text("syscall").and_then(|line| parse_system_call(&line));
        call.is_some_and(|(number, _)| !writes.contains(&number))
    }

    /// Whether the thread's system call is on a descriptor of `ino` that has no lease.
    pub fn is_known_to_have_no_lease(&self, ino: Ino) -> bool {
        let Some((_, arguments)) = self.system_call() else { return false };
        // `copy_file_range` and `splice` name the file that they write third.
        let files = [arguments[0], arguments[2]].map(|number| self.descriptor(number));
        let mut own = files.into_iter().flatten().filter(|file| file.ino == ino).peekable();
        own.peek().is_some() && own.all(|file| !file.leased)
    }

    fn system_call(&self) -> Option<(libc::c_long, [u64; 6])> {
        for _ in 0..TRIES_UNTIL_ASLEEP {
            match self.read_text("syscall")? {
                line if line.starts_with("running") => {
                    std::thread::sleep(Duration::from_micros(20));
                }
                line => return parse_system_call(&line),
            }
        }
        None
    }

    fn descriptor(&self, number: u64) -> Option<Descriptor> {
        let info = self.read_text(&format!("fdinfo/{}", i32::try_from(number).ok()?))?;
        Some(Descriptor {
            ino: Ino(field(&info, "ino:")?.parse().ok()?),
            position: field(&info, "pos:")?.parse().ok()?,
            flags: i32::from_str_radix(field(&info, "flags:")?, 8).ok()?,
            leased: info.contains("LEASE"),
        })
    }
}

fn field<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    text.lines().find_map(|line| line.strip_prefix(name)).map(str::trim)
}

/// Parses a number, six arguments and a stack pointer. The kernel's own threads have no stack
/// pointer, and the system call that they show is not a real one.
fn parse_system_call(line: &str) -> Option<(libc::c_long, [u64; 6])> {
    let mut words = line.split_whitespace();
    let number = words.next()?.parse().ok()?;
    let values = words.map(|word| u64::from_str_radix(word.strip_prefix("0x")?, 16).ok());
    let values: Vec<_> = values.collect::<Option<_>>()?;
    let (&arguments, rest) = values.split_first_chunk()?;
    (*rest.first()? != 0).then_some((number, arguments))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_program_s_thread_has_a_system_call() {
        let write = "18 0x3 0x55d0 0x1000 0x2000 0x0 0x0 0x7ffc 0x7f12\n";
        assert_eq!(parse_system_call(write), Some((18, [3, 0x55d0, 0x1000, 0x2000, 0, 0])));
        assert_eq!(parse_system_call("0 0x0 0x0 0x0 0x0 0x0 0x0 0x0 0x0\n"), None);
        assert_eq!(parse_system_call("-1 0x7ffc 0x7f12\n"), None);
    }
}
