//! Plans `ALTER STREAM … SET` and `ALTER STREAM … RESET WATERMARK`.
//!
//! Each makes a new revision, so no write commits that was checked under the old options.

use std::sync::Arc;

use crate::catalog::{Collection, Edit, WrittenBy};
use crate::event_time::{EventTime, WatermarkOptions};
use crate::{Result, bail};

pub(super) fn plan_set_options(stream: &Collection, options: &WatermarkOptions) -> Result<Vec<Edit>> {
    let old = event_time_of(stream)?;
    let mut new = old.clone().with(options);
    if new == *old {
        return Ok(Vec::new());
    }
    new.state.created_with.get_or_insert_with(|| Box::new(old.clone()));
    revised(stream, new)
}

pub(super) fn plan_reset(stream: &Collection) -> Result<Vec<Edit>> {
    let mut new = event_time_of(stream)?.clone();
    new.state.resets = new.state.resets.wrapping_add(1);
    revised(stream, new)
}

fn event_time_of(stream: &Collection) -> Result<&EventTime> {
    let Some(event_time) = &stream.event_time else {
        bail!(Invalid, "{stream} has no event time, and so no watermark")
    };
    if stream.writer != WrittenBy::Clients {
        bail!(Invalid, "the watermark of {stream} follows the streams that its graph reads; alter those");
    }
    Ok(event_time)
}

fn revised(stream: &Collection, event_time: EventTime) -> Result<Vec<Edit>> {
    let mut altered = stream.next_revision();
    altered.definition.event_time = Some(event_time);
    altered.check().map_err(|error| error.at(stream))?;
    Ok(vec![Edit::Alter(Arc::new(altered))])
}
