use std::fs;

use ticklane_core::ErrorKind;

use super::*;

fn files(folder: &Path) -> Vec<PathBuf> {
    let files = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let mut files: Vec<_> = files.filter(|path| path.extension().is_some()).collect();
    files.sort();
    files
}

/// A log of 20 ticks in several files, and the paths of those files.
async fn filled(folder: &Path) -> Vec<PathBuf> {
    let log = EmbeddedLog::with_file_size(folder, 7, 1 << 20, 500).unwrap();
    for number in 0..20 {
        log.append(Channel::Ticks, vec![number; 100].into()).await.unwrap();
    }
    let files = files(folder);
    assert!(files.len() > 2);
    files
}

#[tokio::test]
async fn a_torn_tail_is_cut_and_the_log_goes_on() {
    let folder = tempfile::tempdir().unwrap();
    let last = filled(folder.path()).await.pop().unwrap();
    let whole = fs::read(&last).unwrap();
    for torn in [1, 17, 18, 60] {
        fs::write(&last, [&whole[..], &whole[16..][..torn]].concat()).unwrap();
        assert_eq!(EmbeddedLog::open(folder.path(), 7, 1 << 20).unwrap().end(Channel::Ticks).await, Ok(20));
    }
    EmbeddedLog::open(folder.path(), 7, 1 << 20).unwrap().append(Channel::Ticks, "new".into()).await.unwrap();
    let mut cursor = EmbeddedLog::open(folder.path(), 7, 1 << 20).unwrap().read(Channel::Ticks, 19).unwrap();
    assert_eq!(cursor.next().await, Ok((19, vec![19; 100].into())));
    assert_eq!(cursor.next().await, Ok((20, "new".into())));
}

#[tokio::test]
async fn damage_to_synced_bytes_is_fatal_and_changes_nothing() {
    let folder = tempfile::tempdir().unwrap();
    for path in filled(folder.path()).await {
        let whole = fs::read(&path).unwrap();
        let mut flipped = whole.clone();
        *flipped.last_mut().unwrap() ^= 1;
        for damaged in [Some(flipped), Some(whole[..whole.len() - 1].to_vec()), None] {
            match &damaged {
                Some(bytes) => fs::write(&path, bytes).unwrap(),
                None => fs::remove_file(&path).unwrap(),
            }
            let error = EmbeddedLog::open(folder.path(), 7, 1 << 20).err().unwrap();
            assert!(error.to_string().contains("the log is damaged or cut short"), "{error}");
            assert_eq!(fs::read(&path).ok(), damaged);
        }
        fs::write(&path, whole).unwrap();
    }
    assert!(EmbeddedLog::open(folder.path(), 8, 1 << 20).err().unwrap().to_string().contains("belongs to cluster"));
}

#[tokio::test]
async fn trimmed_files_go_and_any_other_missing_file_is_damage() {
    let folder = tempfile::tempdir().unwrap();
    let open = || EmbeddedLog::with_file_size(folder.path(), 7, 1 << 20, 500);
    let log = open().unwrap();
    log.append(Channel::Data(0), "quiet".into()).await.unwrap();
    for number in 0..30 {
        log.append(Channel::Ticks, vec![number; 100].into()).await.unwrap();
    }
    let before = files(folder.path());
    let second = fs::read(&before[1]).unwrap();
    log.trim(Channel::Ticks, 22).await.unwrap();
    let kept = files(folder.path());
    assert_eq!(kept, [&before[..1], &before[4..]].concat(), "the quiet channel keeps only its own file");
    drop(log);

    for path in kept.iter().chain([&folder.path().join("trimmed")]) {
        let whole = fs::read(path).unwrap();
        fs::remove_file(path).unwrap();
        assert_eq!(open().err().unwrap().kind(), ErrorKind::Damaged, "without {path:?}");
        fs::write(path, &whole[..whole.len() - 1]).unwrap();
        assert_eq!(open().err().unwrap().kind(), ErrorKind::Damaged, "with {path:?} cut short");
        fs::write(path, whole).unwrap();
    }

    // As after a crash between saving the trim and deleting its files.
    fs::write(&before[1], second).unwrap();
    let log = open().unwrap();
    assert_eq!(files(folder.path()), kept);
    assert_eq!(log.read(Channel::Data(0), 0).unwrap().next().await, Ok((0, "quiet".into())));
    assert_eq!(log.read(Channel::Ticks, 22).unwrap().next().await, Ok((22, vec![22; 100].into())));
}

#[tokio::test]
async fn a_log_that_is_all_trimmed_takes_no_space_and_its_offsets_go_on() {
    let folder = tempfile::tempdir().unwrap();
    for round in 0..3 {
        let log = EmbeddedLog::open(folder.path(), 7, 2 << 20).unwrap();
        assert_eq!(log.append(Channel::Data(0), vec![0; 2 << 20].into()).await, Ok(round));
        assert_eq!(log.append(Channel::Ticks, "tick".into()).await, Ok(round));
        log.trim(Channel::Data(0), round + 1).await.unwrap();
        log.trim(Channel::Ticks, round + 1).await.unwrap();
        let sizes: Vec<_> = files(folder.path()).iter().map(|path| path.metadata().unwrap().len()).collect();
        assert_eq!(sizes, [16]);
        // As in a crash, nothing more is saved.
        log.trimmed.lock().take();
    }
}

#[tokio::test]
async fn the_cache_keeps_to_its_bound_and_the_rest_is_read_from_disk() {
    let folder = tempfile::tempdir().unwrap();
    let log = EmbeddedLog::open(folder.path(), 7, 1 << 20).unwrap().with_cache(250);
    for number in 0..5 {
        log.append(Channel::Ticks, vec![number; 100].into()).await.unwrap();
    }
    assert_eq!(log.index.lock().cache_room(), 50);
    log.trim(Channel::Ticks, 1).await.unwrap();
    assert_eq!(log.index.lock().cache_room(), 150);
    let mut cursor = log.read(Channel::Ticks, 1).unwrap();
    for number in 1..5 {
        assert_eq!(cursor.next().await, Ok((number.into(), vec![number; 100].into())));
    }
}

#[tokio::test]
async fn parts_are_unseen_until_a_tick_syncs_them_and_a_failed_write_stops_the_log() {
    let folder = tempfile::tempdir().unwrap();
    let log = EmbeddedLog::with_file_size(&folder.path().join("log"), 7, 1 << 20, 50).unwrap();
    log.append(Channel::Data(0), "part".into()).await.unwrap();
    assert_eq!(log.end(Channel::Data(0)).await, Ok(0));
    log.append(Channel::Ticks, "tick".into()).await.unwrap();
    assert_eq!(log.end(Channel::Data(0)).await, Ok(1));

    // The next record needs a new file, which cannot be made while the folder is away.
    fs::rename(folder.path().join("log"), folder.path().join("away")).unwrap();
    assert!(log.append(Channel::Ticks, "tick".into()).await.is_err());
    fs::rename(folder.path().join("away"), folder.path().join("log")).unwrap();
    assert!(log.append(Channel::Ticks, "tick".into()).await.unwrap_err().to_string().contains("no more writes"));
}
