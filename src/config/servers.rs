//! `[opcua]`, `[web]` and `[[user]]`.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use argon2::password_hash::PasswordHash;

use super::top::{Unique, sections};
use super::{Anonymous, Opcua, Role, Secret, User, Web, endpoint, files};
use crate::source::{Item, Section};

const OPCUA_KEYS: &[&str] = &[
    "listen",
    "allow_insecure",
    "anonymous",
    "hostnames",
    "cert_file",
    "key_file",
];
const ANONYMOUS: [(&str, Anonymous); 3] = [
    ("none", Anonymous::None),
    ("read", Anonymous::Read),
    ("write", Anonymous::Write),
];
const ROLES: [(&str, Role); 2] = [("viewer", Role::Viewer), ("operator", Role::Operator)];
const MAX_USERS: usize = 1000;
const MAX_HOSTNAMES: usize = 32;
/// Each login takes this much memory, in KiB, and so many passes over it.
const MAX_HASH_MEMORY: u32 = 256 * 1024;
const MAX_HASH_PASSES: u32 = 32;

fn listen(section: &Section, ip: Ipv4Addr, port: u16) -> SocketAddr {
    section
        .read("listen", |item| endpoint::listen(item, port))
        .unwrap_or((ip, port).into())
}

pub fn opcua(item: Item, users: &[User]) -> Option<Opcua> {
    let section = item.section(OPCUA_KEYS)?;
    let opcua = Opcua {
        listen: listen(&section, Ipv4Addr::UNSPECIFIED, 4840),
        allow_insecure: section.flag("allow_insecure", false),
        anonymous: section
            .read("anonymous", |item| item.choice(&ANONYMOUS))
            .unwrap_or(Anonymous::Read),
        hostnames: section
            .list("hostnames")
            .into_iter()
            .filter_map(hostname)
            .collect(),
        key_pair: files::key_pair(&section),
    };
    if opcua.hostnames.len() > MAX_HOSTNAMES {
        return section
            .place("hostnames")
            .must_be(format!("at most {MAX_HOSTNAMES} names"), "");
    }
    let at = section.place("anonymous");
    match opcua.anonymous {
        Anonymous::None if users.is_empty() => {
            at.warn("no OPC UA client can log in: add a [[user]]")
        }
        Anonymous::Write if opcua.allow_insecure && !opcua.listen.ip().is_loopback() => {
            at.warn("anyone who reaches the OPC UA port can write, with no login or certificate");
        }
        _ => {}
    }
    Some(opcua)
}

fn hostname(item: Item) -> Option<String> {
    let name = item.text()?;
    match name.parse::<IpAddr>() {
        Ok(ip) if !ip.is_unspecified() => Some(name.to_owned()),
        Err(_) if endpoint::is_host_name(name) => Some(name.to_owned()),
        _ => item.must_be(
            "names or addresses that clients can reach",
            "give no scheme and no port",
        ),
    }
}

pub fn web(item: Item, users: &[User], opcua: Option<&Opcua>) -> Option<Web> {
    let section = item.section(&["listen", "tls", "cert_file", "key_file"])?;
    let key_pair = files::key_pair(&section);
    let web = Web {
        listen: listen(&section, Ipv4Addr::LOCALHOST, 8080),
        tls: section.flag("tls", key_pair.is_some()),
        key_pair,
        open: false,
    };
    if !web.tls {
        section.forbid(&["cert_file"], "is of no use with tls = false", "");
    }
    let at = section.place("listen");
    if opcua.is_some_and(|opcua| collide(opcua.listen, web.listen)) {
        at.mistake(
            format!("the OPC UA server has the port {} too", web.listen.port()),
            "",
        );
    }
    if !web.listen.ip().is_loopback() {
        if users.is_empty() {
            at.warn("beyond loopback the web page needs a login, and there is no [[user]]");
        } else if !web.tls {
            at.warn("the web page's passwords cross the network in clear: set tls = true");
        }
    }
    Some(web)
}

fn collide(one: SocketAddr, other: SocketAddr) -> bool {
    let overlap =
        one.ip() == other.ip() || one.ip().is_unspecified() || other.ip().is_unspecified();
    overlap && one.port() == other.port() && one.port() != 0
}

pub fn users(top: &Section) -> Vec<User> {
    let mut names = Unique::new();
    let keys = ["name", "password_hash", "role", "password"];
    let mut users = Vec::new();
    for section in sections(top, "user", &keys, MAX_USERS) {
        let name = section.need("name", "\"shift\"").and_then(|item| {
            let name = item.name()?;
            names.claim(name, item, || format!("two users are named `{name}`"), "")?;
            Some(name.to_owned())
        });
        let help = "put what `jumo-gateway hash-password` prints into `password_hash`";
        section.forbid(&["password"], "is never kept in clear", help);
        let hash = match section.get("password") {
            Some(_) => None,
            None => section
                .need("password_hash", "\"$argon2id$...\"")
                .and_then(password_hash),
        };
        let role = section
            .read("role", |item| item.choice(&ROLES))
            .unwrap_or(Role::Viewer);
        users.extend(name.zip(hash).map(|(name, password_hash)| User {
            name,
            password_hash,
            role,
        }));
    }
    users
}

fn password_hash(item: Item) -> Option<Secret> {
    let help = "`jumo-gateway hash-password` prints one";
    let text = item.text()?;
    let params = PasswordHash::new(text)
        .ok()
        .filter(|hash| argon2::Algorithm::try_from(hash.algorithm).is_ok() && hash.hash.is_some())
        .and_then(|hash| argon2::Params::try_from(&hash).ok());
    match params {
        None => item.must_be("a whole Argon2 hash", help),
        Some(params) if params.m_cost() > MAX_HASH_MEMORY || params.t_cost() > MAX_HASH_PASSES => {
            item.must_be(
                format!("a hash of at most 256 MiB and {MAX_HASH_PASSES} passes"),
                help,
            )
        }
        Some(_) => Some(Secret(text.to_owned())),
    }
}
