//! Raw frames on a namespace's interfaces.

use std::io::IoSlice;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use nix::libc;
use nix::sched::{CpuSet, sched_setaffinity};
use nix::sys::socket::{
    AddressFamily, LinkAddr, MsgFlags, MultiHeaders, SockFlag, SockProtocol, SockType, recvfrom, sendmmsg, sendto,
    setsockopt, socket, sockopt,
};
use nix::unistd::Pid;

use crate::Namespace;

const BATCH: usize = 64;

pub struct RawSocket {
    socket: OwnedFd,
    interface: LinkAddr,
}

impl RawSocket {
    /// One that only sends.
    pub fn sender(namespace: &Namespace, interface: &str) -> Self {
        Self::open(namespace, interface, None)
    }

    /// One that also keeps what arrives on the interface, with room for a flood's worth.
    pub fn listener(namespace: &Namespace, interface: &str) -> Self {
        let raw = Self::open(namespace, interface, Some(SockProtocol::EthAll));
        setsockopt(&raw.socket, sockopt::RcvBufForce, &(512 << 20)).expect("a large buffer");
        raw
    }

    fn open(namespace: &Namespace, name: &str, protocol: Option<SockProtocol>) -> Self {
        namespace.enter(|| {
            let mut interfaces =
                nix::ifaddrs::getifaddrs().expect("the interfaces").filter(|entry| entry.interface_name == name);
            let interface =
                interfaces.find_map(|entry| entry.address?.as_link_addr().copied()).expect("that interface");
            let socket = socket(AddressFamily::Packet, SockType::Raw, SockFlag::SOCK_CLOEXEC, protocol)
                .expect("a packet socket");
            Self { socket, interface }
        })
    }

    pub fn send(&self, frame: &[u8]) {
        sendto(self.socket.as_raw_fd(), frame, &self.interface, MsgFlags::empty()).expect("a frame to go");
    }

    /// The frames that have arrived since the last call.
    pub fn arrivals(&self) -> Vec<Vec<u8>> {
        let (mut frames, mut buffer) = (Vec::new(), vec![0; 65_536]);
        nix::fcntl::fcntl(&self.socket, nix::fcntl::F_SETFL(nix::fcntl::OFlag::O_NONBLOCK)).expect("a socket");
        while let Ok((length, Some(from))) = recvfrom::<LinkAddr>(self.socket.as_raw_fd(), &mut buffer) {
            if from.ifindex() == self.interface.ifindex() && from.pkttype() != libc::PACKET_OUTGOING {
                frames.push(buffer[..length].to_vec());
            }
        }
        frames
    }
}

/// Frames sent in a loop, as fast as one core can, for a bounded time.
pub struct Flood {
    stop: Arc<AtomicBool>,
    thread: Option<JoinHandle<(u64, Duration)>>,
}

impl Flood {
    pub fn start(raw: RawSocket, frames: Vec<Vec<u8>>, core: usize, limit: Duration) -> Self {
        let stop = Arc::new(AtomicBool::new(false));
        let stopped = Arc::clone(&stop);
        let send = move || {
            let mut cores = CpuSet::new();
            cores.set(core).and_then(|()| sched_setaffinity(Pid::from_raw(0), &cores)).expect("that core");
            let slices: Vec<[IoSlice<'_>; 1]> = frames.iter().map(|frame| [IoSlice::new(frame)]).collect();
            let (began, mut sent) = (Instant::now(), 0);
            let mut headers = MultiHeaders::preallocate(BATCH, None);
            for batch in
                slices.chunks(BATCH).cycle().take_while(|_| began.elapsed() < limit && !stopped.load(Ordering::Relaxed))
            {
                let addresses = [Some(raw.interface); BATCH];
                sent += sendmmsg(
                    raw.socket.as_raw_fd(),
                    &mut headers,
                    batch,
                    &addresses[..batch.len()],
                    [],
                    MsgFlags::empty(),
                )
                .map_or(0, Iterator::count) as u64;
            }
            let stat = std::fs::read_to_string("/proc/thread-self/schedstat").expect("this thread's CPU time");
            (sent, Duration::from_nanos(stat.split(' ').next().and_then(|time| time.parse().ok()).expect("a number")))
        };
        Self { stop, thread: Some(thread::spawn(send)) }
    }

    /// Ends it now. Returns how many frames were sent, and the CPU time that took.
    pub fn stop(self) -> (u64, Duration) {
        self.stop.store(true, Ordering::Relaxed);
        self.finish()
    }

    /// Waits until its time is up, and returns what [`Self::stop`] does.
    pub fn finish(mut self) -> (u64, Duration) {
        self.thread.take().expect("a flood").join().expect("the flood's count")
    }
}

impl Drop for Flood {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
        self.thread.take().map(JoinHandle::join);
    }
}
