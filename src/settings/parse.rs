//! Parsers for the text of a setting. An error is the rule that the text breaks, worded to follow "but".

use std::ops::RangeInclusive;
use std::time::Duration;

use ticklane_connectors::{Secret, parse_size};
use tracing::level_filters::LevelFilter;

pub const GIB: usize = 1 << 30;
/// The machine's memory, where the operating system does not report it.
const FALLBACK_MEMORY_BYTES: usize = 8 * GIB;

/// A whole number, with an optional unit of bytes.
pub fn number(text: &str, range: RangeInclusive<usize>) -> Result<usize, String> {
    parse_size(text)
        .filter(|value| range.contains(value))
        .ok_or_else(|| format!("it must be a number from {} to {}", range.start(), range.end()))
}

/// 0 means one for each core, up to 8.
pub fn workers(text: &str) -> Result<usize, String> {
    match number(text, 0..=256)? {
        0 => Ok(std::thread::available_parallelism().map_or(1, usize::from).min(8)),
        count => Ok(count),
    }
}

pub fn duration(text: &str) -> Result<Duration, String> {
    match humantime::parse_duration(text) {
        Ok(duration) if (1..=86_400_000).contains(&duration.as_millis()) => Ok(duration),
        _ => Err("it must be a time from 1ms to 24h, with its unit".to_owned()),
    }
}

pub fn address(text: &str) -> Result<String, String> {
    let is_valid = text
        .rsplit_once(':')
        .is_some_and(|(host, port)| !host.is_empty() && !host.contains('/') && port.parse::<u16>().is_ok());
    if is_valid { Ok(text.to_owned()) } else { Err("it must be HOST:PORT".to_owned()) }
}

pub fn topic_prefix(text: &str) -> Result<String, String> {
    let is_valid = (1..=200).contains(&text.len())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
    if is_valid { Ok(text.to_owned()) } else { Err("it must be 1 to 200 letters, digits, - or _".to_owned()) }
}

pub fn addresses(text: &str) -> Result<String, String> {
    let addresses: Vec<_> = text.split(',').map(|one| address(one.trim())).collect::<Result<_, _>>()?;
    Ok(addresses.join(","))
}

pub fn boolean(text: &str) -> Result<bool, String> {
    text.parse().map_err(|_| "it must be true or false".to_owned())
}

pub fn token(text: &str) -> Result<Secret, String> {
    let is_valid = text.len() <= 1024 && text.bytes().all(|byte| byte.is_ascii_graphic());
    if is_valid { Ok(text.into()) } else { Err("it must be up to 1024 ASCII letters, digits and signs".to_owned()) }
}

/// Whether the log format is JSON.
pub fn is_json(text: &str) -> Result<bool, String> {
    match text {
        "text" => Ok(false),
        "json" => Ok(true),
        _ => Err("it must be text or json".to_owned()),
    }
}

pub fn level(text: &str) -> Result<LevelFilter, String> {
    text.parse().map_err(|_| "it must be off, error, warn, info, debug or trace".to_owned())
}

/// Empty text means that there is no value.
pub fn optional<T>(parse: impl Fn(&str) -> Result<T, String>) -> impl Fn(&str) -> Result<Option<T>, String> {
    move |text| if text.is_empty() { Ok(None) } else { parse(text).map(Some) }
}

pub fn any<T: From<String>>(text: &str) -> Result<T, String> {
    Ok(text.to_owned().into())
}

pub fn count(text: &str) -> Result<u16, String> {
    number(text, 1..=1024).map(|count| count as u16)
}

/// 0 means three quarters of what the machine, or this process's container, has.
pub fn memory(text: &str) -> Result<usize, String> {
    if text != "0" {
        return number(text, 32 << 20..=usize::MAX >> 1);
    }
    let first_number =
        |path| std::fs::read_to_string(path).ok()?.split_whitespace().find_map(|word| word.parse::<usize>().ok());
    let cgroup_limits = ["/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"].map(first_number);
    let machine = first_number("/proc/meminfo").map_or(FALLBACK_MEMORY_BYTES, |kib| kib << 10);
    Ok(cgroup_limits.into_iter().flatten().fold(machine, usize::min) / 4 * 3)
}

/// A comma-separated list, which may be empty.
pub fn names(text: &str) -> Result<Vec<String>, String> {
    Ok(text.split(',').map(str::trim).filter(|name| !name.is_empty()).map(str::to_owned).collect())
}
