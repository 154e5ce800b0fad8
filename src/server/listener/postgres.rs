//! Takes a PostgreSQL client from its first packet to its session, under the port's rules on TLS, the token and clients.

use std::io;

use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;
use tonic::transport::server::Connected;

use super::AuthLayer;
use super::connection::{Connection, Socket};
use crate::server::postgres::{Opening, Service};

/// Every first packet starts with its length, which is small.
pub const FIRST_BYTE: u8 = 0;
/// A client may ask for GSS encryption, and then for TLS.
const REQUESTS_MAX: usize = 2;

/// Answers a client's requests for encryption, and returns the packet that follows them.
///
/// Nothing is read ahead, so no byte that came in the clear can pass for one that came over TLS.
pub async fn negotiate(mut socket: TcpStream, tls: Option<TlsAcceptor>) -> io::Result<(Box<dyn Socket>, Opening)> {
    let mut opening = Opening::read(&mut socket).await?;
    for _ in 0..REQUESTS_MAX {
        match (&opening, &tls) {
            (Opening::Tls, Some(tls)) => {
                socket.write_all(b"S").await?;
                let mut socket = tls.accept(socket).await?;
                let opening = Opening::read(&mut socket).await?;
                return Ok((Box::new(socket), opening));
            }
            (Opening::Tls | Opening::Gss, _) => socket.write_all(b"N").await?,
            _ => break,
        }
        opening = Opening::read(&mut socket).await?;
    }
    // Many clients cancel in the clear whatever their session uses. That needs the session's key, and shows nothing.
    if tls.is_some() && !matches!(opening, Opening::Cancel(_)) {
        opening = Opening::Refused("this port needs TLS; connect with sslmode=verify-full or sslmode=require");
    }
    Ok((Box::new(socket), opening))
}

pub async fn serve(service: &Service, auth: &AuthLayer, connection: Connection, opening: Opening) {
    let state = connection.connect_info();
    service.serve(Box::new(connection), opening, &|password| auth.admit_with_password(password, &state)).await;
}
