//! `zonal metrics`, and its server.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use crate::common::commands::*;
use crate::common::mount::{Scratch, ZONAL, command, run};

fn promtool(scratch: &Scratch, text: &str) {
    fs::write(scratch.path("metrics"), text).unwrap();
    let input = File::open(scratch.path("metrics")).unwrap();
    run(command("promtool").args(["check", "metrics"]).stdin(input));
}

/// The values of a metric's series that have this among their labels.
fn values(text: &str, name: &str, label: &str) -> Vec<f64> {
    let name = format!("zonal_{name}{{");
    let series = text.lines().filter(|line| line.starts_with(&name) && line.contains(label));
    series.map(|line| line.rsplit(' ').next().unwrap().parse().unwrap()).collect()
}

#[test]
fn an_unmounted_volumes_metrics_pass_promtool_and_agree_with_its_status() {
    let scratch = hostile_volume();
    promtool(&scratch, &run(&mut zonal("metrics", &scratch.image())));
    churn(&scratch, "sepbit", 0.8);
    let (text, status) =
        (run(&mut zonal("metrics", &scratch.image())), json("status", &scratch.image()));
    promtool(&scratch, &text);
    for key in [
        "user_bytes",
        "gc_bytes",
        "metadata_bytes",
        "device_bytes",
        "flushes",
        "refused_writes",
        "dropped_bytes",
    ] {
        assert_eq!(values(&text, &format!("{key}_total"), ""), [status[key].as_f64().unwrap()]);
    }
    for key in ["used_bytes", "capacity_bytes", "free_zones", "damaged_files", "memory_bytes"] {
        assert_eq!(values(&text, key, ""), [status[key].as_f64().unwrap()]);
    }
    assert_eq!(values(&text, "zones", "").iter().sum::<f64>(), 64.0);
    assert_eq!(values(&text, "state", r#""ok""#), [1.0]);
    assert_eq!(values(&text, "mounted", ""), [0.0]);
    assert_eq!(values(&text, "last_scrub_timestamp_seconds", ""), [0.0]);
}

#[test]
fn histograms_count_each_request_once() {
    let scratch = hostile_volume();
    let mount = scratch.mount();
    (0..7).for_each(|file| write_synced(&mount.path(file.to_string()), 1 << 16));
    fs::rename(mount.path("0"), mount.path("kept")).unwrap();
    (1..3).for_each(|file| fs::remove_file(mount.path(file.to_string())).unwrap());
    let counts = [("fsync", 7.0), ("create", 7.0), ("rename", 1.0), ("unlink", 2.0)];
    let text = run(&mut zonal("metrics", &mount.root()));
    promtool(&scratch, &text);
    for (operation, count) in counts {
        let of = |part| values(&text, &format!("request_duration_seconds_{part}"), operation);
        assert_eq!(of("count"), [count], "{operation}");
        assert!(of("bucket").is_sorted() && of("bucket").last() == Some(&count));
        assert!(of("sum")[0] > 0.0);
    }
    mount.unmount();

    let mount = scratch.mount();
    fs::read(mount.path("kept")).unwrap();
    let text = run(&mut zonal("metrics", &mount.root()));
    assert_eq!(values(&text, "read_bytes_total", ""), [65536.0]);
    mount.unmount();
}

struct Server(Child, SocketAddr);

impl Server {
    fn start(target: &Path) -> Server {
        let mut command = Command::new(ZONAL);
        command.arg("metrics").arg(target).args(["--listen", "0"]).stderr(Stdio::piped());
        let mut server = Server(command.spawn().unwrap(), ([0; 4], 0).into());
        let line = BufReader::new(server.0.stderr.take().unwrap()).lines().next().unwrap().unwrap();
        server.1 = line.split('/').nth(2).unwrap().parse().expect(&line);
        assert!(server.1.ip().is_loopback(), "{line}");
        server
    }

    fn send(&self, request: &str) -> String {
        let mut stream = TcpStream::connect(self.1).unwrap();
        stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        let mut response = String::new();
        // The server hangs up on a request that is too long.
        let _ = write!(stream, "{request}\r\nHost: localhost\r\n\r\n");
        let _ = stream.read_to_string(&mut response);
        response
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

#[test]
fn the_server_is_on_loopback_and_outlasts_bad_clients_and_an_unmount() {
    const GET: &str = "GET /metrics HTTP/1.1";
    let scratch = hostile_volume();
    let mount = scratch.mount();
    let server = Server::start(&mount.root());
    let _silent = TcpStream::connect(server.1).unwrap();
    assert_eq!(server.send(&"x".repeat(1 << 16)), "");
    for (request, status) in [
        ("GET /file HTTP/1.1", 404),
        ("POST /metrics HTTP/1.1", 405),
        ("", 400),
        ("GET /metrics?a=b HTTP/1.0", 200),
    ] {
        assert!(server.send(request).starts_with(&format!("HTTP/1.1 {status} ")), "{request}");
    }
    assert!(server.send("HEAD /metrics HTTP/1.1").ends_with("\r\n\r\n"));
    let response = under_load(&mount.root(), || server.send(GET));
    let (head, body) = response.split_once("\r\n\r\n").unwrap();
    assert!(head.contains(&format!("Content-Length: {}\r", body.len())));
    assert_eq!(values(body, "mounted", ""), [1.0]);
    promtool(&scratch, body);

    let taken = refusal(&mut zonal(&format!("metrics --listen {}", server.1), &mount.root()));
    assert!(taken.contains("another port"), "{taken}");
    mount.unmount();
    assert!(server.send(GET).starts_with("HTTP/1.1 503 "));
    let _mount = scratch.mount();
    assert!(server.send(GET).starts_with("HTTP/1.1 200 "));
}
