//! Checks the addresses of services, before a client library or an error message sees them.

use tonic::transport::Uri;

/// Whether this is an HTTP or HTTPS address with no credentials in it, which errors would show.
pub(crate) fn is_plain_url(text: &str) -> bool {
    let is_http = text.starts_with("http://") || text.starts_with("https://");
    is_http && !text.contains(['@', '?', '#']) && url::Url::parse(text).is_ok() && text.parse::<Uri>().is_ok()
}
