//! Runs the pods of rendered manifests as processes, with their own commands, variables and probes.
//!
//! Only places change: a port becomes a free one on loopback, a volume a folder, and a service a proxy.

use std::collections::BTreeMap;
use std::net::{Shutdown, TcpListener, TcpStream};
use std::path::PathBuf;
use std::process::Command;
use std::sync::{Arc, Mutex};

use regex::{Captures, Regex};
use serde_json::Value;

use super::{FLOODMARK, Process, Scratch, eventually, free_address, http, json_lines, project, tool};

/// The YAML that kustomize makes of a folder in `deploy/kubernetes`.
pub fn render(folder: &str) -> String {
    let mut kubectl = Command::new(tool("kubectl"));
    Process::start(kubectl.arg("kustomize").arg(project("deploy/kubernetes").join(folder))).wait().ok().stdout
}

pub fn objects_in(yaml: &str) -> Vec<Value> {
    let script = "import json, sys, yaml\nfor each in yaml.safe_load_all(sys.argv[1]): print(json.dumps(each))";
    json_lines(&Process::start(Command::new(tool("python")).args(["-c", script, yaml])).wait().ok().stdout)
}

/// The items of a list that may be absent.
pub fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

/// Whether a workload's pods have all these labels.
pub fn selects(labels: &Value, workload: &Value) -> bool {
    let own = &workload["spec"]["template"]["metadata"]["labels"];
    labels.as_object().unwrap().iter().all(|(name, value)| own[name] == *value)
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_else(|| panic!("{value} is not text"))
}

pub struct Pod {
    pub process: Process,
    pub env: Vec<(String, String)>,
    container: Value,
    /// Where it really listens, for each port in its arguments.
    addresses: BTreeMap<String, String>,
}

impl Pod {
    fn address(&self, port_name: &Value) -> &str {
        let port = items(&self.container["ports"]).find(|port| port["name"] == *port_name).unwrap();
        &self.addresses[&port["containerPort"].to_string()]
    }

    /// Runs `livenessProbe` or `readinessProbe` once. Like a kubelet, it has no token and checks no certificate.
    pub fn probe(&self, name: &str) -> Result<(), String> {
        let (tcp, get) = (&self.container[name]["tcpSocket"], &self.container[name]["httpGet"]);
        if tcp.is_object() {
            return TcpStream::connect(self.address(&tcp["port"])).map(drop).map_err(|cause| cause.to_string());
        }
        let scheme = get["scheme"].as_str().unwrap_or("HTTP");
        let url = format!("{scheme}://{}{}", self.address(&get["port"]), text(&get["path"]));
        let answer = http().danger_accept_invalid_certs(true).build().unwrap().get(url).send();
        answer.and_then(|answer| answer.error_for_status()).map(drop).map_err(|cause| format!("{cause:?}"))
    }

    #[track_caller]
    pub fn wait_until_ready(&self) {
        eventually(|| self.probe("readinessProbe"));
    }
}

/// One port of a service. Connections take turns among the pods that accept them.
struct Service {
    name_and_port: String,
    selector: Value,
    target: Value,
    address: String,
    endpoints: Arc<Mutex<Vec<String>>>,
}

impl Service {
    fn start(service: &Value, port: &Value) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (address, endpoints) = (listener.local_addr().unwrap().to_string(), Arc::<Mutex<Vec<String>>>::default());
        let known = Arc::clone(&endpoints);
        std::thread::spawn(move || {
            for (turn, client) in listener.incoming().flatten().enumerate() {
                let known = known.lock().unwrap().clone();
                let mut in_turn = known.iter().cycle().skip(turn % known.len().max(1)).take(known.len());
                if let Some(pod) = in_turn.find_map(|address| TcpStream::connect(address).ok()) {
                    forward(client.try_clone().unwrap(), pod.try_clone().unwrap());
                    forward(pod, client);
                }
            }
        });
        Self {
            name_and_port: format!("{}:{}", text(&service["metadata"]["name"]), port["port"]),
            selector: service["spec"]["selector"].clone(),
            target: port["targetPort"].clone(),
            address,
            endpoints,
        }
    }
}

fn forward(mut from: TcpStream, mut to: TcpStream) {
    let _only_for_speed = to.set_nodelay(true);
    std::thread::spawn(move || {
        let _either_way = std::io::copy(&mut from, &mut to);
        drop(to.shutdown(Shutdown::Both));
    });
}

pub struct Namespace {
    objects: Vec<Value>,
    services: Vec<Service>,
    /// Holds a folder for each secret and claim, under its name.
    pub volumes: Scratch,
}

impl Namespace {
    pub fn new(yaml: &str) -> Self {
        let objects = objects_in(yaml);
        let services = objects.iter().filter(|object| object["kind"] == "Service");
        let services = services.flat_map(|each| items(&each["spec"]["ports"]).map(|port| Service::start(each, port)));
        Self { services: services.collect(), objects, volumes: Scratch::new() }
    }

    pub fn create_secret(&self, name: &str, entries: &[(String, String)]) {
        entries.iter().for_each(|(key, value)| self.volumes.write(&format!("{name}/{key}"), value));
    }

    /// Where a service's port, such as `floodmark:7411`, really is.
    pub fn service(&self, name_and_port: &str) -> &str {
        &self.services.iter().find(|service| service.name_and_port == name_and_port).unwrap().address
    }

    fn workload(&self, name: &str) -> &Value {
        let is_it = |object: &&Value| object["metadata"]["name"] == name && object["spec"]["template"].is_object();
        self.objects.iter().find(is_it).unwrap()
    }

    fn variables(&self, container: &Value) -> Vec<(String, String)> {
        let mut variables = Vec::new();
        for source in items(&container["envFrom"]) {
            if let Some(secret) = source["secretRef"]["name"].as_str() {
                for entry in std::fs::read_dir(self.volumes.path(secret)).unwrap() {
                    let key = entry.unwrap().file_name().into_string().unwrap();
                    variables.push((key.clone(), self.volumes.read(&format!("{secret}/{key}"))));
                }
            } else {
                let map = self.objects.iter().find(|map| map["metadata"]["name"] == source["configMapRef"]["name"]);
                let data = map.unwrap()["data"].as_object().unwrap();
                variables.extend(data.iter().map(|(name, value)| (name.clone(), text(value).to_owned())));
            }
        }
        for variable in items(&container["env"]) {
            let is_own_address = variable["valueFrom"]["fieldRef"]["fieldPath"] == "status.podIP";
            let value = if is_own_address { "127.0.0.1" } else { text(&variable["value"]) };
            variables.push((text(&variable["name"]).to_owned(), value.to_owned()));
        }
        variables
    }

    fn folder_of(&self, workload: &Value, mount: &Value) -> PathBuf {
        let is_claimed = |claim: &Value| claim["metadata"]["name"] == mount["name"];
        if items(&workload["spec"]["volumeClaimTemplates"]).any(is_claimed) {
            return self.volumes.path(text(&mount["name"]));
        }
        let mut volumes = items(&workload["spec"]["template"]["spec"]["volumes"]);
        let volume = volumes.find(|volume| volume["name"] == mount["name"]).unwrap();
        let (secret, claim) = (&volume["secret"]["secretName"], &volume["persistentVolumeClaim"]["claimName"]);
        let folder = self.volumes.path(secret.as_str().or(claim.as_str()).unwrap_or(text(&volume["name"])));
        assert!(secret.is_null() || volume["secret"]["optional"] == true || folder.exists(), "{secret} is missing");
        folder
    }

    /// Starts one pod of a workload, and waits until it is alive.
    pub fn start(&self, name: &str) -> Pod {
        let workload = self.workload(name);
        let container = workload["spec"]["template"]["spec"]["containers"][0].clone();
        let mounts = items(&container["volumeMounts"]);
        let mounts: Vec<_> = mounts.map(|mount| (text(&mount["mountPath"]), self.folder_of(workload, mount))).collect();
        mounts.iter().for_each(|(_, folder)| std::fs::create_dir_all(folder).unwrap());
        let (variables, mut addresses) = (self.variables(&container), BTreeMap::new());
        let mut relocate = |value: &str, is_argument: bool| {
            let mut value = value.to_owned();
            if is_argument {
                value = variables.iter().fold(value, |value, (name, with)| value.replace(&format!("$({name})"), with));
                let own = |found: &Captures| addresses.entry(found[1].to_owned()).or_insert_with(free_address).clone();
                value = Regex::new(r"(?:0\.0\.0\.0|127\.0\.0\.1):(\d+)").unwrap().replace(&value, own).into_owned();
            }
            value = self.services.iter().fold(value, |value, each| value.replace(&each.name_and_port, &each.address));
            let hosts = Regex::new(r"([\w.-]+):\d+").unwrap();
            assert!(hosts.captures_iter(&value).all(|found| &found[1] == "127.0.0.1"), "nothing serves {value}");
            let (flag, path) = value.split_at(value.find('=').map_or(0, |at| at + 1));
            if !path.starts_with('/') {
                return value;
            }
            let inside = |(mount, folder): &(&str, PathBuf)| {
                let rest = path.strip_prefix(mount).filter(|rest| rest.is_empty() || rest.starts_with('/'))?;
                Some(format!("{flag}{}{rest}", folder.display()))
            };
            mounts.iter().find_map(inside).unwrap_or_else(|| panic!("{path} is in no volume"))
        };
        let env: Vec<_> = variables.iter().map(|(name, value)| (name.clone(), relocate(value, false))).collect();
        // Without a command, the image's entry point runs.
        let mut command = self.volumes.command_of(container["command"][0].as_str().unwrap_or(FLOODMARK));
        let arguments = items(&container["command"]).skip(1).chain(items(&container["args"]));
        command.args(arguments.map(|argument| relocate(text(argument), true))).envs(env.clone());
        let pod = Pod { process: Process::start(&mut command), env, container: container.clone(), addresses };
        eventually(|| pod.probe("livenessProbe"));
        for service in self.services.iter().filter(|service| selects(&service.selector, workload)) {
            service.endpoints.lock().unwrap().push(pod.address(&service.target).to_owned());
        }
        pod
    }

    /// Starts all of a workload's replicas.
    pub fn start_all(&self, name: &str) -> Vec<Pod> {
        (0..self.workload(name)["spec"]["replicas"].as_u64().unwrap()).map(|_| self.start(name)).collect()
    }
}
