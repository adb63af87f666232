use std::fs;
use std::time::Duration;

use hopguard_config::{Machine, limits, load};
use hopguard_gtsm::{DangerousPolicy, FragmentMode, IcmpErrors, MplsModel, SendPolicy, Session, TcpResets};
use hopguard_tests::Folder;

use crate::{CONFIG, Ran, in_repository, run};

fn check(contents: impl AsRef<[u8]>) -> Ran {
    let folder = Folder::default();
    let mut ran = run(&[&"check", &"--config", &folder.write("hopguard.toml", contents)]);
    ran.out = ran.out.replace(folder.root().to_str().unwrap(), "");
    ran
}

#[test]
fn every_example_loads() {
    let files = fs::read_dir(in_repository("config")).unwrap().map(|entry| entry.unwrap().path());
    let examples: Vec<_> = files.filter(|path| path.extension().is_some_and(|ending| ending == "toml")).collect();
    assert!(examples.len() >= 3);
    for example in examples {
        assert!(
            !load(&example, &Machine::default()).unwrap_or_else(|error| panic!("{error}")).rules.sessions.is_empty()
        );
    }
}

#[test]
fn a_file_from_the_first_release_opens_whole() {
    let config = load(&in_repository("tests/commands/data/0.1.0.toml"), &Machine::default()).unwrap();
    let (session, link, rates) = (&config.rules.sessions[0], &config.links[0], config.rates);
    assert_eq!((config.rules.router_addresses.len(), config.rules.fragments), (3, FragmentMode::Verify));
    assert_eq!(
        (link.wire.to_string(), link.router.to_string(), link.mtu, link.mac),
        ("0000:03:00.0".into(), "tap:hg0".into(), 1500, Some([2, 0, 0, 0, 0, 1]))
    );
    assert_eq!(
        (
            &config.dpdk.worker_cores[..],
            config.dpdk.scheduler_core,
            config.dpdk.idle.name(),
            config.dpdk.eal_args.len()
        ),
        (&[1][..], Some(0), "sleep", 1)
    );
    assert_eq!(
        [rates.total, rates.on_link, rates.unknown, rates.fragments, Some(rates.dangerous)],
        [50_000, 5000, 20_000, 1000, 10].map(Some)
    );
    let limits = config.fragments.limits;
    assert_eq!(
        (config.fragments.timeout, limits.datagrams, limits.fragments, limits.bytes),
        (Duration::from_secs(1), 100, 200, 300_000)
    );
    assert_eq!((config.metrics.listen.unwrap().port(), config.metrics.per_session), (9882, false));

    // The session overrides its group, and the group the defaults.
    let policy = &session.policy;
    assert_eq!(
        (policy.min_ttl.0, policy.rate, policy.dangerous, policy.services.len()),
        (254, Some(2000), DangerousPolicy::Monitor, 8)
    );
    assert_eq!(
        (policy.icmp_errors, policy.tcp_resets, policy.mpls, policy.send),
        (IcmpErrors::AllowPmtu, TcpResets::Unknown, MplsModel::Pipe, SendPolicy::Keep)
    );
    let binding = policy.binding;
    assert_eq!(
        format!("{} {} {} {}", session.peer, session.locals[0], binding.vlans.unwrap(), binding.tunnel.unwrap()),
        "192.0.2.0/25 192.0.2.1 VLAN 10.20 203.0.113.9"
    );
    assert_eq!(binding.link, config.link_id("ix"));
}

#[test]
fn a_file_from_the_second_release_opens_whole() {
    let config = load(&in_repository("tests/commands/data/0.2.0.toml"), &Machine::default()).unwrap();
    let (rules, link) = (&config.rules, &config.links[0]);
    assert_eq!(format!("{:?}", rules.router_tunnels), "[203.0.113.0/28, 2001:db8:f::9]");
    assert_eq!((link.mtu, link.mac.is_some(), config.dpdk.overload.name()), (9000, true, "read"));
    assert_eq!(
        (config.rates.total, rules.fragments, config.fragments.limits.bytes),
        (Some(50_000), FragmentMode::Drop, 300_000)
    );

    let service = &rules.services[0];
    assert_eq!((&*service.name, service.protocols.len(), service.from.len()), ("noc", 2, 2));
    assert_eq!(Vec::from_iter(config.service_rates.clone()), [("noc".into(), 500), ("ssh".into(), 0)]);

    let describe = |session: &Session| {
        let protocols: Vec<String> = session.policy.services.iter().map(ToString::to_string).collect();
        format!("{} {} {:?} {}", protocols.join("+"), session.peer, session.locals, session.policy.min_ttl)
    };
    let expected = [
        "bgp+ldp+msdp+bfd+bfd-multihop+tcp/1790+udp/646+ip/89 192.0.2.0/25 [192.0.2.1] 254",
        "vrrp+micro-bfd 2001:db8::2 [2001:db8::1] 255",
    ];
    assert_eq!(Vec::from_iter(rules.sessions.iter().map(describe)), expected);
    let policy = &rules.sessions[0].policy;
    assert_eq!(
        (policy.dangerous, policy.icmp_errors, policy.tcp_resets, policy.mpls, policy.send),
        (DangerousPolicy::Monitor, IcmpErrors::Unknown, TcpResets::Unknown, MplsModel::Uniform, SendPolicy::Keep)
    );
}

#[test]
fn check_says_what_will_happen() {
    let out = check(format!("{CONFIG}hops = 3\ndangerous = 'drop'")).ok().out;
    for words in
        ["is valid: 2 sessions", "TTL 253-255", "dropped", "lowest lane", "100 Dangerous", "leave with TTL 255"]
    {
        assert!(out.contains(words), "no {words:?} in: {out}");
    }
}

#[test]
fn a_mistake_is_shown_at_its_line_and_column_with_a_fix() {
    let link = "[[link]]\nname = 'a'\nrouter = 'tap:hg0'\nwire =";
    let mistakes: &[(&str, &[&str])] = &[
        ("min_tll = 254", &["hopguard.toml:13:1", "unknown key `min_tll`", "did you mean `min_ttl`"]),
        ("total = 5", &["belongs under [rates]"]),
        ("dangerous = 'dorp'", &[":13:13", "did you mean `drop`"]),
        ("local = '192.0.2.1'", &["mixed address families", "`local` is set here"]),
        ("hops = 2\nmin_ttl = 254", &[":13:8", "both set", "256 - hops"]),
        ("hops = 0", &["from 1 to 255"]),
        ("hops = '2'", &["a whole number"]),
        ("vlan = 0", &["vlan = []"]),
        ("group = 'ix'", &["no group is named"]),
        ("tunnel = 203.0.113.9", &[":13:", "in quotes"]),
        ("[[session]]\nprotocol = ['bfd', 'tcp/179']\npeer = '192.0.2.2'", &["duplicate session", "the other session"]),
        (
            "[[session]]\nname = 'v4'\nprotocol = 'bgp'\npeer = '192.0.2.3'",
            &["duplicate session name", "first used here"],
        ),
        ("[[session]]\nname = 'nd'\nprotocol = 'bgp'\npeer = '192.0.2.3'", &["built-in"]),
        ("[[session]]\nprotocol = 'bpg'\npeer = '192.0.2.3'", &["did you mean `bgp`"]),
        ("[[session]]\npeer = '192.0.2.3'", &[":13:1", "`protocol` is missing"]),
        ("[dpdk]\nworker_cores = [0, 1000]", &[":14:20", "core 1000 is missing"]),
        ("[rates]\ntotal = 0", &["from 1 to"]),
        (&format!("{link} 'eth0'"), &["not a device", "af_xdp:INTERFACE"]),
        (&format!("{link} 'tap:x,remote=eth0'"), &["not an interface name"]),
        (&format!("{link} 'tap:hg0'"), &["used for two ports"]),
        (&format!("link = 'b'\n{link} 'tap:x'"), &["no [[link]] is named"]),
        (&format!("[fragments]\nmode = 'verify'\n{link} 'af_packet:eth0'"), &["reassembles IPv4 fragments first"]),
    ];
    for (addition, words) in mistakes {
        check(format!("{CONFIG}{addition}\n")).refused(words);
    }
    check("[[session]]\nprotocol = 'bgp'\npeer = '192.0.2.2'").refused(&["no `local` address", "[router] addresses"]);
}

#[test]
fn files_as_people_save_them_give_the_clean_files_result() {
    let utf16 = |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect::<Vec<u8>>();
    let marked = format!("\u{feff}{CONFIG}");
    let forms = [
        marked.clone().into_bytes(),
        CONFIG.replace('\n', "\r\n").into_bytes(),
        utf16(&marked.replace('\n', "\r\n"), u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(CONFIG, u16::to_le_bytes),
        [b"# caf\xe9\n", CONFIG.as_bytes()].concat(),
        CONFIG.replace("\"bgp\"", "\"BGP\"").into_bytes(),
        CONFIG.replace("2001:db8::2", "2001:0DB8:0:0:0:0:0:2").into_bytes(),
        CONFIG.replace("2001:db8::2", "2001:db8::2%eth0").into_bytes(),
        CONFIG.replace("192.0.2.2", " 192.0.2.2/32 ").into_bytes(),
    ];
    let clean = check(CONFIG).ok().out;
    for form in forms {
        assert_eq!(check(form).ok().out, clean);
    }
}

#[test]
fn an_ambiguous_value_is_refused_with_its_cause() {
    check(CONFIG.replace("192.0.2.2", "192.0.2.2/24"))
        .refused(&["host bits", "write 192.0.2.2 for the one address or 192.0.2.0/24"]);
    check(CONFIG.replace("192.0.2.2", "192.0.2.010")).refused(&["leading zero", "192.0.2.10"]);
    check(CONFIG.replace("192.0.2.2", "::ffff:192.0.2.2")).refused(&["IPv6 form"]);
    check(CONFIG.replace("\"v4\"", "\u{201c}v4\u{201d}")).refused(&["curly quotes"]);
    check(b"[[session]]\nprotocol = 'bgp'\npeer = 'fe80::2'\nname = 'caf\xe9'").refused(&["not UTF-8"]);
}

#[test]
fn a_syntax_error_on_a_line_that_is_not_utf8_names_the_encoding() {
    // The first three are in cp932, Big5 and GBK, with a backslash or a bracket as their second byte.
    let lines: [&[u8]; 7] = [
        b"name = \"\x95\x5c\x8e\xa6\"",
        b"name = \"\xb3\x5c\"\nhops = 1",
        b"[group.\x81\x5d]",
        b"hops\xa0= 1",
        b"name = \x93v6\x94",
        b"name = \"\"\"\x95\x5c\"\"\"\n",
        b"\"caf\xe9\" = 1",
    ];
    for line in lines {
        check([b"[[session]]\n", line].concat()).refused(&["error: this text is not UTF-8", "hopguard.toml:2:"]);
    }
    check(b"[[session]]\nprotocol = [\n\"\x95\x5c\",\n\"bgp\"]\n").refused(&["not UTF-8"]);
    check(b"hops = = 1 # caf\xe9").refused(&["not TOML", "not UTF-8"]);
    check("name = \"\x1b$BI=\x1b(B\"").refused(&["ISO-2022"]);
}

#[test]
fn what_a_paste_brought_along_is_named() {
    for fence in ["```toml", "```", "~~~toml", "~~~", "  ````TOML", "``` {.toml}"] {
        for text in [format!("{fence}\n{CONFIG}"), format!("{CONFIG}{fence}"), format!("Try this:\n{fence}\n{CONFIG}")]
        {
            check(text).refused(&["code fence"]);
        }
    }
    check(format!("{}```", CONFIG.trim_end())).refused(&["code fence"]);
    let residues = [
        ("--More--(60%)", "pager"),
        ("\x1b[01;31mhops\x1b[m = 2", "escape sequence"),
        ("root@edge:~# cat hopguard.toml", "shell's prompt"),
        ("$ hopguard check", "shell's prompt"),
        ("EOF", "shell command"),
        ("<<<<<<< HEAD", "merge conflict"),
        ("+hops = 2", "diff"),
        ("> hops = 2", "quotes each line"),
        ("...", "left out"),
        ("`hops = 2`", "backticks"),
        ("send = &quot;keep&quot;", "HTML"),
        ("  13  hops = 2", "line numbers"),
        ("hops\u{200b} = 2", "invisible"),
        ("\u{feff}hops = 2", "invisible"),
        ("hops\u{3000}= 2", "wide one"),
        ("hops \u{ff1d} 2", "full-width"),
        ("// two hops", "starts with #"),
    ];
    for (line, cause) in residues {
        check(format!("{CONFIG}{line}\n")).refused(&["hopguard.toml:13:", cause]);
    }
}

#[test]
fn control_characters_never_reach_the_terminal() {
    for text in
        [CONFIG.replace("\"v4\"", r#""\u001b[2J""#), format!("{CONFIG}\x1b[2J"), format!("{CONFIG}\"\\u001b[2J\" = 1")]
    {
        let ran = check(text);
        ran.refused(&[]);
        assert!(!ran.err.contains('\x1b'), "{:?}", ran.err);
    }
}

#[test]
fn input_past_a_limit_is_refused_by_name() {
    run(&[&"check", &"--config", &"/dev/zero"]).refused(&["limit of 64 MiB"]);
    check("[[session]]\n".repeat(limits::SESSIONS + 1)).refused(&["limit of 250000"]);
    run(&[&"check", &"--config", &"/no/such.toml"]).refused(&["cannot read /no/such.toml"]);
}
