//! The environment abstraction layer: one per process, and never torn down.

use std::ffi::{CStr, CString, c_char};
use std::marker::PhantomData;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use dpdk_sys as sys;

use crate::{Error, log, signals};

/// The library's name and version, such as "DPDK 22.11.11".
pub fn version() -> String {
    // SAFETY: returns a static string, and needs no EAL. The lock covers its lazy formatting.
    control(|| unsafe { CStr::from_ptr(sys::rte_version()) }.to_string_lossy().into_owned())
}

/// A NUMA node, or any.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Socket(pub(crate) i32);

impl Socket {
    pub const ANY: Self = Self(-1);

    pub fn node(self) -> Option<u32> {
        u32::try_from(self.0).ok()
    }
}

/// Proof that the EAL is running.
#[derive(Clone, Copy, Debug)]
pub struct Eal(());

impl Eal {
    /// Starts the EAL, which pins the calling thread to its main core. A second call fails.
    pub fn init(args: &[String]) -> Result<Self, Error> {
        const ACTION: &str = "start";
        let owned = std::iter::once("hopguard").chain(args.iter().map(String::as_str)).map(CString::new);
        let owned: Vec<CString> = owned.collect::<Result<_, _>>().map_err(|_| Error::new(ACTION, libc::EINVAL))?;
        let count = owned.len() as i32;
        // The EAL may keep pointers into its arguments.
        let pointers = owned.into_iter().map(CString::into_raw).chain([std::ptr::null_mut()]);
        let argv: &mut [*mut c_char] = pointers.collect::<Vec<_>>().leak();
        control(|| {
            log::capture();
            // SAFETY: `argv` holds `count` strings and a null, and all of it lives for ever.
            match unsafe { sys::rte_eal_init(count, argv.as_mut_ptr()) } {
                ..0 => Err(Error::last(ACTION)),
                _ => {
                    log::capture_drivers();
                    Ok(Self(()))
                }
            }
        })
    }

    /// Makes the calling thread a data-path thread until the result is dropped: it gets mempool
    /// caches, precise short sleeps, and no signals.
    pub fn enter(self) -> Result<Lcore, Error> {
        signals::block_all_but_faults();
        // SAFETY: it takes a number, and changes only this thread.
        unsafe { libc::prctl(libc::PR_SET_TIMERSLACK, 1000 as libc::c_ulong) };
        // SAFETY: the EAL is running.
        control(|| match unsafe { sys::rte_thread_register() } {
            0 => Ok(Lcore(PhantomData)),
            _ => Err(Error::last("register a thread")),
        })
    }

    pub fn clock(self) -> Clock {
        // SAFETY: the EAL is running, so the counter is calibrated.
        let (start, hertz) = unsafe { (sys::hg_cycles(), sys::rte_get_tsc_hz()) };
        Clock { start, scale: (1_000_000_000u64 << 32) / hertz.max(1) }
    }
}

/// A thread's registration with the EAL.
pub struct Lcore(PhantomData<*const ()>);

impl Drop for Lcore {
    fn drop(&mut self) {
        // SAFETY: `Lcore` is not `Send`, so this is the thread that registered.
        unsafe { sys::rte_thread_unregister() }
    }
}

/// The time since it was made, from the processor's counter.
#[derive(Clone, Copy, Debug)]
pub struct Clock {
    start: u64,
    /// Nanoseconds per cycle, times 2^32.
    scale: u64,
}

impl Clock {
    #[inline]
    pub fn nanoseconds(self) -> u64 {
        // SAFETY: reads a register.
        let cycles = unsafe { sys::hg_cycles() }.saturating_sub(self.start);
        ((u128::from(cycles) * u128::from(self.scale)) >> 32) as u64
    }

    pub fn elapsed(self) -> Duration {
        Duration::from_nanos(self.nanoseconds())
    }
}

/// Runs a control-plane call. DPDK makes none of them thread-safe.
pub(crate) fn control<T>(call: impl FnOnce() -> T) -> T {
    static LOCK: Mutex<()> = Mutex::new(());
    let _held: MutexGuard<'_, ()> = LOCK.lock().unwrap_or_else(PoisonError::into_inner);
    log::take_complaints();
    call()
}

/// A name that no other pool or ring has.
pub(crate) fn unique_name() -> CString {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    CString::new(format!("hopguard{}", NEXT.fetch_add(1, Ordering::Relaxed))).unwrap_or_default()
}
