//! Finds the system's DPDK, compiles the shim against it, and generates the bindings.

use std::env;
use std::error::Error;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};

const INSTALL: &str = "hopguard needs DPDK 22.11 or later, pkg-config, a C compiler and libclang. On Debian or Ubuntu:

    sudo apt-get install libdpdk-dev libclang-dev pkg-config build-essential

For a DPDK in another prefix, add the folder that holds libdpdk.pc to PKG_CONFIG_PATH.";

/// The drivers are plugins that the EAL loads, so only these are linked.
const LIBRARIES: &[&str] = &["rte_bus_vdev", "rte_ethdev", "rte_mbuf", "rte_mempool", "rte_ring", "rte_eal"];

/// Part of the EAL until DPDK 23.11.
const LOG_LIBRARY: &str = "rte_log";

const FUNCTIONS: &[&str] = &[
    "hg_.*",
    "rte_dev_probe",
    "rte_eal_init",
    "rte_eth_dev_(start|stop|close|set_link_up|set_link_down)",
    "rte_eth_(promiscuous|allmulticast)_enable",
    "rte_mempool_(avail|in_use)_count",
    "rte_get_tsc_hz",
    "rte_ring_free",
    "rte_thread_(register|unregister)",
    "rte_version",
];

fn main() -> ExitCode {
    match build() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}\n\n{INSTALL}");
            ExitCode::FAILURE
        }
    }
}

fn build() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=shim");
    for variable in ["PKG_CONFIG", "PKG_CONFIG_PATH", "PKG_CONFIG_LIBDIR"] {
        println!("cargo::rerun-if-env-changed={variable}");
    }
    // The flags are asked for whole: the pkg-config crate drops the -include and -march that DPDK needs.
    let cflags = pkg_config("--cflags")?;
    // A system upgrade replaces DPDK with one whose libraries have other names.
    for folder in cflags.iter().filter_map(|flag| flag.strip_prefix("-I")) {
        if Path::new(folder).join("rte_version.h").exists() {
            println!("cargo::rerun-if-changed={folder}");
        }
    }
    let acl = env::var_os("CARGO_FEATURE_ACL").is_some();

    let mut shim = cc::Build::new();
    shim.files(["shim/eal.c", "shim/events.c", "shim/port.c", "shim/burst.c", "shim/tap.c", "shim/compat.c"]);
    shim.files(["shim/acl.c", "shim/hash.c", "shim/heap.c"].iter().filter(|_| acl));
    shim.flags(&cflags).define("ALLOW_EXPERIMENTAL_API", None).opt_level(3).try_compile("hopguard_shim")?;

    for folder in pkg_config("--libs-only-L")? {
        println!("cargo::rustc-link-search=native={}", folder.trim_start_matches("-L"));
    }
    for library in LIBRARIES.iter().chain(["rte_acl", "rte_hash"].iter().filter(|_| acl)) {
        println!("cargo::rustc-link-lib={library}");
    }
    if pkg_config("--libs-only-l")?.contains(&format!("-l{LOG_LIBRARY}")) {
        println!("cargo::rustc-link-lib={LOG_LIBRARY}");
    }

    let bindings = bindgen::builder()
        .header("shim/shim.h")
        .clang_args(&cflags)
        .allowlist_function(FUNCTIONS.join("|"))
        .allowlist_type("hg_.*")
        .allowlist_var("HG_.*|RTE_PKTMBUF_HEADROOM|RTE_LOG_(ERR|WARNING)")
        // Their layouts change between releases; Rust sees them only through the shim.
        .opaque_type("rte_.*")
        .blocklist_type("rte_(mbuf|mempool|ring|acl_ctx|hash)")
        .derive_default(true)
        .layout_tests(false)
        .generate_comments(false);
    // bindgen panics when it cannot load libclang.
    let bindings = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| bindings.generate()));
    let out = PathBuf::from(env::var("OUT_DIR")?).join("bindings.rs");
    Ok(bindings.map_err(|_| "libclang was not found")??.write_to_file(out)?)
}

fn pkg_config(query: &str) -> Result<Vec<String>, Box<dyn Error>> {
    let program = env::var_os("PKG_CONFIG").unwrap_or_else(|| "pkg-config".into());
    let output = Command::new(program).args([query, "libdpdk >= 22.11"]).output();
    let output = output.map_err(|error| format!("cannot run pkg-config: {error}"))?;
    if !output.status.success() {
        return Err(format!("DPDK was not found: {}", String::from_utf8_lossy(&output.stderr).trim()).into());
    }
    Ok(String::from_utf8(output.stdout)?.split_whitespace().map(String::from).collect())
}
