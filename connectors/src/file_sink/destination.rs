//! The folder or bucket of a file sink. A file appears there whole and durable, or not at all.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use ticklane_core::{Result, bail};

use super::options::FileSinkOptions;
use crate::objects::{self, ObjectStore};
use crate::{blocking, io_error};

/// Readers of data lakes skip a name that starts with an underscore.
const STATE_FOLDER: &str = "_ticklane";

enum Output {
    /// It is not opened as a store, which would write unfinished files beside the finished ones, and sweep the user's folders.
    Folder {
        root: PathBuf,
        state: PathBuf,
    },
    Bucket(Arc<dyn ObjectStore>),
}

pub(super) struct Destination {
    state: Arc<dyn ObjectStore>,
    output: Output,
}

fn state_location(options: &FileSinkOptions, registration: &str) -> String {
    format!("{}/{STATE_FOLDER}/{registration}", options.path.trim_end_matches('/'))
}

impl Destination {
    /// Creates the folders that are missing.
    pub fn create(options: &FileSinkOptions, registration: &str) -> Result<Self> {
        objects::open(&state_location(options, registration), &options.s3)?;
        Self::open(options, registration)
    }

    /// Creates nothing: a folder that is missing may be a volume that is not mounted.
    pub fn open(options: &FileSinkOptions, registration: &str) -> Result<Self> {
        let location = state_location(options, registration);
        let output = if options.path.starts_with("s3://") {
            Output::Bucket(objects::open(&options.path, &options.s3)?)
        } else {
            check_is_there(location.as_ref())?;
            Output::Folder { root: options.path.clone().into(), state: location.clone().into() }
        };
        Ok(Self { state: objects::open(&location, &options.s3)?, output })
    }

    /// The sink's own objects. It fails if their folder has gone, which a write would create anew.
    pub fn state(&self) -> Result<&dyn ObjectStore> {
        if let Output::Folder { state, .. } = &self.output {
            check_is_there(state)?;
        }
        Ok(self.state.as_ref())
    }

    /// Creates or replaces a file. In a folder it is first written as `upload`, among the sink's own objects.
    pub async fn publish(&self, name: &str, bytes: Bytes, upload: &str) -> Result<()> {
        match &self.output {
            Output::Bucket(bucket) => bucket.put(name, bytes).await,
            Output::Folder { root, state } => {
                self.state()?.put(upload, bytes).await?;
                let (from, root, to) = (state.join(upload), root.clone(), root.join(name));
                blocking(move || move_durably(&from, &to, &root).map_err(io_error("write", &to))).await
            }
        }
    }
}

fn check_is_there(folder: &Path) -> Result<()> {
    if !folder.is_dir() {
        bail!(
            Unavailable,
            "the folder {} is missing; every proxy and worker must see the same folder at that path; if it was deleted, \
             drop the sink, and create it again",
            folder.display()
        );
    }
    Ok(())
}

fn move_durably(from: &Path, to: &Path, root: &Path) -> io::Result<()> {
    fs::create_dir_all(to.parent().unwrap_or(root))?;
    fs::rename(from, to)?;
    let mut folders = to.ancestors().skip(1).take_while(|folder| folder.starts_with(root));
    folders.try_for_each(|folder| File::open(folder)?.sync_all())
}
