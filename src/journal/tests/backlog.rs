use super::*;

#[tokio::test]
async fn a_backlog_comes_in_order_from_segments_blocks_and_memory() {
    for storage in [USUAL, NO_HISTORY] {
        let dir = TempDir::new().unwrap();
        let mut run = Run::start(&dir, storage, &["cloud"]);
        run.poll_and_store(5, 700);
        run.poll(3);
        assert_eq!(run.journal.backlog("cloud"), 35_030);
        assert_eq!(run.deliver("cloud").await, run.made);
        assert_eq!(run.journal.backlog("cloud"), 0);
    }
}

#[tokio::test]
async fn a_dead_broker_holds_up_no_other_and_a_new_one_starts_from_now() {
    let dir = TempDir::new().unwrap();
    let mut run = Run::start(&dir, NO_HISTORY, &["dead", "live"]);
    for round in 0..3 {
        run.poll(1);
        assert_eq!(run.deliver("live").await, run.made[round * CHANNELS..]);
        run.pass(3 * SECOND);
    }
    let made = run.stop();
    let run = Run::start(&dir, NO_HISTORY, &["dead", "live", "new"]);
    assert_eq!(run.deliver("live").await, []);
    assert_eq!(run.deliver("new").await, []);
    assert_eq!(run.deliver("dead").await, made);
}

#[tokio::test]
async fn a_cursor_moves_only_as_far_as_is_acknowledged() {
    let dir = TempDir::new().unwrap();
    let mut run = Run::start(&dir, USUAL, &["cloud"]);
    run.poll(2);
    let mut reader = run.journal.reader("cloud");
    while !matches!(reader.take().unwrap(), Delivery::CaughtUp) {}
    reader.acknowledge(run.made[13].sample.seq);
    let made = run.stop();
    let run = Run::start(&dir, USUAL, &["cloud"]);
    assert_eq!(run.deliver("cloud").await, made[13..]);
    run.stop();
    let run = Run::start(&dir, USUAL, &["cloud"]);
    assert_eq!(run.deliver("cloud").await, []);
}

#[tokio::test]
async fn a_crash_loses_nothing_older_than_flush_and_uses_no_number_twice() {
    let dir = TempDir::new().unwrap();
    let mut run = Run::start(&dir, USUAL, &["cloud"]);
    let before = Instant::now();
    run.poll(1);
    assert!(run.keeper.step(before) < Instant::now() + USUAL.flush);
    run.pass(USUAL.flush * 9 / 10);
    run.poll(1);
    let made = run.crash();
    let run = Run::start_at(&dir, USUAL, &["cloud"], Timestamp(0));
    assert_eq!(run.deliver("cloud").await, made[..CHANNELS]);
    assert!(run.journal.first_seq() > made.last().unwrap().sample.seq);
}

#[test]
fn numbers_rise_without_the_state_folder_and_stay_small_with_a_wild_clock() {
    let first_seq = |time| {
        let run = Run::start_at(&TempDir::new().unwrap(), USUAL, &[], Timestamp(time));
        run.journal.first_seq()
    };
    assert_eq!(first_seq(NOON.0 + 1000) - first_seq(NOON.0), 1_000_000);
    assert_eq!([i64::MIN, 0, i64::MAX].map(first_seq), [1; 3]);
}

#[tokio::test]
async fn a_sample_of_a_removed_or_changed_tag_keeps_its_name_and_unit() {
    let dir = TempDir::new().unwrap();
    let mut run = Run::start(&dir, USUAL, &["cloud"]);
    run.poll_and_store(1, 2);
    run.kiln = kiln("K");
    run.store.set_devices(vec![run.kiln.clone()]);
    run.poll(2);
    run.store.set_devices(Vec::new());
    run.pass(3 * SECOND);
    assert_eq!(run.deliver("cloud").await, run.made);
    assert_eq!(run.history("kiln/channel1/value").len(), 4);
}

#[tokio::test]
async fn without_history_a_healthy_broker_leaves_the_disk_alone() {
    let dir = TempDir::new().unwrap();
    let storage = Storage {
        flush: HOUR,
        ..NO_HISTORY
    };
    let mut run = Run::start(&dir, storage, &["cloud"]);
    let changes = run.keeper.db().total_changes();
    for _ in 0..1000 {
        run.poll(1);
        run.pass(SECOND);
        run.deliver("cloud").await;
    }
    run.pass(2 * HOUR);
    assert_eq!(run.keeper.db().total_changes(), changes);
    assert_eq!(run.history("kiln/channel1/value"), []);
}

#[test]
fn samples_are_written_together() {
    let dir = TempDir::new().unwrap();
    let storage = Storage {
        flush: HOUR,
        ..USUAL
    };
    let mut run = Run::start(&dir, storage, &[]);
    run.poll_and_store(50, 1);
    run.pass(HOUR);
    let blocks = run
        .keeper
        .db()
        .query_row("SELECT count(*) FROM log", [], |row| row.get(0));
    assert_eq!(blocks, Ok(1));
}

#[tokio::test]
async fn a_delivered_backlog_leaves_the_disk_without_history() {
    let dir = TempDir::new().unwrap();
    let mut run = Run::start(&dir, NO_HISTORY, &["cloud"]);
    run.poll_and_store(3, 700);
    run.pass(1000 * HOUR);
    assert_eq!(run.deliver("cloud").await, run.made);
    run.pass(SECOND);
    assert_eq!(run.history("kiln/channel1/value"), []);
    assert_eq!(run.journal.status().dropped, 0);
}

#[tokio::test]
async fn at_max_size_the_oldest_go_first_and_are_counted() {
    let dir = TempDir::new().unwrap();
    let max_size = 1_000_000;
    let mut run = Run::start(&dir, Storage { max_size, ..USUAL }, &["cloud"]);
    for _ in 0..40 {
        run.poll_and_store(1, 300);
        assert!(bytes_on_disk(&dir) <= max_size, "{}", bytes_on_disk(&dir));
    }
    let dropped = run.journal.status().dropped as usize;
    assert!(dropped > 0 && run.problem().contains("max_size"));
    let kept = run.deliver("cloud").await;
    assert_eq!(kept, run.made[dropped..]);
    assert!(kept.len() as u64 * 60 > max_size);
    run.pass(HOUR);
    assert_eq!(run.problem(), "");
}

#[test]
fn a_smaller_max_size_shrinks_the_file() {
    let dir = TempDir::new().unwrap();
    let mut run = Run::start(&dir, USUAL, &[]);
    run.poll_and_store(25, 700);
    run.stop();
    let max_size = 1_000_000;
    assert!(bytes_on_disk(&dir) > max_size);
    let mut run = Run::start(&dir, Storage { max_size, ..USUAL }, &[]);
    run.poll_and_store(3, 1);
    assert!(bytes_on_disk(&dir) <= max_size, "{}", bytes_on_disk(&dir));
    assert_eq!((run.journal.status().dropped, &*run.problem()), (0, ""));
}

#[test]
fn the_count_of_a_backlog_does_not_add_to_it() {
    use crate::tag::{Origin, TagTable, diagnostics};
    let dir = TempDir::new().unwrap();
    let mut run = Run::start(&dir, USUAL, &["cloud"]);
    let tags = TagTable::new(diagnostics::gateway_tags(["cloud"]));
    let gateway = Device::new("_gateway", Origin::Gateway, Arc::new(tags));
    run.poll(1);
    for _ in 0..5 {
        let count = diagnostics::counter(run.journal.backlog("cloud"));
        diagnostics::publish(&run.store, &gateway, NOON, [("mqtt/cloud/backlog", count)]);
        run.pass(10 * SECOND);
    }
    assert_eq!(run.journal.next_seq() - run.journal.first_seq(), 11);
}

#[tokio::test]
async fn samples_that_have_waited_are_a_backlog_before_they_reach_the_disk() {
    let dir = TempDir::new().unwrap();
    let mut run = Run::start(&dir, USUAL, &["cloud"]);
    let (first, before) = (run.journal.first_seq(), Instant::now());
    run.poll(2);
    let reader = run.journal.reader("cloud");
    assert_eq!(reader.live_from(first, before), first);
    let later = Instant::now() + 2 * SECOND;
    assert_eq!(reader.live_from(first, later), run.journal.next_seq());
}
