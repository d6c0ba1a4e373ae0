//! Real programs on a real mount. The daemon is killed under each, and the program's own checks
//! must then pass, with everything that it had acknowledged.

use std::fs::{self, File};
use std::os::unix::fs::chown;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::common::mount::{Mount, Scratch, command, run, wait_until};

const NOBODY: u32 = 65534;

/// A program in the background, whose output goes to a file beside the image. Dropping it ends it.
struct Job {
    child: Child,
    output: PathBuf,
}

impl Job {
    fn start(scratch: &Scratch, name: &str, command: &mut Command) -> Job {
        let (output, errors) = (scratch.path(name), scratch.path(&format!("{name}.errors")));
        command.stdout(File::create(&output).unwrap()).stderr(File::create(errors).unwrap());
        Job { child: command.spawn().unwrap(), output }
    }

    fn lines(&self) -> Vec<String> {
        fs::read_to_string(&self.output).unwrap().lines().map(String::from).collect()
    }

    fn has_ended(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    #[track_caller]
    fn assert_running(&mut self) {
        let errors = self.output.with_added_extension("errors");
        assert!(!self.has_ended(), "it ended early: {}", fs::read_to_string(errors).unwrap());
    }

    /// `timeout` passes the signal on, and kills what is left ten seconds later.
    fn stop(&mut self, signal: Signal) {
        if !self.has_ended() {
            kill(Pid::from_raw(self.child.id() as i32), signal).unwrap();
            self.child.wait().unwrap();
        }
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        self.stop(Signal::SIGTERM);
    }
}

/// Kills the daemon, lets the jobs fail, and checks the volume. The dead mount stays until they
/// have ended, so that none of them writes to the directory beneath it.
fn crash(scratch: &Scratch, mut mount: Mount<'_>, jobs: &mut [Job]) {
    jobs.iter_mut().for_each(Job::assert_running);
    mount.signal(Signal::SIGKILL);
    wait_until("the programs fail", || jobs.iter_mut().all(Job::has_ended));
    drop(mount);
    scratch.fsck();
}

fn as_nobody(scratch: &Scratch, program: impl AsRef<Path>) -> Command {
    let mut command = command("setpriv");
    command.args([format!("--reuid={NOBODY}"), format!("--regid={NOBODY}")]).arg("--clear-groups");
    command.arg(program.as_ref()).current_dir(scratch.path(""));
    command
}

fn make_nobodys(directory: &Path) {
    fs::create_dir(directory).unwrap();
    chown(directory, Some(NOBODY), Some(NOBODY)).unwrap();
}

#[test]
fn sqlite_in_wal_mode_keeps_every_commit_of_four_processes() {
    let scratch = Scratch::formatted("--size 64M");
    let database = scratch.mount_point().join("bank.db");
    let query = |sql: &str| run(command("sqlite3").arg(&database).arg(sql)).trim().to_owned();
    let mut mount = scratch.mount();
    let schema = "PRAGMA journal_mode = WAL;
        CREATE TABLE entry(writer, number, filler, PRIMARY KEY(writer, number));
        CREATE TABLE total(entries); INSERT INTO total VALUES(0);";
    assert_eq!(query(schema), "wal");
    for round in 0..2 {
        let writers = 4 * round..4 * round + 4;
        let start = |writer: u32| {
            let mut script = ".timeout 60000\nPRAGMA synchronous = FULL;\n".to_owned();
            script.extend((1..5000).map(|number| {
                format!(
                    "BEGIN IMMEDIATE; INSERT INTO entry VALUES({writer}, {number}, randomblob(3000));
                     UPDATE total SET entries = entries + 1; COMMIT;\n.print {number}\n{}",
                    // A pause lets the others have the lock.
                    if number % 20 == 0 { ".shell sleep 0.02\n" } else { "" }
                )
            }));
            fs::write(scratch.path(&format!("{writer}.sql")), script).unwrap();
            let input = File::open(scratch.path(&format!("{writer}.sql"))).unwrap();
            let mut sqlite = command("stdbuf");
            sqlite.args(["-oL", "sqlite3", "-bail"]).arg(&database).stdin(input);
            Job::start(&scratch, &format!("writer{writer}"), &mut sqlite)
        };
        let mut jobs: Vec<_> = writers.clone().map(start).collect();
        wait_until("each has committed, and the log has wrapped", || {
            jobs.iter_mut().for_each(Job::assert_running);
            jobs.iter().all(|job| job.lines().len() >= 100)
        });
        crash(&scratch, mount, &mut jobs);

        mount = scratch.mount();
        assert_eq!(query("PRAGMA integrity_check"), "ok");
        assert_eq!(query("SELECT count(*) FROM entry"), query("SELECT entries FROM total"));
        for (writer, job) in writers.zip(&jobs) {
            let acknowledged = job.lines().len();
            let kept = query(&format!("SELECT count(*) FROM entry WHERE writer = {writer}"));
            assert!((acknowledged..=acknowledged + 1).contains(&kept.parse().unwrap()));
        }
    }
    mount.unmount();
}

/// Debian keeps the server's programs off the path.
fn postgres_program(name: &str) -> PathBuf {
    let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten();
    let programs = versions.map(|version| version.unwrap().path().join("bin").join(name));
    programs.filter(|program| program.exists()).max().unwrap_or(name.into())
}

#[test]
fn postgresql_keeps_every_transaction_of_pgbench() {
    let scratch = Scratch::formatted("--size 256M");
    let (data, sockets) = (scratch.mount_point().join("data"), scratch.path("sockets"));
    let program = |name: &str| {
        let mut command = as_nobody(&scratch, postgres_program(name));
        command.env_clear().env("PATH", "/usr/bin:/bin").env("LC_ALL", "C");
        command.env("PGDATA", &data).env("PGHOST", &sockets).env("PGDATABASE", "postgres");
        command
    };
    let query = |sql: &str| run(program("psql").args(["-XAtc", sql])).trim().to_owned();
    let serve = || {
        let mut postgres = program("postgres");
        postgres.args(["-c", "listen_addresses=", "-c", "shared_buffers=4MB", "-k"]).arg(&sockets);
        postgres.args(["-c", "dynamic_shared_memory_type=mmap", "-c", "restart_after_crash=off"]);
        let mut server = Job::start(&scratch, "postgres", &mut postgres);
        wait_until("the server answers", || {
            server.assert_running();
            program("pg_isready").output().unwrap().status.success()
        });
        server
    };
    let transactions = || query("SELECT count(*) FROM pgbench_history").parse::<u64>().unwrap();

    let mount = scratch.mount();
    make_nobodys(&data);
    make_nobodys(&sockets);
    run(program("initdb").args(["--data-checksums", "--wal-segsize=1", "--auth=peer"]));
    let server = serve();
    run(program("pgbench").args(["--initialize", "--quiet"]));
    let bench = Job::start(
        &scratch,
        "pgbench",
        program("pgbench").args(["-c4", "-T500", "--random-seed=1"]),
    );
    wait_until("transactions commit", || transactions() > 300);
    query("CHECKPOINT");
    let checkpointed = transactions();
    wait_until("more commit", || transactions() > checkpointed + 300);
    let mut jobs = [bench, server];
    crash(&scratch, mount, &mut jobs);
    let processed = jobs[0].lines().into_iter().find_map(|line| {
        line.strip_prefix("number of transactions actually processed: ")?.parse::<u64>().ok()
    });

    let mount = scratch.mount();
    let mut server = serve();
    let acknowledged = processed.expect("pgbench reports what it did");
    assert!((acknowledged..=acknowledged + 4).contains(&transactions()));
    let moved = query("SELECT sum(delta) FROM pgbench_history");
    for (column, table) in [("a", "accounts"), ("b", "branches"), ("t", "tellers")] {
        assert_eq!(query(&format!("SELECT sum({column}balance) FROM pgbench_{table}")), moved);
    }
    run(program("pg_amcheck").args(["--install-missing", "--heapallindexed"]));
    server.stop(Signal::SIGINT);
    run(program("pg_checksums").arg("--check"));
    mount.unmount();
}

#[test]
fn git_keeps_every_commit_through_repacking() {
    let scratch = Scratch::formatted("--size 64M");
    let repository = scratch.mount_point().join("repository");
    let shell = |script: &str| {
        let mut shell = command("sh");
        shell.env_clear().env("PATH", "/usr/bin:/bin").env("GIT_CONFIG_NOSYSTEM", "1");
        shell.args(["-ec", script]).current_dir(&repository);
        shell
    };
    let mut mount = scratch.mount();
    fs::create_dir(&repository).unwrap();
    run(&mut shell(
        "git init -q; git config core.fsync all; git config core.logAllRefUpdates false
         git config user.name test; git config user.email test@example.org",
    ));
    // git leaves its last rename unsynced, so a commit is acknowledged once a directory is synced.
    let work = "for n in $(seq 100000); do
            mkdir -p d$((n % 3)); head -c $((n * 1777 % 50000)) /dev/urandom > d$((n % 3))/f$((n % 7))
            git add -A; git commit -qm $n; sync .git; git rev-parse HEAD
            [ $((n % 8)) != 0 ] || git repack -adq
        done";
    for commits in [12, 16] {
        let mut jobs = [Job::start(&scratch, "git", &mut shell(work))];
        wait_until("commits are made", || {
            jobs[0].assert_running();
            jobs[0].lines().len() >= commits
        });
        crash(&scratch, mount, &mut jobs);

        mount = scratch.mount();
        let last = jobs[0].lines().pop().unwrap();
        run(&mut shell(&format!(
            "find .git -name '*.lock' -delete; git fsck --full --strict
             git merge-base --is-ancestor {last} HEAD; git reset -q --hard; git diff --quiet HEAD"
        )));
    }
    mount.unmount();
}

/// The file stressors that work only within `--temp-path`.
const STRESSORS: &str = "access chdir chmod chown copy-file dentry dir dirdeep fallocate fcntl \
    filename flock fpunch hdd link lockf readahead rename seek symlink sync-file touch utime xattr";

#[test]
fn the_file_stressors_of_stress_ng_verify_before_and_after_a_crash() {
    let scratch = Scratch::formatted("--size 512M");
    let stress = |directory: &str, seconds: &str| {
        let (mut stress, directory) =
            (as_nobody(&scratch, "stress-ng"), scratch.mount_point().join(directory));
        make_nobodys(&directory);
        stress
            .args(["--verify", "--seed", "1", "--timeout", seconds, "--temp-path"])
            .arg(directory);
        stress
            .args(STRESSORS.split_whitespace().flat_map(|name| [format!("--{name}"), "1".into()]));
        for name in ["fallocate", "hdd", "readahead", "sync-file"] {
            stress.args([format!("--{name}-bytes"), "8M".into()]);
        }
        stress.args(["--copy-file-bytes", "128M", "--seek-size", "8M", "--chdir-dirs", "64"]);
        stress.args(["--dentries", "128", "--dir-dirs", "128", "--dirdeep-inodes", "500"]);
        stress
    };
    let mut mount = scratch.mount();
    let mut job = Job::start(&scratch, "stress-ng", &mut stress("before", "500"));
    wait_until("the stressors are at work", || {
        job.assert_running();
        let status = scratch.status();
        status.user_bytes > 16 << 20 && status.flushes > 20
    });
    mount.signal(Signal::SIGKILL);
    job.stop(Signal::SIGINT);
    drop(mount);
    scratch.fsck();

    let mount = scratch.mount();
    run(command("rm").arg("-r").arg(mount.path("before")));
    run(&mut stress("after", "4"));
    mount.unmount();
    scratch.fsck();
}
