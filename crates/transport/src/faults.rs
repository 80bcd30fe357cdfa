//! A seeded fault injector.

use std::{collections::BTreeMap, str::FromStr, sync::Arc, time::Duration};

use fastrand::Rng;
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite},
    time::{Instant, sleep_until},
};
use wirestack_core::{Error, Result, duration, text};

use crate::{Stream, pipe, send};

/// How many delayed pieces a direction holds before it stops reading.
const MAX_HELD: usize = 1024;
/// The pause between the halves of a split, so that they arrive as two reads.
const SPLIT_GAP: Duration = Duration::from_millis(1);

/// The chance of each fault, for every write in either direction.
///
/// It is parsed from text such as `drop=0.1,flip=0.01,seed=7`:
///
/// | Key | A write is |
/// |---|---|
/// | `drop` | lost |
/// | `flip` | changed in one bit |
/// | `duplicate` | delivered twice |
/// | `delay` | held for up to `max-delay` (100 ms), with everything behind it |
/// | `reorder` | held likewise, while later writes overtake it |
/// | `split` | delivered in two pieces |
/// | `disconnect` | cut short, and the connection closed |
#[derive(Debug, Clone, PartialEq, Default)]
pub struct Faults {
    drop: f64,
    flip: f64,
    duplicate: f64,
    delay: f64,
    reorder: f64,
    split: f64,
    disconnect: f64,
    max_delay: Duration,
    seed: u64,
}

/// One of the things that [`Faults`] does to a write.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum FaultKind {
    /// It was lost.
    Drop,
    /// One bit was changed.
    Flip,
    /// It was delivered twice.
    Duplicate,
    /// It was held, with everything behind it.
    Delay,
    /// It was held, and later writes could overtake it.
    Reorder,
    /// It was delivered in two pieces.
    Split,
    /// It was cut short, and the connection closed.
    Disconnect,
}

/// A fault that has hit a write.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Injected {
    /// What was done.
    pub kind: FaultKind,
    /// Whether the write was on its way into the wrapped stream, rather than out of it.
    pub is_outward: bool,
    /// The write, as it was before the fault.
    pub bytes: Vec<u8>,
}

impl FromStr for Faults {
    type Err = Error;

    fn from_str(spec: &str) -> Result<Self> {
        const KEYS: [&str; 9] = [
            "drop",
            "flip",
            "duplicate",
            "delay",
            "reorder",
            "split",
            "disconnect",
            "max-delay",
            "seed",
        ];
        let mut faults = Self { max_delay: Duration::from_millis(100), ..Self::default() };
        for part in spec.split(',').map(str::trim).filter(|part| !part.is_empty()) {
            let (key, value) = part.split_once('=').ok_or_else(|| {
                Error::input(format!("{} should be like drop=0.1", text::quoted(part)))
            })?;
            let chance = || text::chance(value).map_err(|error| error.at(text::quoted(part)));
            match key.trim() {
                "drop" => faults.drop = chance()?,
                "flip" => faults.flip = chance()?,
                "duplicate" | "dup" => faults.duplicate = chance()?,
                "delay" => faults.delay = chance()?,
                "reorder" => faults.reorder = chance()?,
                "split" => faults.split = chance()?,
                "disconnect" => faults.disconnect = chance()?,
                "max-delay" => faults.max_delay = duration::parse(value)?,
                "seed" => faults.seed = text::integer(value)?,
                other => return Err(text::unknown("fault", other, KEYS)),
            }
        }
        Ok(faults)
    }
}

impl Faults {
    /// Puts these faults between the caller and `stream`. Each call moves the seed on, so that a
    /// reconnection meets other faults.
    ///
    /// # Panics
    /// Outside a tokio runtime.
    pub fn wrap(&mut self, stream: Stream) -> Stream {
        self.wrap_observed(stream, drop)
    }

    /// Like [`wrap`](Self::wrap), and tells `observer` of each fault as it happens.
    ///
    /// # Panics
    /// Outside a tokio runtime.
    pub fn wrap_observed(
        &mut self,
        stream: Stream,
        observer: impl Fn(Injected) + Send + Sync + 'static,
    ) -> Stream {
        let observer = Arc::new(observer);
        let reporter = |is_outward| {
            let observer = observer.clone();
            move |kind, bytes: &[u8]| observer(Injected { kind, is_outward, bytes: bytes.into() })
        };
        let mut rng = Rng::with_seed(self.seed);
        self.seed = rng.u64(..);
        let (outer, inner) = pipe();
        let (from_caller, to_caller) = tokio::io::split(inner);
        let (from_peer, to_peer) = tokio::io::split(stream);
        let outward = self.clone().pump(rng.fork(), from_caller, to_peer, reporter(true));
        let inward = self.clone().pump(rng.fork(), from_peer, to_caller, reporter(false));
        tokio::spawn(async move {
            tokio::select! {
                biased;
                _ = outward => {}
                _ = inward => {}
            }
        });
        outer
    }

    async fn pump(
        self,
        mut rng: Rng,
        mut from: impl AsyncRead + Unpin,
        mut to: impl AsyncWrite + Unpin,
        report: impl Fn(FaultKind, &[u8]),
    ) -> std::io::Result<()> {
        let mut held = BTreeMap::<(Instant, u64), Vec<u8>>::new();
        let (mut line_free, mut count, mut open) = (Instant::now(), 0, true);
        let mut buffer = vec![0; 64 * 1024];
        while open || !held.is_empty() {
            let now = Instant::now();
            if let Some(piece) = held.first_entry().filter(|piece| piece.key().0 <= now) {
                send(&mut to, &piece.remove()).await?;
                continue;
            }
            let next = held.first_key_value().map(|(key, _)| key.0);
            let len = tokio::select! {
                biased;
                () = sleep_until(next.unwrap_or(now)), if next.is_some() => continue,
                len = from.read(&mut buffer), if open && held.len() < MAX_HELD => len?,
            };
            if len == 0 {
                open = false;
                continue;
            }
            let mut bytes = buffer[..len].to_vec();
            let strikes = |rng: &mut Rng, chance: f64, kind| {
                let strikes = rng.f64() < chance;
                if strikes {
                    report(kind, &buffer[..len]);
                }
                strikes
            };
            if strikes(&mut rng, self.disconnect, FaultKind::Disconnect) {
                bytes.truncate(rng.usize(..len));
                open = false;
            } else if strikes(&mut rng, self.drop, FaultKind::Drop) {
                continue;
            } else if strikes(&mut rng, self.flip, FaultKind::Flip) {
                bytes[rng.usize(..len)] ^= 1 << rng.u8(..8);
            }
            let is_doubled = open && strikes(&mut rng, self.duplicate, FaultKind::Duplicate);
            for _ in 0..1 + u8::from(is_doubled) {
                let mut due = line_free.max(Instant::now());
                let overtaken = strikes(&mut rng, self.reorder, FaultKind::Reorder);
                if overtaken || strikes(&mut rng, self.delay, FaultKind::Delay) {
                    due += self.max_delay.mul_f64(rng.f64());
                }
                let is_split = bytes.len() > 1 && strikes(&mut rng, self.split, FaultKind::Split);
                let (head, tail) =
                    bytes.split_at(if is_split { rng.usize(1..bytes.len()) } else { bytes.len() });
                held.insert((due, count), head.to_vec());
                if is_split {
                    due += SPLIT_GAP;
                    held.insert((due, count + 1), tail.to_vec());
                }
                count += 2;
                if !overtaken {
                    line_free = due;
                }
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::AsyncWriteExt;

    use super::*;

    /// What each read gave, when the pairs `[0, 0]` to `[49, 49]` were written.
    async fn heard(spec: &str) -> Vec<Vec<u8>> {
        let (near, mut far) = pipe();
        let mut near = spec.parse::<Faults>().unwrap().wrap(near);
        tokio::spawn(async move {
            for n in 0..50 {
                let _ = near.write_all(&[n, n]).await;
            }
        });
        let (mut reads, mut buffer) = (Vec::new(), [0; 16]);
        while let Ok(len @ 1..) = far.read(&mut buffer).await {
            reads.push(buffer[..len].to_vec());
        }
        reads
    }

    #[tokio::test(start_paused = true)]
    async fn each_fault_does_what_it_says() {
        let clean = heard("").await;
        assert_eq!(clean.len(), 50);
        assert!((15..35).contains(&heard("drop=0.5").await.len()));
        assert!(heard("flip=1").await.iter().all(|pair| (pair[0] ^ pair[1]).count_ones() == 1));
        assert_eq!(heard("duplicate=1").await.len(), 100);
        assert!(heard("disconnect=0.2").await.len() < 50);

        let split = heard("split=1").await;
        assert_eq!((split.len(), split.concat()), (100, clean.concat()));

        let start = Instant::now();
        assert_eq!(heard("delay=0.5,max-delay=1s").await, clean);
        assert!(start.elapsed() > Duration::from_secs(2));

        let mut reordered = heard("reorder=0.5").await;
        assert_ne!(reordered, clean);
        reordered.sort();
        assert_eq!(reordered, clean);
    }

    #[tokio::test(start_paused = true)]
    async fn a_seed_replays_its_faults() {
        let first = heard("drop=0.3,flip=0.3,seed=7").await;
        assert_eq!(first, heard("drop=0.3,flip=0.3,seed=7").await);
        assert_ne!(first, heard("drop=0.3,flip=0.3,seed=8").await);
    }

    #[test]
    fn a_bad_spec_is_explained() {
        assert!("dorp=0.1".parse::<Faults>().unwrap_err().to_string().contains("`drop`"));
        assert!("drop=10".parse::<Faults>().unwrap_err().to_string().contains("0 to 1"));
    }
}
