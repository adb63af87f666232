//! A TCP exchange like a login's: the client types, and the router echoes.

use std::io::{Read, Write};
use std::net::{IpAddr, Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use crate::{Namespace, PATIENCE};

const PORT: u16 = 22;
const BETWEEN_KEYS: Duration = Duration::from_millis(50);

pub struct Login {
    /// Stays open, so that the router answers a SYN flood as it would under sshd.
    _listener: TcpListener,
    ends: [TcpStream; 2],
    echoes: Arc<AtomicU64>,
    typist: Option<JoinHandle<()>>,
}

impl Login {
    pub fn open(client: &Namespace, router: &Namespace, address: IpAddr) -> Self {
        let listener = router.enter(|| TcpListener::bind((address, PORT))).expect("the router's port 22");
        let client = client.enter(|| TcpStream::connect_timeout(&(address, PORT).into(), PATIENCE)).expect("a login");
        let ends = [client, listener.accept().expect("a login").0];
        let [mut client, mut server] = ends.each_ref().map(|end| end.try_clone().expect("a socket"));
        let echoes = Arc::new(AtomicU64::new(0));
        let count = Arc::clone(&echoes);
        let typist = thread::spawn(move || {
            let pass = |from: &mut TcpStream, to: &mut TcpStream| {
                from.write_all(b"k").and_then(|()| to.read_exact(&mut [0])).is_ok()
            };
            while pass(&mut client, &mut server) && pass(&mut server, &mut client) {
                count.fetch_add(1, Ordering::Relaxed);
                thread::sleep(BETWEEN_KEYS);
            }
        });
        Self { _listener: listener, ends, echoes, typist: Some(typist) }
    }

    /// How many keys have gone to the router and come back.
    pub fn echoes(&self) -> u64 {
        self.echoes.load(Ordering::Relaxed)
    }
}

impl Drop for Login {
    fn drop(&mut self) {
        // This wakes a typist that waits for a lost key.
        self.ends.iter().for_each(|end| drop(end.shutdown(Shutdown::Both)));
        self.typist.take().map(JoinHandle::join);
    }
}
