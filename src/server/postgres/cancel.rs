//! The keys of the open sessions. A request to cancel comes on a connection of its own, and must have the whole key.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use parking_lot::Mutex;
use subtle::ConstantTimeEq;
use tokio_util::sync::CancellationToken;

use super::failure::{Answer, refuse};

/// Both parts are random.
#[derive(Clone, Copy)]
pub struct Key {
    pub process_id: i32,
    pub secret: i32,
}

/// By process id: the secret, and what stops the session's current request.
#[derive(Default)]
pub struct Sessions(Mutex<HashMap<i32, (i32, CancellationToken)>>);

/// A session's key, which is valid until this is dropped.
pub struct Registration<'a> {
    sessions: &'a Sessions,
    pub key: Key,
}

fn random() -> Answer<i32> {
    let mut bytes = [0; 4];
    openssl::rand::rand_bytes(&mut bytes).map_err(|error| refuse!(INTERNAL, "cannot make a session's key: {error}"))?;
    Ok(i32::from_be_bytes(bytes))
}

impl Sessions {
    pub fn register(&self) -> Answer<Registration<'_>> {
        loop {
            let key = Key { process_id: random()? & i32::MAX, secret: random()? };
            if let Entry::Vacant(entry) = self.0.lock().entry(key.process_id) {
                entry.insert((key.secret, CancellationToken::new()));
                return Ok(Registration { sessions: self, key });
            }
        }
    }

    pub fn cancel(&self, key: Key) {
        if let Some((secret, request)) = self.0.lock().get(&key.process_id)
            && secret.ct_eq(&key.secret).into()
        {
            request.cancel();
        }
    }
}

impl Registration<'_> {
    /// Starts a request. An earlier request to cancel does not reach it.
    pub fn start_request(&self) -> CancellationToken {
        let request = CancellationToken::new();
        self.sessions.0.lock().insert(self.key.process_id, (self.key.secret, request.clone()));
        request
    }
}

impl Drop for Registration<'_> {
    fn drop(&mut self) {
        self.sessions.0.lock().remove(&self.key.process_id);
    }
}
