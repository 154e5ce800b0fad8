//! Reads and writes messages. A message's memory is reserved as it arrives, and only a session that is idle waits with no deadline.

use std::pin::pin;
use std::time::Duration;

use bytes::{Buf, BufMut, BytesMut};
use ticklane_sql::Reservation;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::{Instant, timeout, timeout_at};
use tokio_util::sync::CancellationToken;

use super::failure::{Answer, Failure, refuse};

/// How much is read at a time, and how much output is gathered before it is written.
const BUFFER_BYTES: usize = 32 << 10;
/// A message is held in a buffer that grows, and then as statements or as values.
const COPIES: usize = 3;
const HEADER_BYTES: usize = 5;
const REPORT_CHARS_MAX: usize = 8192;
/// How long a connection that is closing may take to deliver its last message.
const CLOSE_TIME_MAX: Duration = Duration::from_secs(1);

pub trait Socket: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Socket for T {}

pub struct Wire {
    socket: Box<dyn Socket>,
    input: BytesMut,
    output: Vec<u8>,
    /// How long a message may take to arrive, or to be taken by the client.
    timeout: Duration,
    closing: CancellationToken,
    /// Stops the current request.
    pub request: CancellationToken,
}

fn stopping() -> Failure {
    refuse!(STOPPING, "Ticklane is stopping").fatal()
}

fn left() -> Failure {
    refuse!(CONNECTION, "the client has closed the connection").fatal()
}

fn cancelled() -> Failure {
    refuse!(CANCELLED, "the statement was cancelled by its client")
}

impl Wire {
    pub fn new(socket: Box<dyn Socket>, timeout: Duration, closing: CancellationToken) -> Self {
        Self { socket, input: BytesMut::new(), output: Vec::new(), timeout, closing, request: CancellationToken::new() }
    }

    /// Waits until at least `bytes` have been read ahead. Dropping it loses nothing.
    async fn fill(&mut self, bytes: usize) -> Answer<()> {
        while self.input.len() < bytes {
            self.input.reserve(BUFFER_BYTES);
            tokio::select! {
                biased;
                () = self.closing.cancelled() => return Err(stopping()),
                read = self.socket.read_buf(&mut self.input) => if read? == 0 { return Err(left()) },
            }
        }
        Ok(())
    }

    async fn fill_by(&mut self, bytes: usize, deadline: Instant) -> Answer<()> {
        let limit = self.timeout;
        let late = |_| refuse!(CONNECTION, "a message has not arrived in {limit:?}, the setting query.timeout").fatal();
        timeout_at(deadline, self.fill(bytes)).await.map_err(late)?
    }

    /// Waits until the next message starts. Returns false if `deadline` comes first.
    pub async fn wait_for_message(&mut self, deadline: Option<Instant>) -> Answer<bool> {
        match deadline {
            Some(deadline) => {
                timeout_at(deadline, self.fill(1)).await.unwrap_or(Ok(()))?;
                // A timeout alone lets a message pass that came after it.
                Ok(Instant::now() < deadline)
            }
            None => self.fill(1).await.map(|()| true),
        }
    }

    /// The tag of the next message, and the length of its body.
    async fn header(&mut self, deadline: Instant) -> Answer<(u8, usize)> {
        self.fill_by(HEADER_BYTES, deadline).await?;
        let (tag, length) = (self.input.get_u8(), self.input.get_i32());
        let bytes = usize::try_from(length).ok().and_then(|length| length.checked_sub(4));
        Ok((tag, bytes.ok_or_else(|| refuse!(PROTOCOL, "a message cannot have the length {length}").fatal())?))
    }

    /// Reads a message of a client that has not logged in, and so may reserve nothing.
    pub async fn receive_small(&mut self, expected: u8, bytes_max: usize) -> Answer<Vec<u8>> {
        let deadline = Instant::now() + self.timeout;
        let (tag, bytes) = self.header(deadline).await?;
        if tag != expected || bytes > bytes_max {
            return Err(refuse!(
                PROTOCOL,
                "expected a message of type {} and at most {bytes_max} bytes",
                expected as char
            ));
        }
        self.fill_by(bytes, deadline).await?;
        Ok(self.input.split_to(bytes).to_vec())
    }

    /// Reads a message's tag and body. A body that is refused is skipped, so the connection can go on.
    pub async fn receive(&mut self, bytes_max: usize, reservation: &mut Reservation) -> Answer<(u8, Answer<Vec<u8>>)> {
        let deadline = Instant::now() + self.timeout;
        let (tag, mut bytes_left) = self.header(deadline).await?;
        let mut body = Ok(Vec::new());
        if bytes_left > bytes_max {
            body = Err(refuse!(LIMIT, "the message has over {bytes_max} bytes, the setting script.bytes_max"));
        }
        while bytes_left > 0 {
            self.fill_by(1, deadline).await?;
            let bytes = bytes_left.min(self.input.len());
            if let Ok(kept) = &mut body {
                match reservation.grow(COPIES * bytes).await {
                    Ok(()) => kept.extend_from_slice(&self.input[..bytes]),
                    Err(error) => {
                        body = Err(error.into());
                        reservation.shrink(usize::MAX);
                    }
                }
            }
            self.input.advance(bytes);
            bytes_left -= bytes;
        }
        Ok((tag, body))
    }

    pub fn check_cancelled(&self) -> Answer<()> {
        if self.request.is_cancelled() { Err(cancelled()) } else { Ok(()) }
    }

    /// Runs work that changes nothing. It is dropped if the client cancels it or leaves, or if the port closes.
    pub async fn watch<T, E: Into<Failure>>(&mut self, work: impl Future<Output = Result<T, E>>) -> Answer<T> {
        let mut work = pin!(work);
        loop {
            let has_room = self.input.len() < BUFFER_BYTES;
            tokio::select! {
                biased;
                () = self.closing.cancelled() => return Err(stopping()),
                () = self.request.cancelled() => return Err(cancelled()),
                result = &mut work => return result.map_err(Into::into),
                read = self.socket.read_buf(&mut self.input), if has_room => if read? == 0 { return Err(left()) },
            }
        }
    }

    /// Adds a message to the output, whole or not at all.
    pub fn try_send(&mut self, tag: u8, write_body: impl FnOnce(&mut Vec<u8>) -> Answer<()>) -> Answer<()> {
        let start = self.output.len();
        self.output.extend([tag, 0, 0, 0, 0]);
        let written = write_body(&mut self.output).and_then(|()| {
            let length = i32::try_from(self.output.len() - start - 1);
            let length = length.map_err(|_| refuse!(LIMIT, "a row has over 2 GiB, which the protocol cannot carry"))?;
            self.output[start + 1..start + HEADER_BYTES].copy_from_slice(&length.to_be_bytes());
            Ok(())
        });
        written.inspect_err(|_| self.output.truncate(start))
    }

    /// The same for a message that holds no rows, and so is short.
    pub fn send(&mut self, tag: u8, write_body: impl FnOnce(&mut Vec<u8>)) {
        _ = self.try_send(tag, |out| {
            write_body(out);
            Ok(())
        });
    }

    pub fn send_empty(&mut self, tag: u8) {
        self.send(tag, |_| {});
    }

    /// Says that a statement has finished.
    pub fn complete(&mut self, command_tag: &str) {
        self.send(b'C', |out| put_text(out, command_tag));
    }

    /// Sends an error or a notice.
    pub fn report(&mut self, tag: u8, severity: &str, failure: &Failure) {
        let message: String = failure.message.chars().take(REPORT_CHARS_MAX).collect();
        self.send(tag, |out| {
            for (field, text) in [(b'S', severity), (b'V', severity), (b'C', failure.code), (b'M', &message)] {
                out.put_u8(field);
                put_text(out, text);
            }
            out.put_u8(0);
        });
    }

    pub fn warn(&mut self, warning: &Failure) {
        self.report(b'N', "WARNING", warning);
    }

    pub async fn flush(&mut self) -> Answer<()> {
        // Taken, so that no part of it is written twice after a failure, and a large buffer is not kept.
        let output = std::mem::take(&mut self.output);
        let write = async {
            self.socket.write_all(&output).await?;
            self.socket.flush().await
        };
        let written = tokio::select! {
            biased;
            written = timeout(self.timeout, write) => written.map_err(std::io::Error::from).flatten(),
            () = self.closing.cancelled() => Err(std::io::ErrorKind::ConnectionAborted.into()),
        };
        if written.is_err() {
            // Whatever followed would continue a message that was cut short.
            self.socket = Box::new(tokio::io::empty());
        }
        Ok(written?)
    }

    pub async fn flush_if_full(&mut self) -> Answer<()> {
        if self.output.len() >= BUFFER_BYTES { self.flush().await } else { Ok(()) }
    }

    pub async fn close(mut self) {
        let close = async {
            self.flush().await?;
            Answer::Ok(self.socket.shutdown().await?)
        };
        _ = timeout(CLOSE_TIME_MAX, close).await;
    }
}

/// Writes text that a zero byte ends. Any that it holds become spaces.
pub fn put_text(out: &mut Vec<u8>, text: &str) {
    out.extend(text.bytes().map(|byte| if byte == 0 { b' ' } else { byte }));
    out.put_u8(0);
}

pub fn utf8(bytes: &[u8]) -> Answer<&str> {
    str::from_utf8(bytes).map_err(|error| refuse!(BAD_TEXT, "text must be UTF-8: {error}"))
}

/// The rest of a message's body.
pub struct Fields<'a>(pub &'a [u8]);

impl<'a> Fields<'a> {
    pub fn take(&mut self, count: usize) -> Answer<&'a [u8]> {
        self.0.split_off(..count).ok_or_else(|| refuse!(PROTOCOL, "the message is cut short"))
    }

    pub fn array<const N: usize>(&mut self) -> Answer<[u8; N]> {
        let mut array = [0; N];
        array.copy_from_slice(self.take(N)?);
        Ok(array)
    }

    pub fn u16(&mut self) -> Answer<u16> {
        self.array().map(u16::from_be_bytes)
    }

    pub fn i32(&mut self) -> Answer<i32> {
        self.array().map(i32::from_be_bytes)
    }

    pub fn i64(&mut self) -> Answer<i64> {
        self.array().map(i64::from_be_bytes)
    }

    pub fn until_zero(&mut self) -> Answer<&'a [u8]> {
        let bytes = self.take(self.0.iter().position(|&byte| byte == 0).unwrap_or(self.0.len()))?;
        self.take(1).map(|_| bytes)
    }

    pub fn text(&mut self) -> Answer<&'a str> {
        utf8(self.until_zero()?)
    }

    /// Bytes that follow their length, which is -1 for NULL.
    pub fn value(&mut self) -> Answer<Option<&'a [u8]>> {
        match self.i32()? {
            -1 => Ok(None),
            length => self.take(length as u32 as usize).map(Some),
        }
    }

    /// Items that follow their count.
    pub fn list<T>(&mut self, item: fn(&mut Self) -> Answer<T>) -> Answer<Vec<T>> {
        (0..self.u16()?).map(|_| item(self)).collect()
    }
}
