//! The Helm chart, the image, and what they tell Prometheus.

use std::collections::BTreeSet;
use std::fs;
use std::process::Command;

use serde_json::{Value, json};

use crate::support::*;

fn tool(words: &str) -> Command {
    let mut words = words.split(' ');
    let mut command = Command::new(words.next().unwrap());
    command.args(words).current_dir(ROOT);
    command
}

#[test]
#[ignore = "needs tests/run"]
fn the_chart_lints_renders_and_validates_and_refuses_a_mistyped_value() {
    let site = Site::bare();
    let examples = files(&std::path::Path::new(ROOT).join("helm/examples"))
        .into_iter()
        .map(|path| format!(" -f {}", path.display()));
    for values in [String::new()].into_iter().chain(examples) {
        run(&mut tool(&format!("helm lint --strict helm{values}")), b"").ok();
        site.write(
            "manifests.yaml",
            run(&mut tool(&format!("helm template audit helm{values}")), b"").ok().out,
        );
        let checked =
            run(tool("kubernetes-validate --strict").arg(site.path("manifests.yaml")), b"")
                .ok()
                .says("passed for resource deployment");
        let is_custom = |line: &str| {
            ["ScaledObject", "ServiceMonitor", "PrometheusRule"]
                .iter()
                .any(|kind| line.contains(kind))
        };
        assert!(
            checked.out.lines().all(|line| line.starts_with("INFO") || is_custom(line)),
            "{}",
            checked.out
        );
    }
    for (value, hint) in [
        ("assembler.replica=3", "replica"),
        ("settings.archive.lock=complience", "lock"),
        ("settings.trails.t.retension=7y", "retension"),
        ("settings.trails.t.profile=zgw", "settings.keys.subjects"),
        ("settings.index.url=index", "s3://"),
        ("settings.index.url=s3://index,index=null", "--reset-then-reuse-values"),
        ("anchor.enabled=true,anchor.schedule=null", "--reset-then-reuse-values"),
        ("ingest.enabled=true,ingest.replicas=null", "--reset-then-reuse-values"),
        ("ingest.enabled=true,ingest.ingress.enabled=true", "ingest.ingress.host"),
        ("settings.ingest.tokens[0].name=a", "secret"),
        ("settings.trails.t.intake=seeled", "sealed-only"),
        ("settings.anchor.witnesses[0].url=https://witness.example", "key"),
        ("verify.policyRoots.root\\.pem=text", "without verify.policy"),
    ] {
        run(&mut tool(&format!("helm template audit helm --set {value}")), b"").exits(1).says(hint);
    }
    // Values from before there was an index still install, and are told what they lack.
    let install = |values: &str| {
        run(&mut tool(&format!("helm install audit helm --dry-run=client --set {values}")), b"")
            .ok()
    };
    assert!(!install("index=null").says("There is no index").out.contains("component: index"));
    let indexed = install("settings.index.url=s3://index").says("component: index");
    assert!(!indexed.out.contains("There is no index"));
    assert!(!install("anchor=null").says("Nothing anchors").out.contains("component: anchor"));
    let anchored = install("anchor.enabled=true").says("component: anchor");
    assert!(!anchored.out.contains("Nothing anchors"));
    assert!(!install("ingest=null").out.contains("component: ingest"));
    install("ingest.enabled=true").says("Nobody may write through ingest");
    install("settings.trails.t.topic=own.events").says("on the topic own.events.");
    run(&mut tool("hadolint Dockerfile"), b"").ok();
    run(&mut tool("promtool test rules tests/alerts.yaml"), b"").ok();
}

/// A pod's container as a process, with its volumes laid out under a folder of its own.
struct Pod {
    container: Value,
    command: Command,
    /// Each port's name, and the loopback port that stands in for it.
    ports: Vec<(Value, u16)>,
}

impl Pod {
    fn new(site: &Site, manifests: &[Value], role: &str) -> Self {
        let of_role = |kinds: &[&str]| {
            let is_it = |object: &&Value| {
                kinds.iter().any(|kind| object["kind"] == *kind)
                    && object["metadata"]["labels"]["app.kubernetes.io/component"] == role
            };
            manifests.iter().find(is_it).unwrap()
        };
        let workload = &of_role(&["Deployment", "Job", "CronJob"])["spec"];
        let spec = &workload.pointer("/jobTemplate/spec").unwrap_or(workload)["template"]["spec"];
        let container = spec["containers"][0].clone();
        let list = |value: &Value| value.as_array().cloned().unwrap_or_default();
        let inside = |text: &Value| {
            text.as_str()
                .unwrap()
                .strip_prefix('/')
                .map_or(text.as_str().unwrap().into(), |path| site.path(&format!("{role}/{path}")))
        };
        let ports: Vec<_> =
            list(&container["ports"]).iter().map(|port| (port.clone(), free_port())).collect();

        for mount in list(&container["volumeMounts"]) {
            let (volume, place) = (
                list(&spec["volumes"])
                    .into_iter()
                    .find(|volume| volume["name"] == mount["name"])
                    .unwrap(),
                inside(&mount["mountPath"]),
            );
            fs::create_dir_all(if mount["subPath"].is_null() {
                &place
            } else {
                place.parent().unwrap()
            })
            .unwrap();
            if let Some(key) = mount["subPath"].as_str() {
                let map = of_role(&["ConfigMap"]);
                assert_eq!(map["metadata"]["name"], volume["configMap"]["name"]);
                let on_loopback = |text: String, (port, ours): &(Value, u16)| {
                    text.replace(
                        &format!("0.0.0.0:{}", port["containerPort"]),
                        &format!("127.0.0.1:{ours}"),
                    )
                };
                let text =
                    ports.iter().fold(map["data"][key].as_str().unwrap().to_owned(), on_loopback);
                assert!(
                    ports.is_empty() || !text.contains("0.0.0.0"),
                    "it listens only on the ports that it declares"
                );
                fs::write(&place, text).unwrap();
            }
            for file in volume["secret"]["secretName"]
                .as_str()
                .map(|name| files(&site.path(name)))
                .unwrap_or_default()
            {
                fs::copy(&file, place.join(file.file_name().unwrap())).unwrap();
            }
        }
        assert_eq!(container["command"], json!(["sealtrail"]));
        let mut command = Command::new(env!("CARGO_BIN_EXE_sealtrail"));
        command
            .env_clear()
            .current_dir(site.path(role))
            .args(list(&container["args"]).iter().map(inside));
        command.envs(list(&container["env"]).iter().map(|variable| {
            (variable["name"].as_str().unwrap().to_owned(), inside(&variable["value"]))
        }));
        Self { container, command, ports }
    }

    fn get(&self, port: &Value, path: &str) -> Option<Answer> {
        let (_, number) = self.ports.iter().find(|(declared, _)| declared["name"] == *port)?;
        std::net::TcpStream::connect(("127.0.0.1", *number)).ok()?;
        Some(http(
            "GET",
            &format!("http://127.0.0.1:{number}{path}"),
            &[("authorization", "Bearer token-0123456789abcdef")],
            None,
        ))
    }

    fn passes(&self, probe: &str) -> bool {
        let call = &self.container[probe]["httpGet"];
        self.get(&call["port"], call["path"].as_str().unwrap())
            .is_some_and(|answer| answer.status == 200)
    }
}

#[test]
#[ignore = "needs tests/run"]
fn the_rendered_manifests_run_the_pipeline_and_its_metrics_are_the_ones_named() {
    let index = unique("index");
    s3("create_bucket", json!({"Bucket": index}));
    let (site, s3) = (Site::locked("mule").ready(), Proxy::to(&stack("TEST_S3")));
    for role in ["assembler", "archiver", "reader", "auditor"] {
        site.run(&format!("keys export --role {role} sealtrail-{role}-keys")).ok();
    }
    site.write("tokens/token", "token-0123456789abcdef");
    let site = site.on_kafka(2);
    let mut settings = json!(site.settings);
    settings["archive"]["endpoint"] = json!(s3.url);
    settings["index"] = json!({"url": format!("s3://{index}/prod")});
    settings["keys"] = json!({});
    settings["trails"][&site.trail]["profile"] = json!("profiles/own.toml");
    settings["serve"] =
        json!({"tokens": [{"name": "a", "secret": {"file": "secrets/token"}, "read": ["*"]}]});
    let writer = json!({"name": "a", "secret": {"file": "secrets/token"}, "write": ["*"]});
    settings["ingest"] = json!({"tokens": [writer]});
    let env = ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"]
        .map(|name| json!({"name": name, "value": stack(name)}));
    let values = json!({
        "settings": settings, "profiles": {"own": site.run("profile show mule").out},
        "assembler": {"env": env}, "archiver": {"env": env}, "init": {"env": env},
        "ingest": {"enabled": true, "secret": "tokens"},
        "index": {"env": env}, "anchor": {"enabled": true, "env": env},
        "reader": {"env": env, "secret": "tokens"}, "verify": {"env": env, "headsClaim": "heads"},
    });
    let rendered =
        run(&mut tool("helm template audit helm -f -"), values.to_string().as_bytes()).ok().out;
    let manifests = run(python("peers/peer.py").arg("manifests"), rendered.as_bytes()).ok().rows();

    run(&mut Pod::new(&site, &manifests, "init").command, b"").ok().says("was made");
    let mut pods =
        ["assembler", "archiver", "reader", "ingest"].map(|role| Pod::new(&site, &manifests, role));
    let running = pods.each_mut().map(|pod| site.spawn(&mut pod.command));
    eventually("all probes pass", || {
        pods.iter().all(|pod| pod.passes("livenessProbe") && pod.passes("readinessProbe"))
    });
    site.send(events(0..100) + "bad").exits(1);
    site.await_accounted(101);
    site.assert_each_once(100);
    let found = pods[2]
        .get(&json!("http"), &format!("/v1/events?trail={}&subject={SECRET}-person-7", site.trail))
        .unwrap();
    assert_eq!(found.json()["events"].as_array().unwrap().len(), 1);

    // With the store down the archiver is alive and not ready, and says why.
    s3.decide(|_| Fault::Answer(503));
    let (_, port) = pods[3].ports.iter().find(|(port, _)| port["name"] == "http").unwrap();
    let url = format!("http://127.0.0.1:{port}/v1/trails/{}/events", site.trail);
    let bearer = [("authorization", "Bearer token-0123456789abcdef")];
    assert_eq!(http("POST", &url, &bearer, Some(&event(100))).status, 200);
    eventually("the archiver is not ready", || !pods[1].passes("readinessProbe"));
    assert!(
        pods[1].passes("livenessProbe")
            && pods[1].get(&json!("status"), "/readyz").unwrap().body.contains("S3 answered 503")
    );
    s3.decide(|_| Fault::None);
    site.await_accounted(102);
    run(&mut Pod::new(&site, &manifests, "index").command, b"").ok();
    let table = format!("prod/{}/metadata/v1.metadata.json", site.trail);
    let stored = crate::support::s3("head_object", json!({"Bucket": index, "Key": table}));
    assert!(stored["ContentLength"].is_u64(), "{stored}");
    run(&mut Pod::new(&site, &manifests, "anchor").command, b"").ok().says("segments added");
    let mut verify = Pod::new(&site, &manifests, "verify");
    (0..2).for_each(|_| drop(run(&mut verify.command, b"").ok().says("102 raw messages")));

    let scrape = |pod: &Pod| pod.get(&json!("status"), "/metrics").unwrap().body;
    let of_trail = |name: &str, labels: &str, value: u32| {
        format!("sealtrail_{name}{{{labels},trail=\"{}\"}} {value}\n", site.trail)
    };
    eventually("no lag is left", || {
        scrape(&pods[1]).contains(&of_trail("lag_messages", "role=\"archiver\"", 0))
    });
    let metrics: String = pods
        .iter()
        .map(scrape)
        .inspect(|text| drop(run(&mut tool("promtool check metrics"), text.as_bytes()).ok()))
        .collect();
    assert!(
        metrics.contains(&of_trail("assembled_total", "fate=\"rejected\"", 1))
            && metrics.contains(&of_trail("archived_total", "fate=\"archived\"", 101))
    );
    let names = |text: &str| -> BTreeSet<_> {
        text.split(|c: char| !c.is_alphanumeric() && c != '_')
            .filter(|word| word.starts_with("sealtrail_"))
            .map(str::to_owned)
            .collect()
    };
    let named = names(
        &["alerts.yaml", "dashboard.json"]
            .map(|file| fs::read_to_string(format!("{ROOT}/helm/files/{file}")).unwrap())
            .concat(),
    );
    assert!(
        named.len() > 10 && named.is_subset(&names(&metrics)),
        "{:?}",
        named.difference(&names(&metrics))
    );
    assert!(
        !metrics.contains(SECRET)
            && running
                .iter()
                .all(|pod| pod.log().lines().all(|line| line.parse::<Value>().is_ok()))
    );
    running.into_iter().for_each(Running::stop);
}
