//! A small server for the control socket and for metrics. Whatever its clients do, it takes a
//! bounded number of threads and bytes, and idle clients cannot lock others out.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read};
use std::net::Shutdown;
use std::sync::{Arc, Weak};
use std::thread;
use std::time::{Duration, Instant};

use socket2::Socket;

const MAX_REQUEST_BYTES: usize = 8192;
/// Connections still sending their request. One more pushes the oldest out.
const MAX_WAITING: usize = 32;
const MAX_ANSWERING: usize = 16;
const PATIENCE: Duration = Duration::from_secs(5);

/// Calls `answer`, on a thread of its own, with each request up to `terminator`, or with why there is none.
pub fn spawn(
    name: &'static str,
    listener: Socket,
    terminator: &'static [u8],
    answer: impl Fn(Result<&[u8], &'static str>, &Socket) -> io::Result<()> + Send + Sync + 'static,
) -> io::Result<()> {
    let answer = Arc::new(answer);
    let answering = Arc::new(());
    let mut waiting: VecDeque<Weak<Arc<Socket>>> = VecDeque::new();
    let accept = move || {
        loop {
            let Ok((client, _)) = listener.accept() else {
                thread::sleep(Duration::from_millis(50));
                continue;
            };
            waiting.retain(|ticket| ticket.strong_count() != 0);
            if waiting.len() >= MAX_WAITING
                && let Some(oldest) = waiting.pop_front().and_then(|ticket| ticket.upgrade())
            {
                let _ = oldest.shutdown(Shutdown::Both);
            }
            let client = Arc::new(client);
            let ticket = Arc::new(Arc::clone(&client));
            waiting.push_back(Arc::downgrade(&ticket));
            let (answer, answering) = (Arc::clone(&answer), Arc::downgrade(&answering));
            let serve = move || {
                let request = read_request(&client, terminator);
                drop(ticket);
                let _turn = answering.upgrade();
                let request =
                    if answering.strong_count() > MAX_ANSWERING { Err("too many clients; try again") } else { request };
                let answered = client
                    .set_write_timeout(Some(PATIENCE))
                    .and_then(|()| answer(request.as_deref().map_err(|why| *why), &client));
                if let Err(error) = answered {
                    tracing::debug!("a {name} client went away: {error}");
                }
            };
            // Without a thread the connection is simply closed.
            let _ = thread::Builder::new().name(name.into()).spawn(serve);
        }
    };
    thread::Builder::new().name(name.into()).spawn(accept).map(drop)
}

fn read_request(mut client: &Socket, terminator: &[u8]) -> Result<Vec<u8>, &'static str> {
    const LATE: &str = "the request did not arrive in time";
    let deadline = Instant::now() + PATIENCE;
    let (mut request, mut length) = (vec![0; MAX_REQUEST_BYTES], 0);
    while !request[..length].windows(terminator.len()).any(|window| window == terminator) {
        if length == MAX_REQUEST_BYTES {
            return Err("the request is too long");
        }
        let left = deadline.checked_duration_since(Instant::now()).ok_or(LATE)?;
        match client
            .set_read_timeout(Some(left.max(Duration::from_millis(1))))
            .and_then(|()| client.read(&mut request[length..]))
        {
            Ok(0) => return Err("the request was cut short"),
            Ok(count) => length += count,
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(_) => return Err(LATE),
        }
    }
    request.truncate(length);
    Ok(request)
}
