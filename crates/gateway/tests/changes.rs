//! A gateway whose configuration and devices change while it runs, on paused time.

use std::{
    fs,
    sync::{
        Mutex,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use tokio::time::sleep;
use wirestack_gateway::Gateway;
use wirestack_plugin::{
    Device, Driver, Endpoint, Error, Point, Reading, Result, Spec, async_trait, register,
};

/// What has happened to the devices, each entry as `DEVICE WHAT`.
static DIARY: Mutex<Vec<String>> = Mutex::new(Vec::new());
/// The default set of every device.
static DEFAULT_SET: Mutex<&[&str]> = Mutex::new(&["old"]);

/// Whether the device named `flaky` is away.
static IS_AWAY: AtomicBool = AtomicBool::new(false);

/// Counts some entries, and forgets all those of their devices.
fn take<const N: usize>(entries: [&str; N]) -> [usize; N] {
    let mut diary = DIARY.lock().unwrap();
    let counts = entries.map(|wanted| diary.iter().filter(|entry| *entry == wanted).count());
    let device = |entry: &str| entry.split(' ').next().map(String::from);
    diary.retain(|entry| entries.iter().all(|wanted| device(wanted) != device(entry)));
    counts
}

struct Noting(String);

struct NotingDriver;

register!(NotingDriver);

impl Driver for NotingDriver {
    fn spec(&self) -> Spec {
        Spec::new("noting", "a test")
    }

    fn open(&self, endpoint: &Endpoint) -> Result<Box<dyn Device>> {
        Ok(Box::new(Noting(endpoint.target().into())))
    }
}

impl Noting {
    fn note(&self, what: &str) {
        DIARY.lock().unwrap().push(format!("{} {what}", self.0));
    }
}

#[async_trait]
impl Device for Noting {
    async fn list(&self) -> Result<Vec<Point>> {
        let defaults = DEFAULT_SET.lock().unwrap().iter().map(|name| (*name, true));
        let all = defaults.chain([("slow", false), ("other", false)]);
        Ok(all
            .map(|(name, is_default)| Point::new(name, "u8").in_default_set(is_default))
            .collect())
    }

    async fn read(&self, point: &str) -> Result<Reading> {
        self.note(point);
        match self.0 == "flaky" && IS_AWAY.load(Ordering::Relaxed) {
            true => Err(Error::Timeout(Duration::ZERO)),
            false => Ok(Reading::new(1)),
        }
    }

    fn is_in_control(&self) -> bool {
        self.0 != "slow-crashed"
    }

    async fn hand_back(&self) -> Result<()> {
        if self.0.starts_with("slow-") {
            seconds(20).await;
        }
        self.note("handed back");
        Ok(())
    }
}

const HTTP: &str = "[http]\nlisten = '0'\n";

fn table(name: &str, rest: &str) -> String {
    format!("[[device]]\nname = '{name}'\nurl = 'noting://{name}'\n{rest}\n")
}

async fn seconds(count: u64) {
    sleep(Duration::from_secs(count)).await;
}

#[tokio::test(start_paused = true)]
async fn a_reload_restarts_only_what_has_changed_and_a_faulty_file_changes_nothing() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let write = |tables: &[(&str, &str)]| {
        let tables =
            tables.iter().map(|(name, point)| table(name, &format!("points = ['{point}']")));
        fs::write(&file, HTTP.to_owned() + &tables.collect::<String>()).unwrap();
    };
    write(&[("kept", "slow"), ("changed", "slow"), ("removed", "slow")]);
    let gateway = Gateway::load(&file).await.unwrap();
    let reloader = gateway.reloader();
    let hand_backs = ["kept handed back", "changed handed back", "removed handed back"];
    let script = async {
        seconds(1).await;
        assert_eq!(take(hand_backs), [1, 1, 1]);

        write(&[("kept", "slow"), ("changed", "misspelt")]);
        reloader.reload();
        seconds(5).await;
        assert_eq!(take(["changed slow", "removed slow", "changed handed back"]), [1, 1, 0]);

        write(&[("added", "slow"), ("kept", "slow"), ("changed", "other")]);
        reloader.reload();
        seconds(1).await;
        // The changed one is handed back as it stops, and again as it starts.
        assert_eq!(take(hand_backs), [0, 2, 1]);
        seconds(5).await;
        let reads = ["kept slow", "added slow", "changed other", "changed slow", "removed slow"];
        assert_eq!(take(reads), [1, 2, 1, 0, 0]);
    };
    gateway.run(script).await.unwrap();
    assert_eq!(take(hand_backs), [1, 1, 0]);
}

#[tokio::test(start_paused = true)]
async fn the_default_set_follows_the_device_and_a_point_keeps_its_own_interval() {
    let config = HTTP.to_owned() + &table("x", "[[device.point]]\nname = 'slow'\nevery = '30s'");
    let reads = ["x old", "x new", "x slow", "x other"];
    let script = async {
        seconds(59).await;
        assert_eq!(take(reads), [12, 0, 2, 0]);
        *DEFAULT_SET.lock().unwrap() = &["new"];
        seconds(60).await;
        take(reads);
        seconds(60).await;
        assert_eq!(take(reads), [0, 12, 2, 0]);
    };
    Gateway::parse(&config).await.unwrap().run(script).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_seldom_polled_point_is_read_when_the_device_goes_and_when_it_returns() {
    let points = "points = ['other']\n[[device.point]]\nname = 'slow'\nevery = '1h'";
    let script = async {
        for is_away in [false, true, false] {
            IS_AWAY.store(is_away, Ordering::Relaxed);
            seconds(61).await;
            assert_eq!(take(["flaky slow"]), [1]);
        }
    };
    let config = HTTP.to_owned() + &table("flaky", points);
    Gateway::parse(&config).await.unwrap().run(script).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_stop_waits_for_the_recovery_from_a_crash() {
    let config = HTTP.to_owned() + &table("slow-crashed", "points = ['other']");
    Gateway::parse(&config).await.unwrap().run(seconds(1)).await.unwrap();
    assert_eq!(take(["slow-crashed handed back"]), [1]);
}

#[tokio::test(start_paused = true)]
async fn a_slow_hand_back_at_a_reload_delays_only_that_device() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let write = |points: &str| {
        let tables = ["slow-held", "quick"].map(|name| table(name, points));
        fs::write(&file, HTTP.to_owned() + &tables.concat()).unwrap();
    };
    write("points = ['slow']");
    let gateway = Gateway::load(&file).await.unwrap();
    let reloader = gateway.reloader();
    let script = async {
        seconds(30).await;
        write("points = ['other']");
        reloader.reload();
        seconds(19).await;
        assert_eq!(take(["slow-held other", "quick other"]), [0, 4]);
        seconds(3).await;
        assert_eq!(take(["slow-held other"]), [1]);
    };
    gateway.run(script).await.unwrap();
}
