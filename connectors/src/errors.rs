//! Turns the errors of the operating system and of libraries into messages that name their cause.

use std::path::Path;

use ticklane_core::{Error, err};

/// Describes a failure to `verb` a file.
pub fn io_error<'a>(verb: &'a str, path: &'a Path) -> impl FnOnce(std::io::Error) -> Error + 'a {
    move |error| err!(Io, "cannot {verb} {}: {error}", path.display())
}

/// Whether a write has failed for want of space: on the disk, in a quota, or under a limit on the size of files.
pub(crate) fn is_disk_full(error: &std::io::Error) -> bool {
    use std::io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
    matches!(error.kind(), StorageFull | QuotaExceeded | FileTooLarge)
}

/// An error followed by its chain of causes, without repeats: network libraries keep the useful one at the bottom.
pub(crate) fn with_causes(error: &dyn std::error::Error) -> String {
    let mut text = error.to_string();
    for cause in std::iter::successors(error.source(), |error| error.source()) {
        let cause = cause.to_string();
        if !text.contains(&cause) {
            text = format!("{text}: {cause}");
        }
    }
    text
}
