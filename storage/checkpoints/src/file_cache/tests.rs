use ticklane_connectors::objects;
use ticklane_storage::Access;

use super::*;

const FILE_BYTES: usize = 2 << 20;

fn contents(seed: usize) -> Bytes {
    (0..FILE_BYTES).map(|offset| (offset * 7 / 5 + seed) as u8).collect()
}

fn cache_in(folder: PathBuf) -> Arc<FileCache> {
    FileCache::new(objects::memory(), FileCacheSettings { folder, disk_bytes_max: Some(0) })
}

async fn read(file: &Arc<CachedFile>, range: Range<u64>) -> Result<Bytes> {
    let file = file.clone();
    blocking(move || file.read(range, Access::Point)).await
}

#[tokio::test]
async fn only_stored_files_are_evicted_and_they_are_read_by_range() {
    let folder = tempfile::tempdir().unwrap();
    let cache = cache_in(folder.path().to_owned());
    let files: Vec<_> = (0..20).map(|seed| cache.create(contents(seed))).collect();
    assert_eq!(cache.usage().disk_bytes, 20 * FILE_BYTES as u64);
    for file in &files {
        cache.upload(file, format!("state/{}", file.number)).await.unwrap();
    }
    assert_eq!(cache.usage().disk_bytes, 16 * FILE_BYTES as u64);
    for (seed, file) in files.iter().enumerate() {
        assert_eq!(read(file, 1000..9000).await.unwrap(), contents(seed)[1000..9000]);
    }
    assert_eq!((cache.usage().fetches, cache.names_in_use().len()), (4, 20));
    drop(files);
    assert_eq!((cache.usage().disk_bytes, cache.names_in_use().len()), (0, 0));
}

#[tokio::test]
async fn a_damaged_copy_is_fetched_again_or_else_an_error() {
    let folder = tempfile::tempdir().unwrap();
    let cache = cache_in(folder.path().to_owned());
    let [stored, unstored] = [0, 1].map(|seed| cache.create(contents(seed)));
    cache.upload(&stored, "state/a".to_owned()).await.unwrap();
    stored.damage_copy();
    unstored.damage_copy();
    assert_eq!(read(&stored, 0..10).await.unwrap(), contents(0)[..10]);
    assert_eq!(read(&unstored, 0..10).await.unwrap_err().kind(), ErrorKind::Unavailable);

    cache.store.put("state/a", "cut short".into()).await.unwrap();
    assert_eq!(read(&stored, 5000..6000).await.unwrap_err().kind(), ErrorKind::Damaged);
    cache.store.delete("state/a").await.unwrap();
    assert!(read(&stored, 0..10).await.unwrap_err().to_string().contains("state/a is missing"));
}

#[tokio::test]
async fn with_no_disk_a_file_stays_in_memory_until_it_is_stored() {
    let folder = tempfile::tempdir().unwrap();
    let cache = cache_in(folder.path().join("gone"));
    let file = cache.create(contents(0));
    assert_eq!(cache.usage().overflow_bytes, FILE_BYTES as u64);
    assert!(cache.usage().disk_error.unwrap().to_string().contains("gone"));
    cache.upload(&file, "state/a".to_owned()).await.unwrap();
    assert_eq!(cache.usage().overflow_bytes, 0);
    assert_eq!(read(&file, 7..70).await.unwrap(), contents(0)[7..70]);
}
