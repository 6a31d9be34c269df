//! A real witness and a time authority, on loopback.

use std::path::PathBuf;
use std::process::Command;

use super::{Ran, Running, Site, eventually, free_port, python, run, stack};

pub const WITNESS: &str = "witness.example";

/// Both parties. They keep their state in a folder of their own, and can be stopped and started.
pub struct Outside {
    running: Vec<Running>,
    _agent: Running,
    home: Site,
    fingerprint: String,
    ports: [u16; 2],
    /// The witness's verifier key.
    key: String,
}

fn tool(name: &str) -> Command {
    Command::new(PathBuf::from(stack("TEST_TOOLS")).join("bin").join(name))
}

/// The word that follows some text.
#[track_caller]
pub fn word_after(text: &str, start: &str) -> String {
    let rest = text.split_once(start).unwrap_or_else(|| panic!("no `{start}` in {text}")).1;
    rest.split_whitespace().next().unwrap().trim_matches('"').to_owned()
}

impl Outside {
    pub fn start() -> Self {
        let home = Site::bare();
        let (key, socket) = (home.path("key"), home.path("agent"));
        let made =
            run(Command::new("ssh-keygen").args(["-t", "ed25519", "-N", "", "-f"]).arg(&key), b"");
        let agent = home.spawn(Command::new("ssh-agent").args(["-D", "-a"]).arg(&socket));
        let mut add = Command::new("ssh-add");
        add.arg(key).env("SSH_AUTH_SOCK", socket);
        eventually("the agent has the key", || run(&mut add, b"").code == Some(0));
        let mut outside = Self {
            running: Vec::new(),
            _agent: agent,
            fingerprint: format!("SHA256:{}", word_after(&made.ok().out, "SHA256:")),
            ports: [free_port(), free_port()],
            key: String::new(),
            home,
        };
        outside.resume();
        outside.key =
            format!("{WITNESS}+{}", word_after(&outside.running[0].log(), &format!("{WITNESS}+")));
        outside
    }

    pub fn pause(&mut self) {
        self.running.clear();
    }

    pub fn resume(&mut self) {
        let (home, [witness, authority]) = (&self.home, self.ports);
        let mut command = tool("litewitness");
        command.current_dir(home.path("")).args([
            "-db",
            "db",
            "-name",
            WITNESS,
            "-ssh-agent",
            "agent",
        ]);
        command.args(["-key", &self.fingerprint, "-listen", &format!("127.0.0.1:{witness}")]);
        let stamping = &mut python("peers/authority.py");
        stamping.arg(home.path("authority")).arg(authority.to_string());
        self.running = vec![home.spawn(&mut command), home.spawn(stamping)];
        let is_up = |port| std::net::TcpStream::connect(("127.0.0.1", port)).is_ok();
        eventually("both listen", || self.ports.into_iter().all(is_up));
    }

    pub fn root(&self) -> PathBuf {
        self.home.path("authority/root.pem")
    }

    /// The operator's settings.
    pub fn settings(&self) -> String {
        let (key, [witness, authority]) = (&self.key, self.ports);
        format!(
            "anchor.witnesses = [{{ url = 'http://127.0.0.1:{witness}', key = '{key}' }}]
            anchor.timestamps = [{{ url = 'http://127.0.0.1:{authority}' }}]"
        )
    }

    /// Tells the witness of the origin and key that `anchor` has printed.
    pub fn introduce(&self, anchored: &Ran) {
        let origin = word_after(&anchored.out, "origin ");
        self.control(&["add-log", "-origin", &origin]);
        self.control(&[
            "add-key",
            "-origin",
            &origin,
            "-key",
            &word_after(&anchored.out, "\nkey "),
        ])
        .ok();
    }

    pub fn control(&self, words: &[&str]) -> Ran {
        run(tool("witnessctl").args(words).arg("-db").arg(self.home.path("db")), b"")
    }

    /// Anchors a site that has these parties for the first time, and gives it two policies that allow an hour:
    /// `offline.toml`, and `asking.toml`, which has the witness's address.
    pub fn adopt(&self, site: &Site) -> String {
        let first = site.run("anchor").exits(3).says("it does not know this log");
        self.introduce(&first);
        site.run("anchor").ok();
        let origin = word_after(&first.out, "origin ");
        let policy = format!(
            "origins = ['{origin}']\nmax_delay = '1h'
            [[timestamps]]\nname = 'the authority'\nroot = '{}'
            [[witnesses]]\nkey = '{}'\n",
            self.root().display(),
            self.key
        );
        site.write("asking.toml", format!("{policy}url = 'http://127.0.0.1:{}'\n", self.ports[0]));
        site.write("offline.toml", policy);
        origin
    }
}
