//! No virtual driver is ever reset, so this test raises the events by the calls that drivers and vfio make.

#![allow(unsafe_code)]

use std::ffi::{CString, c_char, c_int, c_void};

use dpdk::{Condition, Device, Eal, Layout, Mempool, PortSettings, Socket};

// From `enum rte_eth_event_type` and `enum rte_dev_event_type`.
const INTR_RESET: c_int = 3;
const INTR_RMV: c_int = 6;
const ERR_RECOVERING: c_int = 12;
const RECOVERY_SUCCESS: c_int = 13;
const RECOVERY_FAILED: c_int = 14;
const DEVICE_REMOVE: c_int = 1;

unsafe extern "C" {
    fn rte_eth_dev_allocated(name: *const c_char) -> *mut c_void;
    fn rte_eth_dev_callback_process(device: *mut c_void, event: c_int, result: *mut c_void) -> c_int;
    fn rte_dev_event_callback_process(name: *const c_char, event: c_int);
}

#[test]
fn each_event_gives_its_own_port_a_condition_and_a_lost_port_stays_lost() {
    let args = ["--no-pci", "--no-huge", "-m64", "--no-shconf", "--no-telemetry"].map(String::from);
    let eal = Eal::init(&args).unwrap();
    let pool = Mempool::new(eal, 100, 2048, Layout::Packed, Socket::ANY).unwrap();
    let name = |at: usize| CString::new(format!("net_null{at}")).unwrap();
    let ports = [0, 1, 2, 3].map(|at| {
        let settings = PortSettings { rx_queues: 1, tx_queues: 1, rx_descriptors: 64, tx_descriptors: 64, mtu: 1500 };
        let (port, _) = Device::open(eal, name(at).to_str().unwrap()).unwrap().start(settings, pool).unwrap();
        port.watch().unwrap();
        port
    });
    // SAFETY: the port is open, and none of these events has a result.
    let raise = |at, event| unsafe {
        rte_eth_dev_callback_process(rte_eth_dev_allocated(name(at).as_ptr()), event, std::ptr::null_mut())
    };
    let conditions = || ports.each_ref().map(|port| port.condition());
    use Condition::{Failed, Recovering, Removed, Reset, Working};

    raise(1, ERR_RECOVERING);
    assert_eq!(conditions(), [Working, Recovering, Working, Working]);
    raise(1, RECOVERY_SUCCESS);
    assert_eq!((conditions(), ports[1].recoveries()), ([Working; 4], 1));

    // SAFETY: it only reads the name.
    unsafe { rte_dev_event_callback_process(name(3).as_ptr(), DEVICE_REMOVE) };
    assert_eq!(conditions(), [Working, Working, Working, Removed]);
    for (at, event) in [INTR_RESET, RECOVERY_FAILED, INTR_RMV].into_iter().enumerate() {
        raise(at, event);
        raise(at, RECOVERY_SUCCESS);
    }
    assert_eq!(conditions(), [Reset, Failed, Removed, Removed]);
    assert!(ports[0].set_up(true).unwrap_err().is_unsupported());
}
