//! `top`'s layout. As the terminal shrinks, the least useful parts go first.

use hopguard_config::printable;
use hopguard_dataplane::report::{Flow, Report};
use hopguard_gtsm::Lane;
use ratatui::Frame;
use ratatui::layout::Constraint::{Fill, Length};
use ratatui::layout::{Layout, Rect};
use ratatui::style::{Color, Style, Stylize};
use ratatui::text::{Line, Span};
use ratatui::widgets::{Cell, Paragraph, RenderDirection, Row, Sparkline, Table, Wrap};

use super::View;
use crate::commands::show::{ago, ttls};
use crate::floods;
use crate::text::{count, rate};

const LANE_COLOURS: [Color; Lane::ALL.len()] = [Color::Green, Color::Cyan, Color::Yellow, Color::Red, Color::Blue];

pub(super) fn draw(frame: &mut Frame<'_>, view: &mut View) {
    let height = frame.area().height;
    let lane_height = if height >= 40 { 2 } else { 1 };
    let (gap, footer) = if height >= 18 { (1, 3) } else { (0, 0) };
    let lanes_height = 1 + lane_height * Lane::ALL.len() as u16;
    let flood_lines = view.report.floods.len().min((height / 8).into()) as u16;
    let [top, lanes, sessions, bottom] =
        Layout::vertical([Length(3), Length(lanes_height + flood_lines), Fill(1), Length(footer)])
            .spacing(gap)
            .areas(frame.area());
    let [lanes, flooded] = Layout::vertical([Length(lanes_height), Fill(1)]).areas(lanes);
    let line = |flood| Line::from(printable(&format!("Flooded: {}", floods::sentence(flood))));
    frame.render_widget(Paragraph::new(view.report.floods.iter().map(line).collect::<Vec<_>>()).yellow(), flooded);
    frame.render_widget(heading(view), top);
    draw_lanes(frame, view, lanes, lane_height);
    draw_sessions(frame, view, sessions);
    let selected = view.selection.selected().and_then(|index| view.report.sessions.get(index));
    let diagnosis =
        selected.map(|session| printable(&format!("{}: {}", session.name, session.diagnosis))).unwrap_or_default();
    let [words, keys] = Layout::vertical([Fill(1), Length(1)]).areas(bottom);
    frame.render_widget(Paragraph::new(diagnosis).wrap(Wrap { trim: true }), words);
    frame.render_widget("q quit   up/down choose a session".dim(), keys);
}

fn heading(view: &View) -> Paragraph<'static> {
    let report = &view.report;
    let first = match &view.trouble {
        Some(trouble) => Line::from(printable(trouble)).red().bold(),
        None => {
            let [inward, outward, missed] = [
                view.rate(|report| report.traffic.received),
                view.rate(|report| report.traffic.outbound.received),
                view.rate(|report| report.traffic.nic_missed),
            ]
            .map(rate);
            let seconds = report.seconds as u64;
            let uptime = format!("{}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60);
            Line::from(vec![
                "hopguard".bold(),
                format!("  in {inward}  out {outward}  missed {missed}  up {uptime}").into(),
            ])
        }
    };
    let state = |up| if up { "up".green() } else { "down".red().bold() };
    let links = report.links.iter().flat_map(|link| {
        [
            Span::from(format!("{}: wire ", printable(&link.name))),
            state(link.wire.up),
            ", router ".into(),
            state(link.router.up),
            "   ".into(),
        ]
    });
    let threads = report
        .threads
        .iter()
        .map(|thread| Span::from(format!("{} {:.0}%   ", printable(&thread.name), 100.0 * thread.load)));
    Paragraph::new(vec![first, links.collect(), threads.collect()])
}

fn draw_lanes(frame: &mut Frame<'_>, view: &View, area: Rect, lane_height: u16) {
    let is_wide = area.width >= 76;
    let cause = |text: &str| if is_wide { format!(" {text:<16}") } else { String::new() };
    let line = |name: &str, delivered: &str, dropped: &str, why: &str| {
        format!("{name:<9} {delivered:>10} {dropped:>10} {}", cause(why))
    };
    let header = line("lane", "delivered", "dropped", "mostly for");
    let columns = Layout::horizontal([Length(header.len() as u16 + 1), Fill(1)]);
    let rows =
        Layout::vertical([Length(1)].into_iter().chain(Lane::ALL.iter().map(|_| Length(lane_height)))).split(area);
    let [names, charts] = columns.areas(rows[0]);
    frame.render_widget(header.bold(), names);
    frame.render_widget(Line::from("offered").bold().right_aligned(), charts);

    for (&lane, &row) in Lane::ALL.iter().zip(&rows[1..]) {
        let of_lane = |part: &dyn Fn(&Flow) -> u64| {
            view.rate(|report: &Report| report.traffic.lanes.get(lane.name()).map_or(0, part))
        };
        let causes = view.report.traffic.lanes.get(lane.name()).into_iter().flat_map(|flow| flow.drops.keys());
        let causes = causes.map(|cause| (of_lane(&|flow| flow.drops.get(cause).copied().unwrap_or(0)), cause));
        let why =
            causes.filter(|(rate, _)| *rate > 0.0).max_by(|a, b| a.0.total_cmp(&b.0)).map_or("", |(_, cause)| cause);
        let text = line(
            lane.name(),
            &rate(of_lane(&|flow| flow.delivered)),
            &rate(of_lane(&|flow| flow.dropped)),
            &printable(why),
        );
        let colour = Style::new().fg(LANE_COLOURS[lane as usize]);
        let [numbers, chart] = columns.areas(row);
        frame.render_widget(Span::styled(text, colour), numbers);
        let history: Vec<u64> = view.history[lane as usize].iter().take(chart.width.into()).copied().collect();
        frame.render_widget(
            Sparkline::default().data(history).direction(RenderDirection::RightToLeft).style(colour),
            chart,
        );
    }
}

fn draw_sessions(frame: &mut Frame<'_>, view: &mut View, area: Rect) {
    let title = format!("session ({})", count(view.report.session_count as u64));
    // A heading, a width, and whether it is a number.
    let columns = [
        (&*title, 16, false),
        ("state", 10, false),
        ("trusted", 10, true),
        ("dangerous", 10, true),
        ("TTL in", 12, false),
        ("last trusted", 12, false),
        ("TTL out", 7, false),
        ("all dangerous", 15, true),
        ("peer", 24, false),
    ];
    let mut width = 0;
    let fitting = columns.iter().take_while(|(_, column, _)| {
        width += column + 2;
        width <= area.width + 2
    });
    let columns: Vec<_> = fitting.collect();
    let row = |cells: Vec<String>| {
        let aligned = |(text, (.., is_number)): (String, &&(&str, u16, bool))| {
            let line = Line::from(printable(&text));
            Cell::from(if *is_number { line.right_aligned() } else { line })
        };
        Row::new(cells.into_iter().zip(&columns).map(aligned))
    };
    let rows = view.report.sessions.iter().map(|session| {
        let [trusted, dangerous] =
            view.session_rates.get(&session.name).map_or(["-".into(), "-".into()], |rates| rates.map(rate));
        let seen = &session.seen;
        let colour = match session.state.as_str() {
            "ok" => Color::Reset,
            "spoofed" | "silent" => Color::Yellow,
            _ => Color::Red,
        };
        let (inward, last, outward) =
            (ttls([&seen.trusted, &seen.low_ttl]), ago(seen.trusted.as_ref()), ttls([&seen.sent]));
        row(vec![
            session.name.clone(),
            session.state.clone(),
            trusted,
            dangerous,
            inward,
            last,
            outward,
            count(session.dangerous),
            session.peer.clone(),
        ])
        .fg(colour)
    });
    let longest_name = view.report.sessions.iter().map(|session| session.name.len() as u16).max().unwrap_or(0);
    let spare = (area.width + 2).saturating_sub(columns.iter().map(|(_, width, _)| width + 2).sum());
    let widths = columns.iter().enumerate().map(|(index, (_, width, _))| {
        Length(if index == 0 { longest_name.clamp(*width, width + spare) } else { *width })
    });
    let header = row(columns.iter().map(|(heading, ..)| (*heading).to_owned()).collect()).bold();
    let table = Table::new(rows, widths).header(header).column_spacing(2).row_highlight_style(Style::new().reversed());
    frame.render_stateful_widget(table, area, &mut view.selection);
}
