//! Relays through which all of a cluster's traffic passes, so that a test can hold any of it up.
//!
//! What is held is delivered once the link is mended, however late that is. Callers are told apart through `/proc`.

use std::collections::BTreeSet;
use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Condvar, Mutex, OnceLock};
use std::time::Duration;
use std::{fs, thread};

/// A relay cannot refuse a connection for a target that is down. If it hangs up at once, Kafka's clients come back
/// hundreds of times a second, and a broker that is restarting gets no CPU.
const HANG_UP_PAUSE: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Link {
    Kafka,
    Etcd,
    S3,
    /// Calls to a process with this role.
    To(&'static str),
    /// Everything, in and out.
    All,
}

#[derive(Default)]
struct State {
    processes: Vec<u32>,
    held: BTreeSet<(u32, Link)>,
    /// Who has bytes that are being held.
    stalled: BTreeSet<u32>,
    connections: Vec<(u32, Link, TcpStream)>,
}

#[derive(Clone, Default)]
pub struct Switchboard(Arc<(Mutex<State>, Condvar)>);

/// Where a relay leads, and the id of the process there.
pub type Target = Arc<OnceLock<(String, u32)>>;

fn caller(from: SocketAddr, processes: &[u32]) -> Option<u32> {
    let sockets = fs::read_to_string("/proc/net/tcp").ok()?;
    let local = format!("0100007F:{:04X}", from.port());
    let lines = sockets.lines().map(|line| Vec::from_iter(line.split_whitespace())).filter(|fields| fields[1] == local);
    let names: Vec<_> = lines.map(|fields| format!("socket:[{}]", fields[9])).collect();
    processes.iter().copied().find(|process| {
        let descriptors = fs::read_dir(format!("/proc/{process}/fd")).into_iter().flatten().flatten();
        descriptors
            .filter_map(|entry| fs::read_link(entry.path()).ok())
            .any(|link| names.iter().any(|name| link == **name))
    })
}

/// One reply of a broker. Where it names its own port, the relay's is put in, so that clients stay on the relay.
fn read_reply(from: &mut TcpStream, [real, relay]: [u16; 2]) -> io::Result<Vec<u8>> {
    let mut reply = vec![0; 4];
    from.read_exact(&mut reply)?;
    reply.resize(4 + u32::from_be_bytes(reply[..].try_into().unwrap()) as usize, 0);
    from.read_exact(&mut reply[4..])?;
    let address = |port: u16| [&b"127.0.0.1"[..], &u32::from(port).to_be_bytes()].concat();
    let real = address(real);
    if let Some(at) = reply.windows(real.len()).take(200).position(|bytes| bytes == real) {
        reply[at..][..real.len()].copy_from_slice(&address(relay));
    }
    Ok(reply)
}

impl Switchboard {
    fn change(&self, change: impl FnOnce(&mut State)) {
        change(&mut self.0.0.lock().unwrap());
        self.0.1.notify_all();
    }

    pub fn watch(&self, process: u32) {
        self.change(|state| state.processes.push(process));
    }

    pub fn hold(&self, process: u32, link: Link) {
        self.change(|state| _ = state.held.insert((process, link)));
    }

    pub fn mend(&self, process: u32, link: Link) {
        self.change(|state| _ = (state.held.remove(&(process, link)), state.stalled.remove(&process)));
    }

    /// Whether a process has run into a hold.
    pub fn is_holding(&self, process: u32) -> bool {
        self.0.0.lock().unwrap().stalled.contains(&process)
    }

    /// Closes the connections that a process has on a link.
    pub fn sever(&self, process: u32, link: Link) {
        self.change(|state| {
            let severed = state.connections.extract_if(.., |(caller, kind, _)| (*caller, *kind) == (process, link));
            severed.for_each(|(.., socket)| _ = socket.shutdown(Shutdown::Both));
        });
    }

    /// Starts a relay, and gives its address.
    pub fn relay(&self, link: Link, target: Target) -> String {
        let (listener, board) = (TcpListener::bind("127.0.0.1:0").unwrap(), self.clone());
        let address = listener.local_addr().unwrap();
        thread::spawn(move || {
            while let Ok((socket, from)) = listener.accept() {
                let (board, target) = (board.clone(), target.clone());
                thread::spawn(move || board.connect(socket, from, link, target.wait(), address.port()));
            }
        });
        address.to_string()
    }

    fn connect(
        self,
        near: TcpStream,
        from: SocketAddr,
        link: Link,
        (to, callee): &(String, u32),
        port: u16,
    ) -> io::Result<()> {
        let far = TcpStream::connect(to).inspect_err(|_| thread::sleep(HANG_UP_PAUSE))?;
        let processes = self.0.0.lock().unwrap().processes.clone();
        let caller = caller(from, &processes).unwrap_or(0);
        let (kept, holds) = (near.try_clone()?, [(caller, link), (caller, Link::All), (*callee, Link::All)]);
        self.change(|state| state.connections.extend((link == Link::Etcd).then_some((caller, link, kept))));
        let ports = (link == Link::Kafka).then_some([far.peer_addr()?.port(), port]);
        let (board, back) = (self.clone(), (far.try_clone()?, near.try_clone()?));
        thread::spawn(move || board.pump(back.0, back.1, holds, ports));
        self.pump(near, far, holds, None)
    }

    fn pump(
        &self,
        mut from: TcpStream,
        mut to: TcpStream,
        holds: [(u32, Link); 3],
        ports: Option<[u16; 2]>,
    ) -> io::Result<()> {
        to.set_nodelay(true)?;
        let mut buffer = vec![0; 64 << 10];
        loop {
            let read = match ports {
                Some(ports) => read_reply(&mut from, ports),
                None => from.read(&mut buffer).map(|length| buffer[..length].to_vec()),
            };
            drop(self.0.1.wait_while(self.0.0.lock().unwrap(), |state| {
                let is_held = holds.iter().any(|hold| state.held.contains(hold));
                state.stalled.extend(is_held.then_some(holds[0].0));
                is_held
            }));
            if !read.is_ok_and(|bytes| !bytes.is_empty() && to.write_all(&bytes).is_ok()) {
                return to.shutdown(Shutdown::Both);
            }
        }
    }
}
