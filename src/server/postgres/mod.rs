//! PostgreSQL's protocol, version 3.0. `docs/postgres.md` says what a client can do, and where that ends.
//!
//! | module | job |
//! | --- | --- |
//! | `connection` | Answers a session's messages, and keeps its statements and portals. |
//! | `execute` | Runs one command. |
//! | `transaction` | What `BEGIN` promises, and the writes that wait for `COMMIT`. |
//! | `command`, `lexer` | Tell the statements that are the protocol's own from Ticklane's SQL. |
//! | `cursor`, `encode` | Send results. |
//! | `copy`, `decode` | Read the rows of `COPY`, and parameters. |
//! | `variables` | `SET` and `SHOW`. |
//! | `opening`, `cancel`, `wire`, `failure` | First packets, the keys of sessions, messages, and SQLSTATEs. |

mod cancel;
mod command;
mod connection;
mod copy;
mod cursor;
mod decode;
mod encode;
mod execute;
mod failure;
mod lexer;
mod opening;
mod transaction;
mod variables;
mod wire;

use std::sync::Arc;

use bytes::BufMut;
use ticklane_core::catalog::DEFAULT_DATABASE;
use ticklane_core::schema::quote;
use tokio_util::sync::CancellationToken;

use self::cancel::Sessions;
use self::connection::Connection;
use self::execute::Executor;
use self::failure::{Answer, refuse};
use self::opening::Login;
pub use self::opening::Opening;
use self::variables::Variables;
use self::wire::{Fields, Socket, Wire, put_text};
use crate::access::Access;
use crate::roles::Roles;

/// What is read of a client that has not logged in.
const PASSWORD_BYTES_MAX: usize = 16 << 10;
const LOGGED_IN: i32 = 0;
const ASKS_FOR_PASSWORD: i32 = 3;

/// Checks a password, which is absent if the server has no token, and counts the connection as a client's.
type Admit<'a> = &'a (dyn Fn(Option<&[u8]>) -> ticklane_core::Result<Access> + Sync);

pub struct Service {
    roles: Arc<Roles>,
    closing: CancellationToken,
    sessions: Sessions,
}

impl Service {
    pub fn new(roles: Arc<Roles>, closing: CancellationToken) -> Self {
        Self { roles, closing, sessions: Sessions::default() }
    }

    /// Serves one connection, until it ends or the port closes. A write that is committing is answered first.
    pub async fn serve(&self, socket: Box<dyn Socket>, opening: Opening, admit: Admit<'_>) {
        let mut wire = Wire::new(socket, self.roles.proxy.settings.query_timeout, self.closing.clone());
        let ended = match opening {
            Opening::Cancel(key) => {
                self.sessions.cancel(key);
                Ok(())
            }
            Opening::Login(login) => self.run_session(&mut wire, login, admit).await,
            Opening::Refused(reason) => Err(refuse!(REJECTED, "{reason}")),
            Opening::Tls | Opening::Gss => Err(refuse!(PROTOCOL, "encryption has been negotiated already")),
        };
        if let Err(failure) = ended {
            wire.report(b'E', "FATAL", &failure);
        }
        wire.close().await;
    }

    async fn run_session(&self, wire: &mut Wire, login: Login, admit: Admit<'_>) -> Answer<()> {
        if login.minor_version > 0 || !login.extensions.is_empty() {
            wire.send(b'v', |out| {
                out.put_u32(opening::VERSION);
                out.put_u32(login.extensions.len() as u32);
                login.extensions.iter().for_each(|name| put_text(out, name));
            });
        }
        let access = if self.roles.proxy.settings.token.is_some() {
            wire.send(b'R', |out| out.put_i32(ASKS_FOR_PASSWORD));
            wire.flush().await?;
            let body = wire.receive_small(b'p', PASSWORD_BYTES_MAX).await?;
            admit(Some(Fields(&body).until_zero()?))?
        } else {
            admit(None)?
        };
        let proxy = self.roles.proxy_for_client().await?.clone();
        // Such a client would take unqualified names to be in that database, and write to the wrong tables.
        let is_other = |name: &&String| !["ticklane", DEFAULT_DATABASE].contains(&name.as_str());
        if let Some(name) = login.database.as_ref().filter(is_other)
            && proxy.metadata.catalog().await?.database(name).is_ok()
        {
            let name = quote(name);
            return Err(refuse!(NO_DATABASE, "{name} is a schema here; connect to ticklane, and write {name}.TABLE"));
        }
        let variables = Variables::new(&login.parameters)?;
        let session = self.sessions.register()?;
        wire.send(b'R', |out| out.put_i32(LOGGED_IN));
        variables.report_all(wire);
        wire.send(b'K', |out| {
            out.put_i32(session.key.process_id);
            out.put_i32(session.key.secret);
        });
        let executor = Executor::new(proxy, access, variables, login.user, session.key.process_id);
        Connection::new(wire, executor, &session).run().await
    }
}
