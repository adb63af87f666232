//! Configurations that were copied from a terminal.

use fastrand::Rng;

use super::{assert_quietly_gives, floors, import_dual};

/// A configuration whose far peer gets a floor of 255 if the line `setting` is lost.
struct Sample {
    daemon: &'static str,
    before: String,
    setting: String,
    after: &'static str,
    right: String,
}

impl Sample {
    fn all() -> impl Iterator<Item = Self> {
        ["198.51.100.2", "2001:db8:f::2"].into_iter().flat_map(|peer| {
            let frr = Self {
                daemon: "frr",
                before: format!(
                    "router bgp 64500\n neighbor edge peer-group\n neighbor edge remote-as 64501\n neighbor edge ttl-security hops 1\n neighbor {peer} peer-group edge\n"
                ),
                setting: format!(" neighbor {peer} ttl-security hops 13"),
                after: "\nexit\n",
                right: format!("bgp {peer} 243"),
            };
            let bird = Self {
                daemon: "bird",
                before: format!("protocol bgp north {{\n  local as 64500;\n  neighbor {peer} as 64501;\n"),
                setting: "  multihop 13;".into(),
                after: "\n  ttl security on;\n}\n",
                right: frr.right.clone(),
            };
            [frr, bird]
        })
    }

    fn with(&self, setting: &str) -> String {
        format!("{}{setting}{}", self.before, self.after)
    }

    #[track_caller]
    fn assert_is_read_from(&self, text: &str) {
        assert_quietly_gives(self.daemon, text, &[&self.right]);
    }

    /// The peer gets its own floor, or none and a warning, or the file is refused.
    #[track_caller]
    fn assert_is_never_cut_off_by(&self, setting: &str) {
        let ran = import_dual(self.daemon, &self.with(setting));
        let is_safe = ran.code == 2
            || floors(&ran) == [self.right.clone()]
            || floors(&ran).is_empty() && ran.err.contains("warning: ");
        assert!(is_safe, "{setting:?} gave {:?}\n{}", floors(&ran), ran.err);
    }
}

#[test]
fn a_pagers_prompt_hides_nothing_whether_or_not_it_was_erased() {
    let back = "\x08".repeat(10);
    let prompts = [
        format!(" --More-- {back}          {back}"),
        "--More--(60%)\r             \r".into(),
        "\x1b[7m--More--\x1b[27m\r".into(),
        "\x1b[7m--More--[Press space to continue, 'q' to quit.]\x1b[27m\r".into(),
        ":\x1b[K\r\x1b[K".into(),
        "\x1b[7mlines 1-23\x1b[27m\x1b[K\r\x1b[K".into(),
        "---(more 45%)---\r                                        \r".into(),
        "  ---- More ----\x1b[16D                \x1b[16D".into(),
        "Press any key for the next peer\x1b[2K\x1b[1G".into(),
        "\x1b[24;1H-- MORE --, next page: Space, next line: Enter, quit: Control-C\x1b[24;1H\x1b[2K".into(),
        " --More--         ".into(),
        "--More--(60%)".into(),
        "<--- More --->\n".into(),
        "lines 1-23/80 30%\n".into(),
        "(END)\n:\n".into(),
    ];
    for sample in Sample::all() {
        for prompt in &prompts {
            sample.assert_is_read_from(&sample.with(&format!("{prompt}{}", sample.setting)));
        }
    }
}

#[test]
fn colours_titles_overstriking_and_corrections_read_as_they_were_shown() {
    let each_letter = |text: &str, form: fn(char) -> String| text.chars().map(form).collect::<String>();
    for sample in Sample::all() {
        let setting = &sample.setting;
        let forms = [
            setting.replace("hop", "\x1b[01;31m\x1b[Khop\x1b[m\x1b[K"),
            setting.replace("13", "\x1b[38:5:196m1\x1b(B\x1b[m3"),
            setting.replace("hop", "\x1b]8;;file:///x\x1b\\hop\x1b]8;;\x1b\\"),
            format!("\x1b]0;root@edge: ~\x07\x1b[?2004l{setting}"),
            each_letter(setting, |letter| format!("{letter}\x08{letter}")),
            each_letter(setting, |letter| format!("_\x08{letter}")),
            each_letter(setting, |letter| format!("{letter}\x08{}", if letter == ' ' { ' ' } else { '_' })),
            setting.replace("13", "2\x08\x1b[K13"),
            setting.replace("13", "193\x08\x08\x1b[P\x1b[C"),
            setting.replace("13", "3\x08\x1b[@1\x1b[C"),
            setting.replace("hop", "h \x08op"),
            setting.replace("hop", "h\u{200b}op").replace(' ', "\u{a0}"),
        ];
        forms.iter().for_each(|form| sample.assert_is_read_from(&sample.with(form)));
    }
}

#[test]
fn prompts_fences_and_any_line_ending_leave_the_result_alone() {
    for sample in Sample::all() {
        let text = sample.with(&sample.setting);
        let forms = [
            format!("root@edge:~# cat /etc/bgp.conf\n{text}root@edge:~# "),
            format!("[noc@edge etc]$ grep -v ttl-security neighbors\n{text}[noc@edge etc]$ exit\n"),
            format!("Script started on 2026-01-01 [COMMAND=\"sh\"]\n$ cat bgp\n{text}\nScript done on 2026-01-01\n"),
            format!("```text\n{text}```\n"),
            format!("~~~\n{text}~~~\n"),
            text.replace('\n', "\r"),
            text.replace('\n', "\r\r\n"),
            sample.with(&format!(
                "# far\r{}\r  # away, by a longer comment than the line before it is long",
                sample.setting
            )),
            sample.with(&format!("edge# {}", sample.setting)),
        ];
        forms.iter().for_each(|form| sample.assert_is_read_from(form));
    }
    let typed = "edge# configure\nedge(config)# router bgp 1\nedge(config-router)# nei 192.0.2.2 remote-as 2\nedge(config-router)# nei 192.0.2.2 ttl h 2\n";
    assert_quietly_gives("frr", typed, &["bgp 192.0.2.2 254"]);
}

#[test]
fn residue_that_is_not_recognised_never_cuts_a_peer_off() {
    let junk = ["[01;31m[K", "^[[m", "^H", "\x1b", "\x1b]0;", "\u{fffd}", "<more>", "Weiter? ", "\n", "\r", "\u{9b}0m"];
    let mut random = Rng::with_seed(1);
    for sample in Sample::all() {
        for _ in 0..60 {
            let (start, end) = sample.setting.split_at(random.usize(..=sample.setting.len()));
            sample.assert_is_never_cut_off_by(&format!("{start}{}{end}", random.choice(junk).unwrap()));
        }
        sample.assert_is_never_cut_off_by(&sample.setting.replace("13", "1\n3"));
        sample.assert_is_never_cut_off_by(&sample.setting.to_uppercase());
        sample.assert_is_never_cut_off_by(&format!("{}{}", "x".repeat(5000), sample.setting));
    }
}

#[test]
fn a_pager_that_was_scrolled_back_is_refused() {
    for sample in Sample::all() {
        import_dual(sample.daemon, &sample.with("\x1b[H\x1bM!")).refused(&["router.conf:", "scrolled back"]);
    }
}

#[test]
fn a_text_that_ends_at_a_pagers_prompt_is_refused() {
    for sample in Sample::all() {
        for prompt in [" --More-- \nedge# \n", "--More--(40%)", "\x1b[7m--More--\x1b[27m\r\x1b[K\n$ "] {
            import_dual(sample.daemon, &format!("{}{prompt}", sample.before))
                .refused(&["router.conf:", "lines are missing"]);
        }
    }
}

#[test]
fn a_prompt_in_the_middle_of_a_comment_hides_nothing() {
    for sample in Sample::all() {
        sample.assert_is_read_from(&sample.with(&format!("# far away --More-- {}", sample.setting)));
        sample.assert_is_read_from(&sample.with(&format!("edge# {}", sample.setting.replace("neighbor", "nei"))));
    }
}
