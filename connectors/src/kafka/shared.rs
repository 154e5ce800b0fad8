//! Lets the users of one connection share a client, which is freed when the last of them drops it.

use std::convert::Infallible;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

/// The clients that are in use, by key.
pub(crate) struct SharedClients<K, T>(Mutex<Vec<(K, Weak<T>)>>);

impl<K: PartialEq, T> SharedClients<K, T> {
    pub const fn new() -> Self {
        Self(Mutex::new(Vec::new()))
    }

    /// The client that is in use under `key`, or else a new one.
    pub fn get_or_create(&self, key: K, create: impl FnOnce() -> Arc<T>) -> Arc<T> {
        let Ok(client) = self.get_or_try_create(key, || Ok::<_, Infallible>(create()));
        client
    }

    /// The same, for a client whose creation can fail.
    pub fn get_or_try_create<E>(&self, key: K, create: impl FnOnce() -> Result<Arc<T>, E>) -> Result<Arc<T>, E> {
        let mut clients = self.0.lock();
        clients.retain(|(_, client)| client.strong_count() > 0);
        if let Some(client) = clients.iter().filter(|(other, _)| *other == key).find_map(|(_, client)| client.upgrade())
        {
            return Ok(client);
        }
        let client = create()?;
        clients.push((key, Arc::downgrade(&client)));
        Ok(client)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_client_is_shared_under_its_key_until_its_last_user_drops_it() {
        let clients = SharedClients::new();
        let get = |key, number| clients.get_or_create(key, || Arc::new(number));
        let users = [get("a", 1), get("a", 2), get("b", 3)];
        assert_eq!(users.map(|client| *client), [1, 1, 3]);
        assert_eq!(*get("a", 4), 4);
    }
}
