//! The appliance's side of each request.

use std::io::{self, BufWriter, ErrorKind, Read};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result};
use hopguard_capture::CommentedWriter;
use hopguard_config::suggestion;
use hopguard_dataplane::{Appliance, Filter, Sample, Sampler, Sessions};
use hopguard_gtsm::{Class, SessionId};
use hopguard_packet::Bytes;
use serde::Serialize;
use socket2::Socket;

use super::{Reply, Request, Sampling};
use crate::daemon::{Daemon, Remote};
use crate::failure::{is_refusal, refused};
use crate::server::Client;

/// With the sampler's page, this bounds a sample at 12,800 frames a second.
const SAMPLING_INTERVAL: Duration = Duration::from_millis(10);

pub(super) fn answer(request: Result<&[u8], &'static str>, client: &Client, remote: &Remote) -> io::Result<()> {
    let unknown = |_| refused("the appliance does not know this request; is it another version of hopguard?");
    match request.map_err(anyhow::Error::msg).and_then(|request| serde_json::from_slice(request).map_err(unknown)) {
        Ok(Request::Show(sessions)) => reply(
            client,
            ask(remote, move |daemon| {
                if let Sessions::Named(name) = &sessions {
                    require_session(&daemon.appliance, name)?;
                }
                Ok(daemon.report(&sessions))
            }),
        ),
        Ok(Request::Reload) => {
            reply(client, ask(remote, |daemon| Ok(Arc::clone(&daemon.reloader))).and_then(|reloader| reloader.reload()))
        }
        Ok(Request::Capture(sampling)) => capture(client, remote, sampling),
        Err(error) => reply::<()>(client, Err(error)),
    }
}

fn ask<T: Send + 'static>(
    remote: &Remote,
    errand: impl FnOnce(&mut Daemon) -> Result<T> + Send + 'static,
) -> Result<T> {
    remote.ask(errand).context("the appliance is stopping")?
}

fn reply<T: Serialize>(client: &Client, result: Result<T>) -> io::Result<()> {
    let reply = match result {
        Ok(value) => Reply::Ok(value),
        Err(error) if is_refusal(&error) => Reply::Refused(format!("{error:#}")),
        Err(error) => Reply::Failed(format!("{error:#}")),
    };
    let mut line = serde_json::to_vec(&reply)?;
    drop(reply);
    line.push(b'\n');
    client.send(&line)
}

fn require_session(appliance: &Appliance, name: &str) -> Result<()> {
    let names = || appliance.config().rules.sessions.iter().map(|session| &*session.name).chain([SessionId::ND_NAME]);
    if names().any(|known| known == name) {
        return Ok(());
    }
    let fix = suggestion(name, names())
        .map_or("`hopguard show` lists them".into(), |near| format!("did you mean \"{near}\"?"));
    Err(refused(format!("no session is named \"{name}\"; {fix}")))
}

fn capture(client: &Client, remote: &Remote, sampling: Sampling) -> io::Result<()> {
    let mut filter = Filter::default();
    filter.class = Class::ALL.iter().copied().find(|class| Some(class.name()) == sampling.class.as_deref());
    (filter.session, filter.snap_len) = (sampling.session, sampling.snap_len.into());
    let started = ask(remote, |daemon| {
        let appliance = &mut daemon.appliance;
        filter.session.iter().try_for_each(|name| require_session(appliance, name))?;
        let sampler = appliance.start_sampling(filter).context("another capture is running; wait for it to end")?;
        let epoch = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().saturating_sub(appliance.uptime());
        Ok((sampler, epoch, appliance.config().link_names.clone()))
    });
    let (sampler, epoch, links) = match started {
        Ok(started) => started,
        Err(error) => return reply::<()>(client, Err(error)),
    };
    let streamed = reply(client, Ok(()))
        .and_then(|()| stream(client.socket(), &sampler, epoch, &links, sampling.count, sampling.duration));
    remote.ask(|daemon| daemon.appliance.stop_sampling(sampler));
    streamed
}

/// Streams until the count or the time is up, or the client closes its side.
fn stream(
    mut client: &Socket,
    sampler: &Sampler,
    epoch: Duration,
    links: &[String],
    mut left: u64,
    duration: Duration,
) -> io::Result<()> {
    let began = Instant::now();
    let mut writer = CommentedWriter::new(BufWriter::new(client), links.iter().map(String::as_str))?;
    client.set_read_timeout(Some(SAMPLING_INTERVAL))?;
    while left != 0 && began.elapsed() < duration {
        writer.flush()?;
        let is_waiting = |error: io::Error| matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted);
        let goes_on = client.read(&mut [0]).is_err_and(is_waiting);
        sampler.collect(|samples| {
            samples.iter().take(usize::try_from(left).unwrap_or(usize::MAX)).try_for_each(|sample| {
                left -= 1;
                let frame = Bytes::partial(&sample.bytes, sample.wire_len);
                writer.write(sample.link.0.into(), epoch + sample.time, frame, &comment(sample))
            })
        })?;
        if !goes_on {
            break;
        }
    }
    writer.flush()
}

fn comment(sample: &Sample) -> String {
    let session = if sample.session.is_empty() { String::new() } else { format!(" session={}", sample.session) };
    match (sample.verdict, sample.sent) {
        (Some(verdict), _) => {
            let action = if verdict.action.delivers() { "deliver" } else { "drop" };
            let ttl = verdict.ttl().map(|ttl| format!(" ttl={ttl}")).unwrap_or_default();
            format!(
                "direction=in class={} lane={} action={action} reason={}{ttl}{session}",
                verdict.class(),
                verdict.lane,
                verdict.reason
            )
        }
        (None, Some(sent)) => {
            format!("direction=out reason={} ttl={}{session}", sent.reason(), sent.ttl)
        }
        (None, None) => "direction=out reason=no_session".into(),
    }
}
