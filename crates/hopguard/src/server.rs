//! A small server for the control socket and for metrics. Whatever its clients do, it takes a
//! bounded number of threads and bytes, and neither silent nor slow clients can keep others out.

mod seats;

use std::io::{self, ErrorKind, Read, Write};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use socket2::Socket;

use self::seats::{Seat, Seats};

const MAX_REQUEST_BYTES: usize = 8192;
const PATIENCE: Duration = Duration::from_secs(5);

/// A connection whose turn it is.
pub struct Client(Seat);

impl Client {
    /// Sends an answer. A client that is slow to take it is cut off if others are waiting.
    pub fn send(&self, answer: &[u8]) -> io::Result<()> {
        self.0.while_writing(|mut socket| socket.write_all(answer))
    }

    /// For a stream that keeps its turn however long it lasts. The caller must limit how many there are.
    pub fn socket(&self) -> &Socket {
        self.0.socket()
    }
}

/// Calls `answer`, on a thread of its own, with each request up to `terminator`, or with why there is none.
pub fn spawn(
    name: &'static str,
    listener: Socket,
    terminator: &'static [u8],
    answer: impl Fn(Result<&[u8], &'static str>, &Client) -> io::Result<()> + Send + Sync + 'static,
) -> io::Result<()> {
    let (answer, seats) = (Arc::new(answer), Arc::<Seats>::default());
    let accept = move || {
        loop {
            let Ok((socket, address)) = listener.accept() else {
                thread::sleep(Duration::from_millis(50));
                continue;
            };
            let (seat, answer) =
                (seats.take(socket, address.as_socket().map(|address| address.ip())), Arc::clone(&answer));
            let serve = move || {
                let request = read_request(seat.socket(), terminator);
                let answered = seat
                    .await_turn()
                    .and_then(|()| seat.socket().set_write_timeout(Some(PATIENCE)))
                    .and_then(|()| answer(request.as_deref().map_err(|why| *why), &Client(seat)));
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
