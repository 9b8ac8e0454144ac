use super::subscriptions::{VALUE, queue};
use super::*;
use crate::tag::Reason;

const OVERFLOW: u32 = 0x480;

fn ending(discard_oldest: bool, size: u32) -> MonitoringParameters {
    MonitoringParameters {
        discard_oldest,
        ..queue(size)
    }
}

#[tokio::test]
async fn a_full_queue_marks_where_it_lost_values() {
    let rig = Rig::new();
    let (mut recent, mut early) = (rig.visit().await, rig.visit().await);
    recent.watch(VALUE, ending(true, 2)).await;
    early.watch(VALUE, ending(false, 2)).await;
    rig.measure(VALUE, 1..=5);
    assert_eq!(
        recent.heard().await,
        [(Some(4.0), OVERFLOW), (Some(5.0), 0)]
    );
    assert_eq!(early.heard().await, [(Some(1.0), 0), (Some(5.0), OVERFLOW)]);
}

#[tokio::test]
async fn a_short_fault_is_heard_with_any_queue_however_many_values_follow() {
    let rig = Rig::new();
    for size in [1, 2, 3, 10] {
        for discard_oldest in [true, false] {
            let mut client = rig.visit().await;
            client.watch(VALUE, ending(discard_oldest, size)).await;
            rig.measure(VALUE, 1..=20);
            rig.set_at(VALUE, Reading::bad(Reason::Offline), 0);
            rig.measure(VALUE, 21..=40);
            let heard = client.heard().await;
            let is_fault = |(_, status): &(_, u32)| status & !OVERFLOW == 0x8031_0000;
            assert!(heard.iter().any(is_fault), "{size}: {heard:?}");
            assert_eq!(heard.last().unwrap().0, Some(40.0));
            assert_eq!(heard.len(), size.max(3) as usize);
        }
    }
}

#[tokio::test]
async fn a_status_that_flaps_does_not_grow_a_queue_for_ever() {
    let rig = Rig::new();
    for (size, length) in [(1, 4), (2, 4), (10, 10)] {
        let mut client = rig.visit().await;
        client.watch(VALUE, queue(size)).await;
        for number in 0..=50 {
            rig.set_at(VALUE, Reading::bad(Reason::Invalid), 0);
            rig.measure(VALUE, [number]);
        }
        let heard = client.heard().await;
        assert_eq!(
            (heard.len(), heard.last()),
            (length, Some(&(Some(50.0), 0)))
        );
    }
}

#[tokio::test]
async fn a_value_that_was_overtaken_is_not_stamped_as_current() {
    let rig = Rig::new();
    let mut client = rig.visit().await;
    client.watch(VALUE, queue(10)).await;
    rig.measure(VALUE, [1, 2]);
    let heard = client.notifications().await.0;
    assert_eq!(heard[0].server_timestamp, heard[0].source_timestamp);
    assert!(heard[1].server_timestamp > heard[1].source_timestamp);
}
