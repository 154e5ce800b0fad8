//! The packets with which a connection opens. Each is small, and is read to its last byte and no further.

use std::io;

use tokio::io::{AsyncRead, AsyncReadExt};

use super::cancel::Key;
use super::failure::Answer;
use super::wire::Fields;

/// Version 3.0.
pub const VERSION: u32 = 3 << 16;
const PACKET_BYTES_MAX: usize = 10_000;
const CANCEL: u32 = 1234 << 16 | 5678;
const TLS: u32 = 1234 << 16 | 5679;
const GSS: u32 = 1234 << 16 | 5680;

pub enum Opening {
    Tls,
    Gss,
    Cancel(Key),
    Login(Login),
    /// What to tell a client that cannot be served.
    Refused(&'static str),
}

#[derive(Default)]
pub struct Login {
    pub minor_version: u16,
    pub user: String,
    pub database: Option<String>,
    /// The extensions of the protocol that the client asks for. We have none.
    pub extensions: Vec<String>,
    pub parameters: Vec<(String, String)>,
}

impl Opening {
    pub async fn read(socket: &mut (impl AsyncRead + Unpin)) -> io::Result<Self> {
        let malformed = Self::Refused("the first packet is not one of PostgreSQL's protocol");
        let length = socket.read_u32().await? as usize;
        if !(8..=PACKET_BYTES_MAX).contains(&length) {
            return Ok(malformed);
        }
        let mut packet = vec![0; length - 4];
        socket.read_exact(&mut packet).await?;
        Ok(Self::parse(Fields(&packet)).unwrap_or(malformed))
    }

    fn parse(mut fields: Fields<'_>) -> Answer<Self> {
        let mut login = match fields.i32()? as u32 {
            TLS => return Ok(Self::Tls),
            GSS => return Ok(Self::Gss),
            CANCEL => return Ok(Self::Cancel(Key { process_id: fields.i32()?, secret: fields.i32()? })),
            version if version >> 16 == VERSION >> 16 => Login { minor_version: version as u16, ..Login::default() },
            _ => return Ok(Self::Refused("only version 3 of PostgreSQL's protocol is served")),
        };
        loop {
            let name = fields.text()?;
            if name.is_empty() {
                return Ok(Self::Login(login));
            }
            let value = fields.text()?.to_owned();
            match name {
                "user" => login.user = value,
                "database" => login.database = Some(value),
                _ if name.starts_with("_pq_.") => login.extensions.push(name.to_owned()),
                _ => login.parameters.push((name.to_owned(), value)),
            }
        }
    }
}
