//! Export and import.

use std::time::Duration;

use wirestack_driver_cdnet::{
    Caution, Client, Error, Import, ImportOptions, Result, Safety, Stop, codec::SavedSettings,
};

use crate::{Listener, device, motor};

async fn plan(client: &Client, entries: &[(&str, &str)], options: ImportOptions) -> Result<Import> {
    let saved = entries.iter().map(|&(key, value)| (key.into(), value.into())).collect();
    client.plan_import(&saved, &options, Safety::Checked).await
}

#[tokio::test(start_paused = true)]
async fn export_import_export_gives_the_same_file() {
    let (_bus, tuned) = motor(&[], "00:00:fe");
    for (name, value) in [("gains", "0.1,1e-7,-3"), ("label", "left x"), ("qxchg_set[1]", "9,2")] {
        tuned.write(name, value, Safety::Checked).await.unwrap();
    }
    let first = tuned.export().await.unwrap();
    for file in [first.to_mpk(), first.to_json().into()] {
        let (bus, fresh) = motor(&[], "00:00:fe");
        let saved = SavedSettings::from_bytes(&file).unwrap();
        let import = fresh.plan_import(&saved, &Default::default(), Safety::Checked).await.unwrap();
        assert_eq!(import.apply(&Stop::default()).await.unwrap(), 3);
        assert_eq!(fresh.export().await.unwrap().to_mpk(), first.to_mpk());
        assert_eq!(device(&bus, 0xfe, |device| device.saves()), 0);
    }
}

#[tokio::test(start_paused = true)]
async fn what_moves_or_loses_a_node_is_left_alone_unless_asked() {
    let (_bus, client) = motor(&[], "00:00:fe");
    let file =
        [("target", "5"), ("mac", "0x07"), ("do_reboot", "1"), ("position", "9"), ("speed", "3")];
    let fates = async |options| {
        let import = plan(&client, &file, options).await.unwrap();
        let fate = |change: &wirestack_driver_cdnet::Change| {
            format!("{} {}", change.key, change.left_alone.map_or("write", Caution::name))
        };
        import.changes().iter().map(fate).collect::<Vec<_>>().join(", ")
    };
    assert_eq!(
        fates(ImportOptions::default()).await,
        "mac address, position read-only, speed write, target motion, do_reboot actions"
    );
    assert_eq!(
        fates(ImportOptions::default().including("motion").including("mac").excluding("speed"))
            .await,
        "mac write, position read-only, speed excluded, target write, do_reboot actions"
    );
}

#[tokio::test(start_paused = true)]
async fn a_bad_file_is_refused_before_anything_is_sent() {
    let (bus, client) = motor(&[], "00:00:fe");
    let mut listener = Listener::on(&bus).await;
    let refusal = async |last| {
        plan(&client, &[("speed", "3"), last], ImportOptions::default()).await.unwrap_err()
    };
    assert!(refusal(("dbg_en", "300")).await.to_string().contains("dbg_en"));
    assert!(matches!(refusal(("ref_volt", "1")).await, Error::Guarded(_)));
    assert_eq!(listener.requests().len(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_failed_or_interrupted_import_is_rolled_back() {
    let file = [("speed", "3"), ("gains", "1 2 3"), ("label", "x"), ("position", "9")];
    for (included, stop_after) in [("position", 1000), ("speed", 5)] {
        let (_bus, client) = motor(&[], "00:00:fe");
        let before = client.export().await.unwrap();
        let import = plan(&client, &file, ImportOptions::default().including(included)).await;
        let import = import.unwrap();
        let stop = Stop::default();
        let interrupt = async {
            tokio::time::sleep(Duration::from_millis(stop_after)).await;
            stop.request();
        };
        let error = tokio::join!(import.apply(&stop), interrupt).0.unwrap_err();
        assert!(error.to_string().contains("rolled back"), "{error}");
        assert_eq!(client.export().await.unwrap(), before);
    }
}
