//! Finds the options that mount(8) keeps from its helpers.
//!
//! It leaves out those that only undo another, such as `suid` and `exec`, since for most file systems
//! they are the default. Zonal's default is `nosuid,nodev`, and a remount keeps what it is not told
//! to change, so the helper reads them where mount(8) did.

use std::path::Path;
use std::process::Command;

/// Each with its opposite, which mount(8) does pass on.
const STRIPPED: [(&str, &str); 5] = [
    ("suid", "nosuid"),
    ("dev", "nodev"),
    ("exec", "noexec"),
    ("atime", "noatime"),
    ("async", "sync"),
];

/// The options that root gave mount(8), on its command line or in fstab. `None` if something else
/// ran the helper.
pub fn asked_of_mount(device: &Path, directory: &Path) -> Option<Vec<String>> {
    let parent = format!("/proc/{}", nix::unistd::getppid());
    let is_mount = std::fs::read(format!("{parent}/comm")).is_ok_and(|name| name == b"mount\n");
    if !is_mount || !nix::unistd::getuid().is_root() {
        return None;
    }
    let arguments = std::fs::read(format!("{parent}/cmdline")).ok()?;
    let arguments = String::from_utf8_lossy(&arguments);
    let mut fstab = Command::new("findmnt");
    fstab.args(["--fstab", "--evaluate", "--noheadings", "--raw", "--output=OPTIONS", "--source"]);
    let entry = fstab.arg(device).arg("--mountpoint").arg(directory).output();
    let entry = entry.map_or(String::new(), |entry| String::from_utf8_lossy(&entry.stdout).into());
    let lists = entry.lines().take(1).chain(option_lists(arguments.split('\0')));
    Some(lists.flat_map(|list| list.split(',')).map(String::from).collect())
}

/// Adds to the options that were `passed` those that were `asked` for and left out.
pub fn restore(passed: &mut Vec<String>, asked: &[String]) {
    for (option, opposite) in STRIPPED {
        let has = |options: &[String], wanted| options.iter().any(|option| option == wanted);
        if has(asked, option) && !has(passed, opposite) {
            passed.push(option.into());
        }
    }
}

/// The values of `-o` and `--options`.
fn option_lists<'a>(mut arguments: impl Iterator<Item = &'a str>) -> Vec<&'a str> {
    let mut lists = Vec::new();
    while let Some(argument) = arguments.next().filter(|&argument| argument != "--") {
        // These short flags take no value, so `o` may follow them.
        let short = argument
            .strip_prefix('-')
            .map(|flags| flags.trim_start_matches(|c| "acfFlnrsvw".contains(c)));
        match argument
            .strip_prefix("--options=")
            .or(short.and_then(|flags| flags.strip_prefix('o')))
        {
            Some("") => lists.extend(arguments.next()),
            Some(list) => lists.push(list),
            None if argument == "--options" => lists.extend(arguments.next()),
            None => {}
        }
    }
    lists
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn options_are_found_in_every_spelling_and_nowhere_else() {
        let line =
            "mount -t zonal -o a,b -oc -vo d --options e --options=f -O g -tzonal dev -- -oh";
        assert_eq!(option_lists(line.split(' ')), ["a,b", "c", "d", "e", "f"]);
    }

    #[test]
    fn an_option_that_its_opposite_overrode_is_not_restored() {
        let mut passed = vec!["rw".into(), "nodev".into()];
        restore(&mut passed, &["suid", "dev", "nodev"].map(String::from));
        assert_eq!(passed, ["rw", "nodev", "suid"]);
    }
}
