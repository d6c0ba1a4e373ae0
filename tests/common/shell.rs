//! Runs commands as a user would type them, in a scratch folder that holds `volume.img` and `mnt`.

use std::path::Path;
use std::process::Command;

use crate::common::mount::{Scratch, ZONAL, command, run};

/// Makes `tree`, with one of everything that a file system can hold.
pub const MAKE_TREE: &str = r#"
mkdir -p tree/a/b/c tree/empty tree/shared && cd tree
echo hello > small; : > nothing; seq 900000 > a/large
echo start > a/sparse; echo middle | dd of=a/sparse bs=1M seek=70 status=none; truncate -s 100M a/sparse
echo odd > $'new\nline \xff\e[31m'; echo long > "$(printf 'n%.0s' {1..255})"
ln small a/b/c/link; ln small a/link; ln -s ../small a/relative; ln -s /nowhere dangling
ln -P dangling a/dangling; mkfifo fifo; mknod char c 511 70000; mknod block b 240 3
cp small setuid; chown 1000:2000 setuid a/b; chown -h 3000:3001 dangling; chmod 6755 setuid
setfattr -n user.note -v 0x00ff00 small; setfattr -n user.empty a; setfattr -hn trusted.t -v x dangling
setfattr -n security.capability -v 0x0100000200200000000000000000000000000000 setuid
setfacl -m u:1000:rw,g:2000:r,m::r a/large fifo; echo before > shared/older
setfacl -m u:1001:rwx,d:u:1001:rwx shared; echo after > shared/newer; mkdir shared/sub
chmod 3775 shared; chmod 500 a/b/c; chmod 0 nothing; chmod 751 .
touch -d '1961-04-12 06:07:08.123456789' small; touch -hd '2200-01-01 00:00:00.5' dangling a/b
cd ..
"#;

/// `describe DIR` prints all about a tree that a copy must keep, but for access times.
const DESCRIBE: &str = r#"
describe() (
  cd "$1"
  find . -printf '%p %y %m %U:%G %T@' \( -type d -printf '\n' -o -printf ' %n %s %l\n' \) | sort
  find . \( -type b -o -type c \) -exec stat -c '%n %t:%T' {} + | sort
  find . -type f -size +0 -exec cksum {} + | sort
  find . -print0 | sort -z | xargs -0 getfattr -h -d -m - -e hex
)
same() { describe "$1" > first.txt; describe "$2" > second.txt; diff -a first.txt second.txt; }
as_user() { setpriv --reuid "$1" --regid "$1" "${2/%-/--clear-groups}" "${@:3}"; }
"#;

fn shell(scratch: &Scratch, script: &str) -> Command {
    let programs = Path::new(ZONAL).parent().unwrap().display();
    let mut shell = command("bash");
    shell.arg("-c").arg(format!("set -euo pipefail; umask 022; {DESCRIBE}\n{script}"));
    shell.env("PATH", format!("{programs}:{}", std::env::var("PATH").unwrap()));
    shell.env("TZ", "UTC").current_dir(scratch.path(""));
    shell
}

/// Runs a script that must succeed, and returns its standard output.
#[track_caller]
pub fn sh(scratch: &Scratch, script: &str) -> String {
    run(&mut shell(scratch, script))
}

/// The same, without the last line's end.
#[track_caller]
pub fn output_of(scratch: &Scratch, script: &str) -> String {
    sh(scratch, script).trim_end().into()
}

/// Runs a script that must fail, and returns its error output.
#[track_caller]
pub fn sh_fails(scratch: &Scratch, text: &str) -> String {
    let output = shell(scratch, text).output().unwrap();
    assert!(!matches!(output.status.code(), Some(0 | 124 | 127 | 137)), "{text}: {output:?}");
    String::from_utf8_lossy(&output.stderr).into()
}

/// Runs a script in a mount namespace where any user may mount. `as_nobody` runs a command as one,
/// who owns the folder and finds Zonal's programs in `bin`.
#[track_caller]
pub fn sh_with_fuse_for_all(scratch: &Scratch, text: &str) -> String {
    // This namespace's copies of other tests' mounts would keep their daemons from ending.
    let setup = r#"
        umount --all --lazy --internal-only --types fuse.zonal || true
        trap 'umount --all --lazy --internal-only --types fuse.zonal' EXIT
        mkdir bin node && mount -t tmpfs node node && mknod -m 666 node/fuse c 10 229
        mount --bind node/fuse /dev/fuse
        install "$(command -v zonal)" "$(command -v mkfs-zonal)" bin && chown -R nobody .
        as_nobody() { PATH=$PWD/bin:$PATH setpriv --reuid=65534 --regid=65534 --clear-groups "$@"; }
    "#;
    std::fs::write(scratch.path("script"), [setup, text].join("\n")).unwrap();
    output_of(scratch, "unshare --mount bash -euo pipefail script")
}

/// Runs a script that must exit with `status`, and returns its standard error.
#[track_caller]
pub fn exits(scratch: &Scratch, status: i32, script: &str) -> String {
    let output = shell(scratch, script).output().unwrap();
    let errors = String::from_utf8_lossy(&output.stderr).into_owned();
    assert_eq!(output.status.code(), Some(status), "{script}\n{errors}");
    errors
}

/// Requires a command to fail with one line that has `words` in it, and to leave the image as it was.
#[track_caller]
pub fn refused(scratch: &Scratch, script: &str, words: &str) {
    let state = || {
        let image = scratch.image().metadata().unwrap();
        (!scratch.is_mounted()).then(|| (image.len(), image.modified().unwrap()))
    };
    let before = state();
    let errors = exits(scratch, 1, script);
    assert!(errors.contains(words) && errors.lines().count() == 1, "{script}\n{errors}");
    assert_eq!(state(), before, "{script} changed the image");
}
