//! What the importers' targets share. Any text: nothing panics, and what is written opens as a configuration.

use std::fs;
use std::path::Path;

use hopguard_config::{Draft, Error, Machine, parse, parse_prefix};
use hopguard_packet::Prefix;

pub fn check(read: fn(&Path, &[Prefix]) -> Result<Draft, Error>, text: &[u8]) {
    let router = ["192.0.2.1", "2001:db8::1", "198.51.100.0/28"].map(|own| parse_prefix(own).unwrap());
    let folder = std::env::temp_dir().join(format!("hopguard-fuzz-{}", std::process::id()));
    let path = folder.join("router.conf");
    fs::create_dir(&folder).and_then(|()| fs::write(&path, text)).unwrap();
    let draft = read(&path, &router[..text.len() % (router.len() + 1)]);
    fs::remove_dir_all(&folder).unwrap();
    let Ok(draft) = draft else { return };
    for monitor_all in [false, true] {
        let mut draft = draft.clone();
        draft.monitor_all = monitor_all;
        let written = draft.finish();
        let config = parse(&written, "", &Machine::default()).unwrap_or_else(|error| panic!("{error}\n{written}"));
        assert_eq!(config.rules.sessions.len(), draft.enforced() + draft.monitored());
    }
}
