//! What sinks of all kinds share.

mod encoding;
mod lane;

use ticklane_core::catalog::ConnectorOptions;

pub use self::encoding::SinkMode;
pub(crate) use self::encoding::{ChangeEncoding, is_append_only};
pub use self::lane::LaneId;
pub(crate) use self::lane::changes_of_lane;

/// Removes an option that lists columns, as `'a, b'`.
pub(crate) fn take_names(options: &mut ConnectorOptions, option: &str) -> Option<Vec<String>> {
    options.remove(option).map(|names| names.split(',').map(|name| name.trim().to_owned()).collect())
}
