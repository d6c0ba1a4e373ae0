//! A cluster on top of Zonal: three etcd members on loopback, each on a volume of its own.

use std::collections::BTreeSet;
use std::fs::File;
use std::net::{Ipv4Addr, TcpListener};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use nix::sys::signal::Signal;
use parking_lot::Mutex;

use crate::common::mount::{Mount, Scratch, command, wait_until};

/// A running member. Dropping it kills it.
struct Etcd(Child);

impl Drop for Etcd {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

struct Cluster {
    volumes: [Scratch; 3],
    /// Each member's URL for clients, and for its peers.
    urls: [[String; 2]; 3],
    /// The keys whose writes were acknowledged. Each has itself as its value.
    acknowledged: Mutex<BTreeSet<String>>,
}

impl Cluster {
    fn new() -> Cluster {
        // The test has a loopback address to itself, so nothing takes a port while its member is
        // down. All the ports are held at once, so that they differ.
        let address = (Ipv4Addr::from_bits(0x7f80_0000 | std::process::id()), 0);
        let ports = [(); 3].map(|()| [(); 2].map(|()| TcpListener::bind(address).unwrap()));
        let url = |port: &TcpListener| format!("http://{}", port.local_addr().unwrap());
        Cluster {
            // etcd reserves two log files of 64 MB.
            volumes: [(); 3].map(|()| Scratch::formatted("--size 512M")),
            urls: ports.each_ref().map(|pair| pair.each_ref().map(url)),
            acknowledged: Mutex::default(),
        }
    }

    fn start(&self, member: usize) -> (Etcd, Mount<'_>) {
        let (scratch, [client, peer]) = (&self.volumes[member], &self.urls[member]);
        let mount = scratch.mount();
        let peers: Vec<_> =
            (0..3).map(|other| format!("m{other}={}", self.urls[other][1])).collect();
        let log = File::options().append(true).open(scratch.path("daemon.log")).unwrap();
        let etcd = Command::new("etcd")
            .args(["--name", &format!("m{member}"), "--initial-cluster", &peers.join(",")])
            .args(["--listen-client-urls", client, "--advertise-client-urls", client])
            .args(["--listen-peer-urls", peer, "--initial-advertise-peer-urls", peer])
            .args(["--logger", "zap", "--log-level", "warn"])
            .arg("--data-dir")
            .arg(mount.path("etcd"))
            .env("ETCD_UNSUPPORTED_ARCH", "arm64")
            .env("NO_PROXY", "*")
            .stdin(Stdio::null())
            .stderr(log)
            .spawn()
            .expect("etcd is installed");
        (Etcd(etcd), mount)
    }

    /// The output of etcdctl, if it succeeds.
    fn ask(&self, member: usize, arguments: &[&str]) -> Option<String> {
        let output = command("etcdctl")
            .args(["--endpoints", &self.urls[member][0], "--command-timeout=2s"])
            .args(arguments)
            .env("ETCDCTL_API", "3")
            .env("NO_PROXY", "*")
            .output()
            .unwrap();
        assert_ne!(output.status.code(), Some(127), "etcdctl is not installed");
        output.status.success().then(|| String::from_utf8(output.stdout).unwrap())
    }

    fn leader(&self) -> usize {
        let leads = |&member: &usize| {
            let status = self.ask(member, &["endpoint", "status"]);
            status.is_some_and(|line| line.split(", ").nth(4) == Some("true"))
        };
        let mut leader = None;
        wait_until("there is a leader", || {
            leader = (0..3).find(leads);
            leader.is_some()
        });
        leader.unwrap()
    }

    fn write(&self, member: usize, key: String) {
        if self.ask(member, &["put", &key, &key]).is_some() {
            self.acknowledged.lock().insert(key);
        }
    }

    fn await_writes(&self, more: usize) {
        let wanted = self.acknowledged.lock().len() + more;
        wait_until("writes are acknowledged", || self.acknowledged.lock().len() >= wanted);
    }

    /// Requires a member's own store to hold all that was acknowledged.
    fn check(&self, member: usize) {
        let mut all = None;
        wait_until("the member has caught up", || {
            all = self.ask(member, &["get", "--prefix", "key"]);
            all.is_some()
        });
        let lines: Vec<_> = all.as_ref().unwrap().lines().collect();
        assert!(lines.chunks(2).all(|pair| pair[0] == pair[1]));
        let held: BTreeSet<_> = lines.into_iter().map(String::from).collect();
        let lost: Vec<_> = self.acknowledged.lock().difference(&held).cloned().collect();
        assert!(lost.is_empty(), "member {member} lost {lost:?}");
    }
}

/// Stops the writers however the test ends.
struct Stop<'a>(&'a AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

#[test]
fn a_member_whose_daemon_is_killed_under_load_rejoins_with_nothing_acknowledged_lost() {
    let (cluster, stopped) = (&Cluster::new(), &AtomicBool::new(false));
    let mut members = [0, 1, 2].map(|member| Some(cluster.start(member)));
    std::thread::scope(|scope| {
        let _stop = Stop(stopped);
        for writer in 0..3 {
            scope.spawn(move || {
                for n in (0..).take_while(|_| !stopped.load(Relaxed)) {
                    cluster.write(writer, format!("key-{writer}-{n}"));
                }
            });
        }
        cluster.await_writes(40);
        let leader = cluster.leader();
        members[leader].as_mut().unwrap().1.signal(Signal::SIGKILL);
        members[leader] = None;
        cluster.await_writes(20);
        cluster.volumes[leader].fsck();
        members[leader] = Some(cluster.start(leader));
        cluster.await_writes(20);
        wait_until("it takes writes again", || {
            cluster.ask(leader, &["put", "back", "1"]).is_some()
        });

        // Peers could have made up for anything that one volume lost. Now none has a copy to give
        // but what its own volume kept.
        for (_, mount) in members.iter_mut().flatten() {
            mount.signal(Signal::SIGKILL);
        }
    });
    drop(members);
    let _members = [0, 1, 2].map(|member| cluster.start(member));
    (0..3).for_each(|member| cluster.check(member));
}
