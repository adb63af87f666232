//! Clients of the metrics and of the control socket that are slow, or silent.

use std::io::{Read, Write};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use hopguard_tests::{Guard, SESSIONS, eventually};
use socket2::{Domain, SockAddr, Socket, Type};

use crate::control::{metrics_address, scrape};
use crate::link;

/// With their long names, these make an answer that no socket's buffer holds.
const MANY: usize = 6000;

fn guard() -> Guard {
    let session = |index| format!("[[session]]\nname = '{index:x>120}'\nprotocol = 'bgp'\npeer = '2001:2::{index}'\n");
    let sessions: String = (0..MANY).map(session).collect();
    let ports = link("net_null0,no-rx=1", "net_null1,no-rx=1");
    Guard::start(&format!("metrics.listen = '127.0.0.1:0'{SESSIONS}{sessions}{ports}"))
}

fn connect(address: &SockAddr, request: &[u8]) -> Socket {
    let mut client = Socket::new(address.domain(), Type::STREAM, None).unwrap();
    if address.domain() == Domain::IPV4 {
        client.set_recv_buffer_size(4096).and_then(|()| client.set_tcp_mss(536)).unwrap();
    }
    client
        .connect(address)
        .and_then(|()| client.write_all(request))
        .and_then(|()| client.set_nonblocking(true))
        .unwrap();
    client
}

/// Runs `honest` beside silent clients, and beside more slow readers than there are turns.
fn among_slow_clients(guard: &Guard, address: &SockAddr, request: &[u8], honest: impl FnOnce()) {
    let _silent: Vec<Socket> = (0..100).map(|_| connect(address, b"")).collect();
    let mut slow: Vec<Socket> = (0..20).map(|_| connect(address, request)).collect();
    let (running, ended) = mpsc::channel::<()>();
    // A little now and then, so that no write times out.
    let trickle = move || {
        while ended.recv_timeout(Duration::from_millis(500)) == Err(RecvTimeoutError::Timeout) {
            slow.iter_mut().for_each(|client| drop(client.read(&mut [0; 4096])));
        }
    };
    thread::scope(|scope| {
        scope.spawn(trickle);
        honest();
        drop(running);
    });
    // The data path's few, and one for each seat.
    let threads = || std::fs::read_dir(format!("/proc/{}/task", guard.process.id())).unwrap().count();
    eventually("those who lost their seats have lost their threads", || threads() < 60);
}

#[test]
fn slow_and_silent_clients_keep_nobody_from_the_metrics_or_the_control_socket() {
    let mut guard = guard();
    let before = guard.process.kilobytes("VmHWM");
    among_slow_clients(&guard, &metrics_address(&guard).into(), b"GET /metrics HTTP/1.1\r\n\r\n", || {
        let page = scrape(&guard, "GET /metrics");
        assert_eq!(page.matches("hopguard_session_dangerous_packets_total{").count(), MANY + 3, "{:.200}", page);
    });
    among_slow_clients(&guard, &SockAddr::unix(guard.socket()).unwrap(), b"{\"show\":\"All\"}\n", || {
        assert_eq!(guard.show()["sessions"].as_array().unwrap().len(), MANY + 3);
    });
    let grown = guard.process.kilobytes("VmHWM") - before;
    assert!(grown < 200_000, "{grown} kB");
    guard.stop();
}
