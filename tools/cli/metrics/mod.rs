//! `zonal metrics`: a volume's figures for Prometheus, printed once or served over HTTP.

mod exposition;
mod http;

use std::io::Write;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use zonal::control::Request;

use crate::target::Target;

#[derive(clap::Args)]
pub struct Args {
    /// A mount point or a device
    target: PathBuf,
    /// Serve /metrics over HTTP. A port alone is on loopback [default: 127.0.0.1:19737]
    #[arg(long, value_name = "[ADDRESS:]PORT", value_parser = address)]
    #[arg(num_args = 0..=1, default_missing_value = "19737")]
    listen: Option<SocketAddr>,
}

fn address(text: &str) -> Result<SocketAddr, &'static str> {
    let port = text.strip_prefix("localhost:").unwrap_or(text).parse::<u16>();
    let address = port.map(|port| (Ipv4Addr::LOCALHOST, port).into()).or_else(|_| text.parse());
    address.map_err(|_| "give a port, or an address and a port such as [::1]:19737")
}

pub fn run(args: &Args) -> Result<()> {
    let text = scrape(&args.target)?;
    let Some(address) = args.listen else {
        return Ok(std::io::stdout().write_all(text.as_bytes())?);
    };
    let listener = TcpListener::bind(address)
        .map_err(|error| anyhow::anyhow!("{error}; give --listen another port or address"))
        .with_context(|| format!("cannot listen on {address}"))?;
    eprintln!("zonal: serving http://{}/metrics", listener.local_addr()?);
    http::serve(&listener, || scrape(&args.target))
}

/// The volume is open only meanwhile, so that it can be unmounted and mounted between scrapes.
fn scrape(path: &Path) -> Result<String> {
    let target = Target::open(path)?;
    let zones: Vec<_> = target.ask(&Request::Zones)?;
    let activity: Option<_> = target.ask(&Request::Activity)?;
    Ok(exposition::text(&target.ask(&Request::Status)?, &zones, activity.as_ref()))
}
