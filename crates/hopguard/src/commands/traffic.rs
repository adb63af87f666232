use std::io::BufWriter;
use std::path::PathBuf;

use anyhow::Result;
use clap::builder::PossibleValue;
use hopguard_capture::Writer;
use hopguard_packet::Frame;
use hopguard_packet::build::ROUTER_MAC;
use hopguard_traffic::{Generator, Mix};

use crate::cli;
use crate::failure::refused;
use crate::input::{self, ConfigArg};

#[derive(clap::Args)]
pub struct Args {
    /// What to write
    #[arg(value_parser = cli::one_of(Mix::ALL, |mix| PossibleValue::new(mix.name()).help(mix.description())))]
    mix: Mix,
    #[command(flatten)]
    config: ConfigArg,
    /// The pcap file; - for standard output
    #[arg(short, long, value_name = "PCAP")]
    output: PathBuf,
    /// How many frames
    #[arg(short = 'n', long, default_value_t = 16_384, value_name = "FRAMES")]
    count: usize,
    /// One seed always gives the same frames
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// The destination MAC address [default: 02:00:00:00:00:01]
    #[arg(long, value_parser = hopguard_config::parse_mac)]
    mac: Option<[u8; 6]>,
}

impl Args {
    pub fn run(self) -> Result<()> {
        let config = self.config.load()?;
        let mut generator = Generator::new(&config.rules, self.seed);
        let mut next = || {
            generator
                .frame(self.mix)
                .map_err(|lack| refused(format!("{} traffic needs a configuration with {lack}", self.mix)))
        };
        // Before the file is touched.
        next()?;
        let mut writer = Writer::new(BufWriter::new(input::binary_output(&self.output, &[&self.config.path])?))?;
        for index in 0..self.count {
            let frame = next()?;
            let frame = if self.mix == Mix::Arp { frame } else { frame.to(self.mac.unwrap_or(ROUTER_MAC)) };
            writer.write(input::nominal_time(index), frame.padded().head())?;
        }
        Ok(writer.finish().map(drop)?)
    }
}
