//! Hands tokens to librdkafka's clients.
//!
//! The `rdkafka` crate asks for a token only while a client is polled, which an admin client never is, and it cannot send
//! extensions. So tokens are pushed, which needs `unsafe`.

#![allow(unsafe_code)]

use std::ffi::CString;
use std::time::UNIX_EPOCH;

use rdkafka::ClientContext;
use rdkafka::admin::AdminClient;
use rdkafka::bindings as c;
use rdkafka::client::NativeClient;
use rdkafka::consumer::{BaseConsumer, Consumer, ConsumerContext, StreamConsumer};
use rdkafka::error::RDKafkaErrorCode;
use rdkafka::producer::{BaseProducer, FutureProducer, Producer, ProducerContext};

use super::token::Token;
use crate::kafka::background::Owner;

/// Any of librdkafka's clients.
pub(crate) trait RdkafkaClient: Send + Sync + 'static {
    fn handle(&self) -> &NativeClient;
}

impl<C: ClientContext + 'static> RdkafkaClient for AdminClient<C> {
    fn handle(&self) -> &NativeClient {
        self.inner().native_client()
    }
}

impl<C: ConsumerContext + 'static> RdkafkaClient for BaseConsumer<C> {
    fn handle(&self) -> &NativeClient {
        self.client().native_client()
    }
}

impl<C: ConsumerContext + 'static> RdkafkaClient for StreamConsumer<C> {
    fn handle(&self) -> &NativeClient {
        self.client().native_client()
    }
}

impl<C: ProducerContext + 'static> RdkafkaClient for BaseProducer<C> {
    fn handle(&self) -> &NativeClient {
        self.client().native_client()
    }
}

impl<C: ClientContext + 'static> RdkafkaClient for FutureProducer<C> {
    fn handle(&self) -> &NativeClient {
        self.client().native_client()
    }
}

impl<T: RdkafkaClient> RdkafkaClient for Owner<T> {
    fn handle(&self) -> &NativeClient {
        self.client().handle()
    }
}

/// Makes this the token of the client's next logins.
pub(super) fn set_token(client: &dyn RdkafkaClient, token: &Token, extensions: &[(String, String)]) {
    // All of these have been checked to be printable.
    let c_string = |text: &str| CString::new(text).unwrap_or_default();
    let value = c_string(token.value.expose());
    let words: Vec<_> = extensions.iter().flat_map(|(name, value)| [c_string(name), c_string(value)]).collect();
    let mut pointers: Vec<_> = words.iter().map(|word| word.as_ptr()).collect();
    let expires_ms = token.expires_at.duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as i64;
    let mut reason = [0; 256];
    // SAFETY: the client is borrowed, and takes this call from any thread. Each string ends in a NUL and outlives the
    // call, which copies it. Both arrays come with their own lengths.
    let code = unsafe {
        c::rd_kafka_oauthbearer_set_token(
            client.handle().ptr(),
            value.as_ptr(),
            expires_ms,
            c"ticklane".as_ptr(),
            pointers.as_mut_ptr(),
            pointers.len(),
            reason.as_mut_ptr(),
            reason.len(),
        )
    };
    // The reason may quote the token.
    let code = RDKafkaErrorCode::from(code);
    if code != RDKafkaErrorCode::NoError {
        tracing::debug!("librdkafka does not take a token: {code}");
    }
}
