//! The counters and gauges that users' nodes update during one call. The engine adds them to the node's metrics after it.

/// Few nodes have more than a handful, so a list is the fastest map.
#[derive(Default)]
pub(crate) struct UserMetrics {
    pub counters: Vec<(&'static str, u64)>,
    pub gauges: Vec<(&'static str, Option<f64>)>,
}

fn entry<'a, T: Default>(entries: &'a mut Vec<(&'static str, T)>, name: &'static str) -> &'a mut T {
    let index = entries.iter().position(|(other, _)| *other == name).unwrap_or_else(|| {
        entries.push((name, T::default()));
        entries.len() - 1
    });
    &mut entries[index].1
}

impl UserMetrics {
    pub fn is_empty(&self) -> bool {
        self.counters.is_empty() && self.gauges.is_empty()
    }

    pub fn counter(&mut self, name: &'static str) -> Counter<'_> {
        Counter(entry(&mut self.counters, name))
    }

    pub fn gauge(&mut self, name: &'static str) -> Gauge<'_> {
        Gauge(entry(&mut self.gauges, name))
    }
}

/// A node's own counter, which `/metrics` shows. It starts at 0 whenever the workers start, and counts replayed rows too.
#[must_use = "call `add`"]
pub struct Counter<'a>(&'a mut u64);

impl Counter<'_> {
    /// Increases it.
    pub fn add(self, amount: u64) {
        *self.0 = self.0.wrapping_add(amount);
    }
}

/// A node's own gauge, which `/metrics` shows. Each process shows the value that one of its threads has set last.
#[must_use = "call `set`"]
pub struct Gauge<'a>(&'a mut Option<f64>);

impl Gauge<'_> {
    /// Sets it.
    pub fn set(self, value: f64) {
        *self.0 = Some(value);
    }
}
