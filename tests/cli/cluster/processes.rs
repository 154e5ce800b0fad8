//! A cluster of real processes of the `ledger` program.

use std::sync::{Arc, RwLock};

use ticklane_connectors::kafka::KafkaOptions;
use ticklane_connectors::kv::{EtcdKv, EtcdOptions};
use ticklane_connectors::log::KafkaLog;

use super::fault_proxy::{FaultProxy, Link, Target};
use super::services::Services;
use crate::program::{Client, Process, TestEnv, eventually};

pub fn block_on<T>(work: impl Future<Output = T>) -> T {
    tokio::runtime::Runtime::new().unwrap().block_on(work)
}

pub struct Member {
    pub role: &'static str,
    pub process: Process,
    /// Its own port, with no relay in front of it.
    pub client: Client,
    /// The relay that the other roles call.
    pub advertised: String,
}

pub struct Cluster {
    pub members: Vec<Member>,
    /// A client for each proxy, and last one that lists them all.
    pub clients: Arc<RwLock<Vec<Client>>>,
    pub faults: FaultProxy,
    pub env: TestEnv,
    pub services: Services,
}

impl Cluster {
    /// With no processes yet.
    pub fn new(services: Services) -> Self {
        let faults = FaultProxy::default();
        let prefix = format!("test-{:016x}", fastrand::u64(..));
        let relay = |link, variable| faults.relay(link, Arc::new((services.variable(variable).to_owned(), 0).into()));
        let mut env = (TestEnv::new().with_example("ledger"))
            .set("TICKLANE_KAFKA_BROKERS", &relay(Link::Kafka, "KAFKA_BROKERS"))
            .set("TICKLANE_ETCD_ENDPOINTS", &relay(Link::Etcd, "ETCD_ENDPOINTS"))
            .set("TICKLANE_CLUSTER", &prefix)
            .set("TICKLANE_STORE", "store")
            .set("TICKLANE_CHECKPOINT_INTERVAL", "300ms");
        env.kafka =
            Some(KafkaOptions { brokers: services.variable("KAFKA_BROKERS").to_owned(), prefix, ..Default::default() });
        Self { members: Vec::new(), clients: Arc::default(), faults, env, services }
    }

    /// Sets a variable for the processes that are started from now on.
    pub fn set(&mut self, variable: &'static str, value: &str) -> &mut Self {
        self.env.variables.push((variable, value.to_owned()));
        self
    }

    pub fn use_s3(&mut self) -> &mut Self {
        let [endpoint, id, key] = ["S3_ENDPOINT", "S3_ACCESS_KEY_ID", "S3_SECRET_ACCESS_KEY"]
            .map(|name| self.services.variable(name).to_owned());
        let relay =
            self.faults.relay(Link::S3, Arc::new((endpoint.trim_start_matches("http://").to_owned(), 0).into()));
        let store = format!("s3://ticklane/{}", self.kafka().prefix);
        self.set("TICKLANE_STORE", &store).set("TICKLANE_S3_ENDPOINT", &format!("http://{relay}"));
        self.set("TICKLANE_S3_ACCESS_KEY_ID", &id).set("TICKLANE_S3_SECRET_ACCESS_KEY", &key)
    }

    pub fn kafka(&self) -> KafkaOptions {
        self.env.kafka.clone().unwrap()
    }

    pub fn log(&self) -> KafkaLog {
        KafkaLog::connect(self.kafka(), 1 << 20).unwrap()
    }

    pub fn etcd(&self) -> EtcdKv {
        let endpoints = vec![self.services.variable("ETCD_ENDPOINTS").to_owned()];
        EtcdKv::new(EtcdOptions { endpoints, prefix: self.kafka().prefix, ..Default::default() }).unwrap()
    }

    /// Starts a process, and returns its id.
    pub fn add(&mut self, role: &'static str) -> u32 {
        let target = Target::default();
        let advertised = self.faults.relay(Link::To(role), target.clone());
        let process = Process::spawn(self.env.command(&[role, "--advertise", &advertised]));
        self.faults.watch(process.id());
        let announcement = process.await_text(if role == "worker" { "listening on " } else { "ready on " });
        let id = process.id();
        let client = Client(announcement.split(' ').next().unwrap().to_owned());
        target.set((client.0.clone(), id)).unwrap();
        self.members.push(Member { role, process, client, advertised });
        self.list_proxies();
        id
    }

    /// Starts processes, and waits until the cluster serves.
    pub fn start<const N: usize>(&mut self, roles: [&'static str; N]) -> [u32; N] {
        let ids = roles.map(|role| self.add(role));
        self.await_service();
        ids
    }

    fn list_proxies(&self) {
        let mut clients: Vec<_> = self.with_role("proxy").map(|proxy| proxy.client.clone()).collect();
        if !clients.is_empty() {
            clients.push(Client(clients.iter().map(|client| client.0.clone()).collect::<Vec<_>>().join(",")));
            *self.clients.write().unwrap() = clients;
        }
    }

    pub fn with_role(&self, role: &'static str) -> impl Iterator<Item = &Member> + Clone {
        self.members.iter().filter(move |member| member.role == role)
    }

    pub fn member(&self, id: u32) -> &Member {
        self.members.iter().find(|member| member.process.id() == id).unwrap()
    }

    /// Takes a process out of the cluster. Dropping the result is `kill -9`.
    pub fn remove(&mut self, id: u32) -> Process {
        let member = self.members.extract_if(.., |member| member.process.id() == id).next().unwrap();
        self.list_proxies();
        member.process
    }

    /// Kills all workers, and starts this many.
    pub fn replace_workers(&mut self, count: usize) {
        self.members.retain(|member| member.role != "worker");
        for _ in 0..count {
            self.add("worker");
        }
        self.await_service();
    }

    pub fn client(&self) -> Client {
        self.clients.read().unwrap().last().unwrap().clone()
    }

    /// The row of `status` for a process, if it has a session.
    pub fn status_row(&self, id: u32) -> Option<serde_json::Value> {
        let member = self.member(id);
        self.client()
            .status_of(member.role)
            .into_iter()
            .rfind(|line| line["address"] == *member.advertised && line["kind"] == "role")
    }

    /// The coordinator that leads.
    pub fn leader(&self) -> u32 {
        let mut coordinators = self.with_role("coordinator").map(|member| member.process.id()).cycle();
        eventually("a leader", || {
            coordinators.next().filter(|&id| self.status_row(id).is_some_and(|line| line["state"] == "healthy"))
        })
    }

    /// Waits until reads are served, by a generation that has every worker.
    pub fn await_service(&self) {
        eventually("service", || {
            let status = self.client().run(&["status", "--format", "json"]);
            let works = |member: &Member| {
                status.json().iter().any(|line| {
                    line["address"] == *member.advertised && line["name"] == "worker" && line["state"] == "healthy"
                })
            };
            (status.success && self.with_role("worker").all(works)).then_some(())
        });
    }
}
