//! TCP relays through which all of a cluster's traffic passes, so that a test can hold any of it back.
//!
//! Held bytes are delivered once the link is released, however late that is. The process that made a connection
//! is found through `/proc`.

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
    /// The processes whose bytes are being held.
    stalled: BTreeSet<u32>,
    /// The connections to etcd, which are the only ones that a test closes.
    connections: Vec<(u32, Link, TcpStream)>,
}

#[derive(Clone, Default)]
pub struct FaultProxy {
    state: Arc<Mutex<State>>,
    changed: Arc<Condvar>,
}

/// Where a relay leads, and the id of the process there.
pub type Target = Arc<OnceLock<(String, u32)>>;

/// The process whose socket has the local address `from`.
fn find_caller(from: SocketAddr, processes: &[u32]) -> Option<u32> {
    let sockets = fs::read_to_string("/proc/net/tcp").ok()?;
    let local = format!("0100007F:{:04X}", from.port());
    let lines =
        sockets.lines().map(|line| line.split_whitespace().collect::<Vec<_>>()).filter(|fields| fields[1] == local);
    let names: Vec<_> = lines.map(|fields| format!("socket:[{}]", fields[9])).collect();
    processes.iter().copied().find(|process| {
        let descriptors = fs::read_dir(format!("/proc/{process}/fd")).into_iter().flatten().flatten();
        descriptors
            .filter_map(|entry| fs::read_link(entry.path()).ok())
            .any(|link| names.iter().any(|name| link == **name))
    })
}

/// One reply of a broker. The broker's own port is replaced by the relay's, so that clients stay on the relay.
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

impl FaultProxy {
    fn change(&self, change: impl FnOnce(&mut State)) {
        change(&mut self.state.lock().unwrap());
        self.changed.notify_all();
    }

    pub fn watch(&self, process: u32) {
        self.change(|state| state.processes.push(process));
    }

    pub fn hold(&self, process: u32, link: Link) {
        self.change(|state| _ = state.held.insert((process, link)));
    }

    pub fn release(&self, process: u32, link: Link) {
        self.change(|state| {
            state.held.remove(&(process, link));
            state.stalled.remove(&process);
        });
    }

    /// Whether a process has run into a hold.
    pub fn is_holding(&self, process: u32) -> bool {
        self.state.lock().unwrap().stalled.contains(&process)
    }

    /// Closes the connections that a process has on a link.
    pub fn disconnect(&self, process: u32, link: Link) {
        self.change(|state| {
            for (.., socket) in
                state.connections.extract_if(.., |(caller, kind, _)| (*caller, *kind) == (process, link))
            {
                _ = socket.shutdown(Shutdown::Both);
            }
        });
    }

    /// Starts a relay, and returns its address.
    pub fn relay(&self, link: Link, target: Target) -> String {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let proxy = self.clone();
        let address = listener.local_addr().unwrap();
        thread::spawn(move || {
            while let Ok((socket, from)) = listener.accept() {
                let proxy = proxy.clone();
                let target = target.clone();
                thread::spawn(move || proxy.connect(socket, from, link, target.wait(), address.port()));
            }
        });
        address.to_string()
    }

    fn connect(
        self,
        downstream: TcpStream,
        from: SocketAddr,
        link: Link,
        (to, callee): &(String, u32),
        port: u16,
    ) -> io::Result<()> {
        let upstream = TcpStream::connect(to).inspect_err(|_| thread::sleep(HANG_UP_PAUSE))?;
        let processes = self.state.lock().unwrap().processes.clone();
        let caller = find_caller(from, &processes).unwrap_or(0);
        let holds = [(caller, link), (caller, Link::All), (*callee, Link::All)];
        if link == Link::Etcd {
            let socket = downstream.try_clone()?;
            self.change(|state| state.connections.push((caller, link, socket)));
        }
        let ports = (link == Link::Kafka).then_some([upstream.peer_addr()?.port(), port]);
        let proxy = self.clone();
        let replies_from = upstream.try_clone()?;
        let replies_to = downstream.try_clone()?;
        thread::spawn(move || proxy.forward(replies_from, replies_to, holds, ports));
        self.forward(downstream, upstream, holds, None)
    }

    /// Copies one direction of a connection, except while one of `holds` is in force. The first is the caller's.
    fn forward(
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
            drop(self.changed.wait_while(self.state.lock().unwrap(), |state| {
                let is_held = holds.iter().any(|hold| state.held.contains(hold));
                if is_held {
                    state.stalled.insert(holds[0].0);
                }
                is_held
            }));
            match read {
                Ok(bytes) if !bytes.is_empty() => {
                    if to.write_all(&bytes).is_err() {
                        return to.shutdown(Shutdown::Both);
                    }
                }
                _ => return to.shutdown(Shutdown::Both),
            }
        }
    }
}
