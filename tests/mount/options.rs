//! Mount options do what they say, or are refused.

use crate::common::mount::Scratch;
use crate::common::shell::*;

#[test]
fn sync_and_dirsync_make_each_change_of_names_durable() {
    let changes = [
        ("mkdir d", "test -d d"),
        (": >d/f", "test -f d/f"),
        ("ln d/f g", "test -f g"),
        ("ln -s g link", "test -L link"),
        ("mkfifo pipe", "test -p pipe"),
        ("mv g h", "test -f h -a ! -e g"),
        ("rm d/f", "test ! -e d/f"),
        ("rmdir d", "test ! -e d"),
    ];
    let with_sync =
        [("chmod 700 h", "test -x h"), ("setfattr -n user.a h", "getfattr -n user.a h")];
    for (first, remount, more) in
        [("sync", "rw", &with_sync[..]), ("dirsync", "rw", &[]), ("rw", "dirsync", &[])]
    {
        let scratch = Scratch::formatted("--size 64M");
        for (change, check) in changes.iter().chain(more) {
            let mount = scratch.mount_with(first);
            sh(
                &scratch,
                &format!("zonal mount volume.img mnt -o remount,{remount}; cd mnt; {change}"),
            );
            mount.kill();
            let mount = scratch.mount();
            sh(&scratch, &format!("cd mnt; {check}"));
            mount.unmount();
        }
    }
}

#[test]
fn a_remount_changes_an_option_or_refuses_it() {
    let scratch = Scratch::formatted("--size 64M");
    let mount = scratch.mount_with("threads=4,cache=16M");
    let remount = |options: &str| format!("zonal mount volume.img mnt -o remount,{options}");
    let fixed = "threads=8 cache=1M memory=1G nolinger discard noacl noallow_other nowriteback log=f \
                 backend=pmem hdd=disk mios=d victim=greedy";
    for option in fixed.split_whitespace() {
        assert!(sh_fails(&scratch, &remount(option)).contains(option), "{option}");
    }
    sh(&scratch, &remount("threads=4,cache=16384k,backend=file,acl,oom_score_adj=500,noexec,sync"));
    assert_eq!(output_of(&scratch, &format!("cat /proc/{}/oom_score_adj", mount.pid())), "500");
    let shown = output_of(&scratch, "findmnt -no OPTIONS mnt");
    assert!(shown.contains(",noexec") && shown.contains(",sync"), "{shown}");
    mount.unmount();
}

#[test]
fn an_unprivileged_mount_gives_fusermount_no_default_option_and_refuses_suid() {
    // fusermount3 3.19 refuses `atime`, and so does this stand-in for it.
    let printed = sh_with_fuse_for_all(
        &Scratch::empty(),
        r#"echo '#!/bin/sh' >bin/fusermount3 && cat >>bin/fusermount3 <<TEXT
case ",\$2," in *,atime,*) echo "unknown option 'atime'" >&2; exit 1 ;; esac
exec $(command -v fusermount3) "\$@"
TEXT
        chmod +x bin/fusermount3 && as_nobody mkfs-zonal --sparse --size 64M image >/dev/null
        as_nobody zonal mount image mnt && as_nobody zonal umount mnt
        ! as_nobody zonal mount image mnt -o suid 2>&1"#,
    );
    assert!(printed.contains("only root may mount with suid"), "{printed}");
}
