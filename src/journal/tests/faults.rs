use super::*;
use crate::journal::tail::SPARE_SAMPLES;

fn stopped_with_backlog() -> (TempDir, Vec<Taken>) {
    let dir = TempDir::new().unwrap();
    let mut run = Run::start(&dir, USUAL, &["cloud"]);
    run.poll_and_store(5, 700);
    (dir, run.stop())
}

fn is_part_of(some: &[Taken], all: &[Taken]) -> bool {
    let mut rest = all.iter();
    some.iter().all(|one| rest.any(|each| each == one))
}

#[tokio::test]
async fn a_damaged_file_is_kept_aside_and_what_is_sound_is_rescued() {
    type Harm = fn(&mut Vec<u8>);
    let harms: [(Harm, bool); 4] = [
        (|bytes| bytes.clear(), false),
        (|bytes| bytes.fill(0x55), false),
        (|bytes| bytes.truncate(bytes.len() - 5000), true),
        (
            |bytes| {
                bytes
                    .iter_mut()
                    .rev()
                    .take(12_288)
                    .for_each(|byte| *byte = 0x55)
            },
            true,
        ),
    ];
    for (harm, is_rescued) in harms {
        let (dir, made) = stopped_with_backlog();
        let mut bytes = fs::read(file(&dir)).unwrap();
        harm(&mut bytes);
        fs::write(file(&dir), &bytes).unwrap();

        let mut run = Run::start_at(&dir, USUAL, &["cloud"], Timestamp(0));
        let problem = run.problem();
        assert!(
            problem.contains("damaged-1.db") && problem.contains("lost"),
            "{problem}"
        );
        assert!(fs::read(dir.path().join("journal/damaged-1.db")).unwrap() == bytes);
        assert!(run.journal.first_seq() > made.last().unwrap().sample.seq);
        let rescued = run.deliver("cloud").await;
        assert!(is_part_of(&rescued, &made));
        assert_eq!(!rescued.is_empty(), is_rescued, "{problem}");
        run.poll_and_store(1, 1);
        assert_eq!(run.deliver("cloud").await, run.made);
    }
}

#[tokio::test]
async fn a_rotten_row_is_counted_and_never_gives_a_wrong_value() {
    let (dir, made) = stopped_with_backlog();
    let mut bytes = fs::read(file(&dir)).unwrap();
    let value = 1000.0625_f32.to_le_bytes();
    let places: Vec<_> = (0..bytes.len())
        .filter(|at| bytes[*at..].starts_with(&value))
        .collect();
    places.into_iter().for_each(|at| bytes[at] ^= 1);
    fs::write(file(&dir), bytes).unwrap();

    let run = Run::start(&dir, USUAL, &["cloud"]);
    let delivered = run.deliver("cloud").await;
    let dropped = run.journal.status().dropped as usize;
    assert!(is_part_of(&delivered, &made));
    assert!((1..made.len() / CHANNELS).contains(&dropped));
    assert_eq!(delivered.len() + dropped, made.len());
    assert!(run.problem().contains("damaged"));
}

#[tokio::test]
async fn a_full_disk_delays_no_live_sample_and_loses_none_if_it_is_brief() {
    let dir = TempDir::new().unwrap();
    let mut run = Run::start(&dir, USUAL, &["away", "live"]);
    run.keeper
        .db()
        .execute_batch("PRAGMA max_page_count = 1")
        .unwrap();
    run.poll_and_store(3, 700);
    assert!(run.problem().contains("disk is full"), "{}", run.problem());
    assert_eq!(run.deliver("live").await, run.made);

    run.keeper
        .db()
        .execute_batch("PRAGMA max_page_count = 100000")
        .unwrap();
    run.pass(10 * SECOND);
    assert_eq!(run.problem(), "");
    let made = run.crash();
    let run = Run::start(&dir, USUAL, &["away", "live"]);
    assert_eq!(run.deliver("away").await, made);
}

#[tokio::test]
async fn memory_is_bounded_while_the_disk_is_stuck() {
    let dir = TempDir::new().unwrap();
    let mut run = Run::start(&dir, USUAL, &["cloud"]);
    run.poll(8000);
    run.now = Instant::now() + 60 * SECOND;
    assert!(run.problem().contains("does not answer"));
    let dropped = run.journal.status().dropped;
    assert!(dropped.abs_diff(80_000 - SPARE_SAMPLES) < 100);
    run.pass(3 * SECOND);
    assert_eq!(run.deliver("cloud").await, run.made[dropped as usize..]);
}

#[tokio::test]
async fn a_backlog_is_delivered_when_its_folder_becomes_usable() {
    let (dir, made) = stopped_with_backlog();
    let (folder, hidden) = (dir.path().join("journal"), dir.path().join("hidden"));
    fs::rename(&folder, &hidden).unwrap();
    fs::write(&folder, "").unwrap();

    let mut run = Run::start_at(&dir, USUAL, &["cloud"], Timestamp(NOON.0 + 60_000));
    assert!(run.problem().contains("cannot write"), "{}", run.problem());
    run.poll_and_store(1, 1);
    assert_eq!(run.deliver("cloud").await, run.made);
    assert_eq!(run.history("kiln/channel1/value").len(), 1);

    let mut reader = run.journal.reader("cloud");
    fs::remove_file(&folder).unwrap();
    fs::rename(&hidden, &folder).unwrap();
    run.pass(10 * SECOND);
    assert_eq!(run.problem(), "");
    assert!(reader.take().is_err());
    assert_eq!(
        run.deliver("cloud").await,
        [made, run.made.clone()].concat()
    );
}

#[test]
fn a_newer_store_is_refused_untouched() {
    let (dir, _) = stopped_with_backlog();
    let db = rusqlite::Connection::open(file(&dir)).unwrap();
    db.execute_batch("PRAGMA user_version = 2").unwrap();
    drop(db);
    let contents = || {
        let files = fs::read_dir(dir.path().join("journal")).unwrap().flatten();
        let files = files.map(|file| (file.path(), fs::read(file.path()).unwrap()));
        files.collect::<std::collections::BTreeMap<_, _>>()
    };
    let before = contents();
    let error = Journal::open(dir.path(), USUAL, &[]).err().unwrap();
    assert!(format!("{error:#}").contains("version 2, from a newer release"));
    assert!(contents() == before);
}

#[test]
fn a_detached_journal_keeps_nothing() {
    let (journal, kiln) = (Journal::detached(), kiln("°C"));
    let store = Store::new(journal.first_seq());
    store.listen(journal.clone());
    store.update(&kiln, NOON, [(0, Reading::good(Value::Float(1.0)))]);
    let history = journal.history(&everything("kiln/channel1/value"));
    assert_eq!(history.unwrap(), []);
}

#[tokio::test]
async fn no_stray_bytes_in_the_file_stop_the_gateway_or_change_a_sample() {
    let dir = TempDir::new().unwrap();
    let mut run = Run::start(&dir, USUAL, &["cloud"]);
    run.poll_and_store(2, 10);
    run.pass(2 * HOUR);
    run.poll_and_store(2, 2);
    let made = run.stop();
    let sound = fs::read(file(&dir)).unwrap();
    // Past the header, and where there is something to damage.
    let places: Vec<_> = (100..sound.len()).filter(|at| sound[*at] != 0).collect();
    let mut random = fastrand::Rng::with_seed(2);
    for _ in 0..100 {
        let (dir, mut bytes) = (TempDir::new().unwrap(), sound.clone());
        for _ in 0..random.usize(1..8) {
            bytes[places[random.usize(..places.len())]] = random.u8(..);
        }
        fs::create_dir(dir.path().join("journal")).unwrap();
        fs::write(file(&dir), bytes).unwrap();
        let mut run = Run::start_at(
            &dir,
            USUAL,
            &["cloud"],
            Timestamp(NOON.0 + HOUR.as_millis() as i64),
        );
        assert!(is_part_of(&run.deliver("cloud").await, &made));
        let history = run.journal.history(&everything("kiln/channel1/value"));
        let is_true = |sample: &Sample| made.iter().step_by(CHANNELS).any(|m| m.sample == *sample);
        assert!(history.unwrap_or_default().iter().all(is_true));
        run.poll_and_store(2, 1);
        run.pass(2 * HOUR);
        assert!(
            run.deliver("cloud").await.ends_with(&run.made),
            "{}",
            run.problem()
        );
        assert!(!run.problem().contains("cannot write"), "{}", run.problem());
    }
}
