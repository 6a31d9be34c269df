//! Servers of a test's own, for those that stop or secure a broker.

use std::path::PathBuf;

use tempfile::TempDir;

use super::{Site, python, run};

pub struct Cluster(TempDir);

impl Cluster {
    /// Starts Kafka and S3, with these options of `tests/tools/servers.py`.
    pub fn start(options: &[&str]) -> Self {
        let cluster = Self(TempDir::new().unwrap());
        run(python("tools/servers.py").arg("up").arg(cluster.0.path()).args(options), b"").ok();
        cluster
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// A variable from its `env` file.
    pub fn variable(&self, name: &str) -> String {
        let (file, start) =
            (std::fs::read_to_string(self.path("env")).unwrap(), format!("export {name}="));
        file.lines().find_map(|line| line.strip_prefix(&start)).unwrap().to_owned()
    }

    /// Points a site at its brokers.
    pub fn adopt(&self, site: Site) -> Site {
        site.with(&format!("kafka.'bootstrap.servers' = '{}'", self.variable("TEST_KAFKA")))
    }

    fn broker(&self, action: &str, node: usize) {
        run(python("tools/servers.py").arg(action).arg(self.path(&format!("kafka-{node}"))), b"")
            .ok();
    }

    /// Kills a broker.
    pub fn stop_broker(&self, node: usize) {
        self.broker("stop-broker", node);
    }

    pub fn start_broker(&self, node: usize) {
        self.broker("start-broker", node);
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        run(python("tools/servers.py").arg("down").arg(self.0.path()), b"");
    }
}
