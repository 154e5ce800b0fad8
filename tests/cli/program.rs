//! Starts, kills and talks to real processes.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::{Once, mpsc};
use std::time::{Duration, Instant};

use serde_json::Value;
use tempfile::TempDir;
use ticklane_connectors::kafka::KafkaOptions;

pub const TICKLANE: &str = env!("CARGO_BIN_EXE_ticklane");
/// No test measures time. This only bounds a hang.
pub const TIMEOUT: Duration = Duration::from_secs(120);
/// The most memory that a capped server may map for its data, in KiB. Stacks and the allocator map far more than is resident.
const DATA_KIB_MAX: usize = 6 << 20;

/// The path of an example, freshly built: `cargo test` builds only its tests.
pub fn example(name: &str) -> PathBuf {
    static BUILD: Once = Once::new();
    BUILD.call_once(|| {
        let mut cargo = Command::new(env!("CARGO"));
        cargo
            .args(["build", "--quiet", "--workspace", "--examples"])
            .args((!cfg!(debug_assertions)).then_some("--release"));
        // Build scripts watch these variables, and would run again if they were set.
        let is_of_this_package = |name: &String| name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_");
        for name in std::env::vars().map(|(name, _)| name).filter(is_of_this_package) {
            cargo.env_remove(name);
        }
        assert!(cargo.status().unwrap().success());
    });
    Path::new(TICKLANE).with_file_name("examples").join(name)
}

/// Polls `check` until it returns a value. `what` names that value if the wait times out.
pub fn eventually<T>(what: &str, mut check: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(found) = check() {
            return found;
        }
        assert!(start.elapsed() < TIMEOUT, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(50));
    }
}

/// How a command ended, and what it printed.
#[derive(Debug)]
pub struct Output {
    pub success: bool,
    pub stdout: String,
    pub stderr: String,
}

impl Output {
    /// Runs a command to its end, and fails the test if it panicked.
    pub fn of(command: &mut Command, stdin: &[u8]) -> Self {
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        _ = child.stdin.take().unwrap().write_all(stdin);
        let output = child.wait_with_output().unwrap();
        let [stdout, stderr] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        assert!(!stderr.contains("panicked at"), "{stderr}");
        Self { success: output.status.success(), stdout, stderr }
    }

    #[track_caller]
    pub fn ok(self) -> Self {
        assert!(self.success, "{}", self.stderr);
        self
    }

    #[track_caller]
    pub fn fails_with(self, cause: &str) {
        assert!(!self.success && self.stderr.contains(cause), "expected a failure with {cause:?}, but got {self:?}");
    }

    pub fn json(&self) -> Vec<Value> {
        self.stdout.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }
}

/// A process that is killed when this is dropped, and the lines that it prints.
pub struct Process {
    child: Child,
    lines: mpsc::Receiver<String>,
}

impl Process {
    pub fn spawn(mut command: Command) -> Self {
        let (reader, writer) = std::io::pipe().unwrap();
        let child = command.stdin(Stdio::null()).stdout(writer.try_clone().unwrap()).stderr(writer).spawn().unwrap();
        let (sender, lines) = mpsc::channel();
        std::thread::spawn(move || {
            for line in BufReader::new(reader).lines().map_while(Result::ok) {
                _ = sender.send(line);
            }
        });
        Self { child, lines }
    }

    #[track_caller]
    pub fn line(&self) -> String {
        self.lines.recv_timeout(TIMEOUT).expect("the process printed nothing more")
    }

    /// Waits for a line that contains `text`, and returns the rest of that line.
    #[track_caller]
    pub fn await_text(&self, text: &str) -> String {
        let mut seen = Vec::new();
        while let Ok(line) = self.lines.recv_timeout(TIMEOUT) {
            if let Some((_, rest)) = line.split_once(text) {
                return rest.to_owned();
            }
            seen.push(line);
        }
        panic!("the process never printed {text:?}, only {seen:#?}");
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// The most memory that it has had resident.
    pub fn peak_resident_mib(&self) -> usize {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.id())).unwrap();
        let (_, rest) = status.split_once("VmHWM:").expect("the process has ended");
        rest.split_whitespace().next().unwrap().parse::<usize>().unwrap() >> 10
    }

    /// Takes the lines that it has printed and that have not been read.
    pub fn unread(&self) -> Vec<String> {
        self.lines.try_iter().collect()
    }

    pub fn signal(&self, name: &str) {
        assert!(
            Command::new("sh").args(["-c", &format!("kill -{name} {}", self.child.id())]).status().unwrap().success()
        );
    }

    /// Waits for it to exit, and returns whether it succeeded.
    pub fn await_success(&mut self) -> bool {
        eventually("an exit", || self.child.try_wait().unwrap()).success()
    }

    /// Sends SIGTERM, and expects a clean exit.
    pub fn terminate(mut self) {
        self.signal("TERM");
        assert!(self.await_success(), "{:#?}", self.unread());
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("process {} printed {:#?}", self.id(), self.unread());
        }
        _ = self.child.kill();
        _ = self.child.wait();
    }
}

/// What a test runs commands in: a temporary working folder, environment variables, and perhaps Kafka topics.
pub struct TestEnv {
    pub folder: TempDir,
    pub program: PathBuf,
    pub variables: Vec<(&'static str, String)>,
    pub kafka: Option<KafkaOptions>,
}

impl TestEnv {
    pub fn new() -> Self {
        Self { folder: TempDir::new().unwrap(), program: TICKLANE.into(), variables: Vec::new(), kafka: None }
    }

    /// Runs this example in place of `ticklane`.
    pub fn with_example(mut self, name: &str) -> Self {
        self.program = example(name);
        self
    }

    /// Runs the program with a small budget, under a cap on its memory.
    pub fn capped(self) -> Self {
        self.with_ulimits(&[&format!("-d {DATA_KIB_MAX}")])
    }

    /// The same under other limits, each given as the arguments of a `ulimit`.
    pub fn with_ulimits(mut self, limits: &[&str]) -> Self {
        let limits: String = limits.iter().map(|limit| format!("ulimit {limit} && ")).collect();
        let script = format!("#!/bin/sh\n{limits}exec '{}' \"$@\"\n", self.program.display());
        // It is copied by another process, as a file that this one had open for writing could not be run at once.
        let source = self.write_file("capped.sh", script);
        assert!(
            Command::new("install").args([&source, "capped"]).current_dir(&self.folder).status().unwrap().success()
        );
        self.program = self.path("capped");
        self.set("TICKLANE_MEMORY_BUDGET", "256MiB").set("TICKLANE_WORKERS", "2")
    }

    /// Sets an environment variable for the commands that are run from now on.
    pub fn set(mut self, variable: &'static str, value: &str) -> Self {
        self.variables.push((variable, value.to_owned()));
        self
    }

    /// Puts the log on Kafka, in topics of its own that are deleted on drop.
    pub fn on_kafka(self) -> Self {
        let brokers = std::env::var("KAFKA_BROKERS").expect("KAFKA_BROKERS");
        let prefix = format!("test-{:016x}", fastrand::u64(..));
        let mut env = self.set("TICKLANE_KAFKA_BROKERS", &brokers).set("TICKLANE_CLUSTER", &prefix);
        env.kafka = Some(KafkaOptions { brokers, prefix, ..Default::default() });
        env
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Writes a file in the working folder, and returns its path.
    pub fn write_file(&self, name: &str, contents: impl AsRef<[u8]>) -> String {
        std::fs::write(self.path(name), contents).unwrap();
        self.path(name).to_str().unwrap().to_owned()
    }

    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(&self.program);
        command
            .current_dir(&self.folder)
            .env("TICKLANE_LISTEN", "127.0.0.1:0")
            .envs(self.variables.clone())
            .args(arguments);
        command
    }

    pub fn run(&self, arguments: &[&str]) -> Output {
        Output::of(&mut self.command(arguments), b"")
    }

    /// Starts `run`, and waits until it is ready.
    #[track_caller]
    pub fn start(&self, arguments: &[&str]) -> Server {
        let process = Process::spawn(self.command(&[&["run"], arguments].concat()));
        let client = Client(process.await_text("ready on ").split(' ').next().unwrap().to_owned());
        Server { process, client }
    }
}

impl Drop for TestEnv {
    fn drop(&mut self) {
        if let Some(kafka) = &self.kafka {
            _ = tokio::runtime::Runtime::new().unwrap().block_on(kafka.delete_topics(8));
        }
    }
}

/// A running server. Dropping it is `kill -9`.
pub struct Server {
    pub process: Process,
    pub client: Client,
}

impl std::ops::Deref for Server {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

/// Runs client commands with this as their `--server`.
#[derive(Clone)]
pub struct Client(pub String);

impl Client {
    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(TICKLANE);
        command.args(arguments).args(["--server", &self.0]);
        command
    }

    pub fn run(&self, arguments: &[&str]) -> Output {
        Output::of(&mut self.command(arguments), b"")
    }

    pub fn sql(&self, script: &str) -> Output {
        Output::of(&mut self.command(&["sql", "--format", "csv"]), script.as_bytes())
    }

    /// The status code and the body of an HTTP response.
    pub fn get(&self, path: &str) -> io::Result<(u16, String)> {
        self.http(&format!("GET {path}"), "")
    }

    pub fn post(&self, path: &str, body: &str) -> io::Result<(u16, String)> {
        self.http(&format!("POST {path}"), body)
    }

    fn http(&self, request: &str, body: &str) -> io::Result<(u16, String)> {
        let mut connection = TcpStream::connect(&self.0)?;
        // A request may wait for many others.
        connection.set_read_timeout(Some(3 * TIMEOUT))?;
        connection
            .write_all(format!("{request} HTTP/1.0\r\ncontent-length: {}\r\n\r\n{body}", body.len()).as_bytes())?;
        let mut response = String::new();
        connection.read_to_string(&mut response)?;
        let status = response.split(' ').nth(1).and_then(|code| code.parse().ok());
        let (status, head_bytes) = status.zip(response.find("\r\n\r\n")).ok_or(io::ErrorKind::UnexpectedEof)?;
        response.drain(..head_bytes + 4);
        Ok((status, response))
    }

    /// The rows of `status` that have this name.
    pub fn status_of(&self, name: &str) -> Vec<Value> {
        self.run(&["status", "--format", "json"]).json().into_iter().filter(|line| line["name"] == name).collect()
    }

    /// The tick of the last checkpoint, as text that sorts by time.
    pub fn checkpoint(&self) -> Option<String> {
        Some(self.status_of("last").first()?["detail"].as_str()?.strip_prefix("tick ")?.split_once('#')?.0.to_owned())
    }

    /// The last tick of the first process with this role that has one, in the same form.
    pub fn last_tick_of(&self, role: &str) -> Option<String> {
        let mut details = self.status_of(role).into_iter().map(|line| line["detail"].to_string());
        details.find_map(|detail| Some(detail.split_once("last tick ")?.1.split_once('#')?.0.to_owned()))
    }

    /// Waits for a checkpoint that has all that is acknowledged now. With no writes, that takes 30 intervals.
    pub fn await_checkpoint(&self) {
        let now = eventually("the newest tick", || self.last_tick_of("coordinator"));
        eventually("a checkpoint", || self.checkpoint().filter(|tick| *tick >= now));
    }

    /// The rows of a script's one query, as CSV with no header.
    #[track_caller]
    pub fn rows(&self, script: &str) -> Vec<String> {
        self.sql(script).ok().stdout.lines().skip(1).map(str::to_owned).collect()
    }
}
