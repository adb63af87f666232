//! Prometheus metrics over HTTP.

mod exposition;

use std::io;
use std::net::{SocketAddr, TcpListener};

use anyhow::Result;
use hopguard_dataplane::Sessions;

use crate::daemon::Remote;
use crate::failure::refused;
use crate::server::{self, Client};

pub fn serve(address: SocketAddr, remote: Remote) -> Result<()> {
    let listener = TcpListener::bind(address)
        .map_err(|error| refused(format!("cannot serve metrics on {address}: {error}; change metrics.listen")))?;
    tracing::info!("metrics are at http://{}/metrics", listener.local_addr()?);
    Ok(server::spawn("metrics", listener.into(), b"\r\n\r\n", move |request, client| answer(request, client, &remote))?)
}

fn answer(request: Result<&[u8], &'static str>, client: &Client, remote: &Remote) -> io::Result<()> {
    let mut words = request.unwrap_or_default().split(|byte| matches!(byte, b' ' | b'?'));
    let (method, path) = (words.next(), words.next());
    let (status, body) = match (request, method, path) {
        (Err(why), ..) => ("400 Bad Request", format!("{why}\n")),
        (_, Some(b"GET" | b"HEAD"), Some(b"/metrics")) => match scrape(remote) {
            Some(metrics) => ("200 OK", metrics),
            None => ("503 Service Unavailable", "the appliance is stopping\n".into()),
        },
        (_, Some(b"GET" | b"HEAD"), _) => ("404 Not Found", "the metrics are at /metrics\n".into()),
        _ => ("405 Method Not Allowed", "use GET\n".into()),
    };
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\nContent-Length: {}\r\nConnection: close\r\n\r\n",
        body.len()
    );
    client.send(head.as_bytes())?;
    client.send(if method == Some(b"HEAD") { &[] } else { body.as_bytes() })
}

fn scrape(remote: &Remote) -> Option<String> {
    let (report, reload_failed) = remote.ask(|daemon| {
        let sessions = if daemon.appliance.config().metrics.per_session { Sessions::All } else { Sessions::None };
        (daemon.report(&sessions), daemon.reload_failed)
    })?;
    Some(exposition::render(&report, reload_failed))
}
