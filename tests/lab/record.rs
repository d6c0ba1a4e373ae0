//! `zonal-lab record`, on the host's file system.

use std::fs;

use crate::common::mount::Scratch;
use crate::common::shell::{exits, output_of, sh};
use crate::run::json;

/// The events of a recording, without times and threads, and without those that change nothing.
fn changes(scratch: &Scratch) -> Vec<String> {
    let recording = fs::read_to_string(scratch.path("recording")).unwrap();
    let events = recording.lines().filter_map(|line| line.splitn(3, ' ').nth(2));
    let is_change =
        |event: &&str| !["open", "close", "thread"].iter().any(|w| event.starts_with(w));
    events.filter(is_change).map(String::from).collect()
}

#[test]
fn each_kind_of_call_is_recorded_without_privileges_or_contents() {
    let scratch = Scratch::empty();
    let script = "cd data; mkdir d; printf private > 'd/a b'; printf more >> 'd/a b'; sync d/a*
        ln d/a* link; mv link moved; dd if=old of=/dev/null bs=5 count=1 status=none
        truncate -s 9000 moved; fallocate -p -o 0 -l 4096 old; exec 3>> moved; rm -r d moved
        printf late >&3; printf elsewhere > ../outside";
    fs::write(scratch.path("script"), script).unwrap();
    sh(
        &scratch,
        r#"mkdir data; seq 2000 > data/old; install "$(command -v zonal-lab)" .; chown -R nobody .
        as_user 65534 - ./zonal-lab record -o recording --under data -- sh script"#,
    );
    let expected = "found 2 1 old 8893; filled 2 0 8893; mkdir 3 1 d; create 4 3 a%20b; write 4 0 7; \
        write 4 7 4; sync 4; link 4 1 link; rename 1 link 1 moved; read 2 0 5; truncate 4 9000; \
        punch 2 0 4096; sync 2; unlink 3 a%20b; rmdir 1 d; delete 3; unlink 1 moved; write 4 9000 4; \
        delete 4";
    assert_eq!(changes(&scratch).join("; "), expected);
    let recording = fs::read_to_string(scratch.path("recording")).unwrap();
    assert!(recording.contains(" thread mv\n") && !recording.contains("private"));
}

#[test]
fn hints_and_the_names_of_threads_are_recorded_and_what_is_not_seen_is_said() {
    let scratch = Scratch::empty();
    let script = "import ctypes, fcntl, mmap, os, struct, threading
def work():
    ctypes.CDLL(None).prctl(15, b'flusher')
    file = os.open('data/table', os.O_CREAT | os.O_RDWR)
    fcntl.fcntl(file, 1036, struct.pack('Q', 4))
    os.pwrite(file, bytes(4096), 8192)
    mmap.mmap(file, 4096)
threading.Thread(target=work).start()";
    fs::write(scratch.path("script"), script).unwrap();
    let notes = output_of(
        &scratch,
        "mkdir data; zonal-lab record -o recording --under data -- python3 script 2>&1",
    );
    assert_eq!(changes(&scratch), ["create 2 1 table", "hint 2 4", "write 2 8192 4096"]);
    assert!(fs::read_to_string(scratch.path("recording")).unwrap().contains(" thread flusher\n"));
    assert!(notes.contains("shared mappings are not seen"), "{notes}");
}

#[test]
fn sqlite_is_predicted_to_write_what_it_writes_on_a_mount() {
    let scratch = Scratch::formatted("--size 256M");
    let updates =
        (0..100).map(|n| format!("UPDATE t SET b = zeroblob(901) WHERE rowid % 100 = {n};"));
    let script = "CREATE TABLE t AS SELECT zeroblob(900) b FROM generate_series(1, 2000);";
    fs::write(scratch.path("script"), script.to_owned() + &updates.collect::<String>()).unwrap();
    let mount = scratch.mount();
    sh(
        &scratch,
        "sqlite3 mnt/db < script; zonal-lab record -o recording.gz -- sqlite3 db < script",
    );
    mount.unmount();
    let predicted = json("predict - --size 32M", fs::read(scratch.path("recording.gz")).unwrap());
    let ratio = predicted[0]["user_bytes"].as_f64().unwrap() / scratch.status().user_bytes as f64;
    assert!((ratio - 1.0).abs() < 0.01, "{ratio}");
}

#[test]
fn the_command_keeps_its_status_and_a_mistake_costs_no_file() {
    let scratch = Scratch::empty();
    exits(&scratch, 7, "zonal-lab record -o recording -- sh -c 'echo 1 > file; exit 7'");
    assert!(changes(&scratch).last().unwrap().starts_with("write "));
    let before = changes(&scratch);
    assert!(exits(&scratch, 1, "zonal-lab record -o recording -- absent").contains("no program"));
    assert!(exits(&scratch, 1, "zonal-lab record -o file -- true").contains("not a recording"));
    assert_eq!((changes(&scratch), output_of(&scratch, "cat file")), (before, "1".into()));
    exits(&scratch, 137, "zonal-lab record -o recording -- sh -c 'echo 1 > new; kill -9 $$'");
    sh(&scratch, "zonal-lab predict recording --size 32M");
}
