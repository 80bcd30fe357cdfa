//! The gateway with a driver of the test's own, on paused time.

use std::{
    sync::atomic::{AtomicU32, Ordering},
    time::Duration,
};

use tokio::time::sleep;
use wirestack_gateway::Gateway;
use wirestack_plugin::{
    Device, Driver, Endpoint, Point, Reading, Result, Spec, async_trait, register,
};

static READS: AtomicU32 = AtomicU32::new(0);
static CONNECTS: AtomicU32 = AtomicU32::new(0);

/// Its second read panics. Its list, like that of any real client, starts a task that connects.
struct Shaky;

register!(Shaky);

impl Driver for Shaky {
    fn spec(&self) -> Spec {
        Spec::new("shaky", "a test")
    }

    fn open(&self, _: &Endpoint) -> Result<Box<dyn Device>> {
        Ok(Box::new(Self))
    }
}

#[async_trait]
impl Device for Shaky {
    async fn list(&self) -> Result<Vec<Point>> {
        let _ = tokio::spawn(async { CONNECTS.fetch_add(1, Ordering::Relaxed) }).await;
        Ok(vec![Point::new("a", "u8")])
    }

    async fn read(&self, _: &str) -> Result<Reading> {
        assert_ne!(READS.fetch_add(1, Ordering::Relaxed), 1);
        Ok(Reading::new(1))
    }
}

#[tokio::test(start_paused = true)]
async fn loading_connects_to_nothing_and_polling_outlives_a_panic() {
    let config = "[http]\nlisten = '0'\n[[device]]\nname = 'x'\nurl = 'shaky://x'\npoints = ['*']";
    let gateway = Gateway::parse(config).await.unwrap();
    sleep(Duration::from_secs(1)).await;
    assert_eq!(CONNECTS.load(Ordering::Relaxed), 0);

    // Programs spawn it, so its future has to stay `Send`.
    tokio::spawn(gateway.run(sleep(Duration::from_secs(22)))).await.unwrap().unwrap();
    assert_eq!(READS.load(Ordering::Relaxed), 5);
}
