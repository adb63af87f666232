//! No signal may end a guard unexplained.

use std::sync::OnceLock;

use libc::c_int;

/// Linux or a driver raises these in passing, and by default each ends the process. DPDK's tap driver asks for a
/// real-time signal for each frame, which becomes `SIGIO` when too many wait. If they are all ignored, it polls instead.
const IGNORED: [c_int; 9] = [
    libc::SIGIO,
    libc::SIGPIPE,
    libc::SIGALRM,
    libc::SIGVTALRM,
    libc::SIGUSR1,
    libc::SIGUSR2,
    libc::SIGXFSZ,
    libc::SIGPWR,
    libc::SIGSTKFLT,
];

const FATAL: [(c_int, &str); 9] = [
    (libc::SIGSEGV, "SIGSEGV: hopguard or a driver has crashed"),
    (libc::SIGBUS, "SIGBUS: memory that a device or a peer shared has gone, or hugepages have run out"),
    (libc::SIGILL, "SIGILL: this DPDK may be built for a newer processor"),
    (libc::SIGFPE, "SIGFPE: a driver has crashed"),
    (libc::SIGTRAP, "SIGTRAP: a driver has crashed"),
    (libc::SIGABRT, "SIGABRT: DPDK gave up, memory ran out, or systemd's watchdog fired"),
    (libc::SIGSYS, "SIGSYS: a system call was forbidden"),
    (libc::SIGXCPU, "SIGXCPU: the limit on CPU time was reached"),
    (libc::SIGQUIT, "SIGQUIT"),
];

/// The line for each of [`FATAL`]. A handler may not allocate.
static LAST_WORDS: OnceLock<[String; FATAL.len()]> = OnceLock::new();

/// Ignores the signals that mean nothing to a guard, and makes each fatal one write a line to standard error first.
/// `line` turns the cause into that line. Call this before any port is opened.
#[doc(hidden)]
pub fn tame_signals(line: impl Fn(&str) -> String) {
    LAST_WORDS.get_or_init(|| FATAL.map(|(_, cause)| line(&format!("ended by {cause}"))));
    // SAFETY: all zeros is a valid `sigaction`, and the handler makes only calls that are safe in one.
    unsafe {
        for signal in IGNORED.into_iter().chain(libc::SIGRTMIN()..=libc::SIGRTMAX()) {
            libc::signal(signal, libc::SIG_IGN);
        }
        let mut action: libc::sigaction = std::mem::zeroed();
        action.sa_sigaction = explain as extern "C" fn(c_int) as usize;
        action.sa_flags = libc::SA_ONSTACK | libc::SA_RESETHAND;
        for (signal, _) in FATAL {
            libc::sigaction(signal, &raw const action, std::ptr::null_mut());
        }
    }
}

/// Blocks on the calling thread every signal but its own faults, so that none interrupts it.
pub(crate) fn block_all_but_faults() {
    // SAFETY: the set is initialised before use, and the mask is this thread's alone.
    unsafe {
        let mut signals = std::mem::zeroed();
        libc::sigfillset(&raw mut signals);
        for fault in [libc::SIGSEGV, libc::SIGBUS, libc::SIGILL, libc::SIGFPE, libc::SIGTRAP, libc::SIGSYS] {
            libc::sigdelset(&raw mut signals, fault);
        }
        libc::pthread_sigmask(libc::SIG_BLOCK, &raw const signals, std::ptr::null_mut());
    }
}

extern "C" fn explain(signal: c_int) {
    let line = FATAL.iter().zip(LAST_WORDS.get().into_iter().flatten()).find(|((fatal, _), _)| *fatal == signal);
    let mut log = libc::pollfd { fd: libc::STDERR_FILENO, events: libc::POLLOUT, revents: 0 };
    // SAFETY: each call is async-signal-safe, and reads or writes only what it is given. The handler has been reset, so
    // the signal ends the process once this returns.
    unsafe {
        // A full log must not keep a crashed process alive.
        if let Some((_, line)) = line.filter(|_| libc::poll(&raw mut log, 1, 100) == 1) {
            libc::write(log.fd, line.as_ptr().cast(), line.len());
        }
        libc::raise(signal);
    }
}
