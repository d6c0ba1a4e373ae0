//! Setuid and setgid after a change. The host's file system is the control for every case.

use crate::common::MIB;
use crate::common::mount::Scratch;
use crate::common::shell::*;
use crate::common::writers::*;

/// Prints the mode of a new file after each change by each user, as the kernel has cached it and
/// after that as a program would get it. User 1 owns the file, and user 2 is in its group.
const MATRIX: &str = r#"
    for mode in 6777 2767 4766; do for user in 0:0 1:1 2:5 3:3; do
      for change in 'echo x >>f' 'dd if=/dev/zero of=f bs=4k count=1 conv=notrunc oflag=direct' \
          'fallocate -l 20000 f' 'fallocate -p -o 100 -l 1 f' 'truncate -s 9 f' ': >f' \
          'chown : f' 'chown 1 f' 'touch f' 'cat f'; do
        rm -f f && head -c 8192 /dev/zero >f && chown 1:5 f && chmod $mode f && status=0
        setpriv --reuid="${user%:*}" --regid="${user#*:}" --clear-groups sh -c "$change" >/dev/null 2>&1 || status=1
        echo "$mode $user $change: $status $(stat --cached=always -c %a f) $(stat -c %a f)"
      done
    done; done
"#;

#[test]
fn setuid_and_setgid_go_when_they_do_on_the_host() {
    let scratch = Scratch::formatted("--size 128M");
    let expected = output_of(&scratch, &format!("mkdir host && cd host && {MATRIX}"));
    assert!(
        expected.contains("2767 3:3 echo x >>f: 0 767 767")
            && expected.contains("0:0 chown : f: 0 777")
    );
    for (options, room) in [("suid", 100 * MIB), ("suid", MIB), ("suid,nowriteback", MIB)] {
        let mount = scratch.mount_with(options);
        leave(&scratch, room.min(scratch.status().capacity_bytes as usize / 2));
        let found = output_of(&scratch, &format!("cd mnt && {MATRIX}"));
        let wrong: Vec<_> = found.lines().zip(expected.lines()).filter(|(a, b)| a != b).collect();
        assert!(wrong.is_empty() && found == expected, "{options}: {wrong:#?}");
        mount.unmount();
    }
}

#[test]
fn a_program_that_another_user_changed_no_longer_runs_as_its_owner() {
    // With nowriteback, a descriptor that can also read bypasses the kernel's own check.
    for (options, redirection) in [("suid", ">>"), ("suid,nowriteback", "1<>")] {
        let scratch = Scratch::formatted("--size 64M");
        let mount = scratch.mount_with(options);
        let other = "setpriv --reuid=2 --regid=2 --clear-groups";
        sh(&scratch, "install -o 1 -g 2 -m 6775 /usr/bin/id mnt/id");
        assert_eq!(output_of(&scratch, &format!("{other} mnt/id -u")), "1");
        sh(&scratch, &format!(r"{other} sh -c 'printf \\177 {redirection}mnt/id'"));
        assert_eq!(output_of(&scratch, &format!("{other} mnt/id -u")), "2");
        mount.unmount();
    }
}
