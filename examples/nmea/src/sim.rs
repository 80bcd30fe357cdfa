//! A simulated receiver in a balloon, which reports once a second as it rises and drifts north.

use std::time::Duration;

use wirestack_plugin::transport::sim::{Peer, Simulator, Wire};

/// The receiver.
#[derive(Debug, Default)]
pub struct Receiver {
    second: u64,
}

impl Receiver {
    /// The minutes of latitude beyond 48° north.
    pub fn minutes(&self) -> f64 {
        (self.second % 50_000) as f64 / 1000.0
    }

    /// In metres.
    pub fn altitude(&self) -> f64 {
        (5000 + self.second % 50_000) as f64 / 10.0
    }

    /// In knots.
    pub fn speed(&self) -> f64 {
        (self.second % 1000) as f64 / 100.0
    }

    fn keep_reporting(&self, wire: &mut Wire) {
        wire.wake_at(Duration::from_secs(wire.now().as_secs() + 1));
    }
}

impl Simulator for Receiver {
    fn connect(&mut self, _: Peer, wire: &mut Wire) {
        self.keep_reporting(wire);
    }

    fn receive(&mut self, _: Peer, _: &[u8], _: &mut Wire) {}

    fn wake(&mut self, wire: &mut Wire) {
        let second = wire.now().as_secs();
        self.second = second;
        let time = format!("{:02}{:02}{:02}", second / 3600 % 24, second / 60 % 60, second % 60);
        let place = format!("48{:06.3},N,01130.000,W", self.minutes());
        for body in [
            format!("GPGGA,{time},{place},1,08,0.9,{:.1},M,46.9,M,,", self.altitude()),
            format!("GPRMC,{time},A,{place},{:.2},0.0,210626,,", self.speed()),
        ] {
            wire.broadcast(format!("${body}*{:02X}\r\n", crate::checksum(&body)).as_bytes());
        }
        self.keep_reporting(wire);
    }
}
