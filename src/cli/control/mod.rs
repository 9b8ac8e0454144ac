//! How the terminal commands reach the instruments: through the service's socket, or through
//! lines that they open themselves while no service runs.

mod http;
mod locate;
pub mod text;

use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use nix::unistd::{self, Uid, User};
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::Global;
use crate::config::Config;
use crate::gateway::Gateway;
use crate::north::web::Control;
pub use http::escape;

/// Waiting for values ends when none has come for this long.
const MAX_STANDSTILL: Duration = Duration::from_secs(30);

pub enum Link {
    /// With its state folder.
    Service(PathBuf),
    /// With the user who runs the command.
    Own(Box<Gateway>, Uid),
}

/// What there is to talk to.
pub enum Found {
    Service(Link),
    NoService(Box<Config>),
}

impl Found {
    pub async fn strictly(global: &Global) -> anyhow::Result<Self> {
        Self::with(global.load()?).await
    }

    /// For commands that only look: a file that is being edited is when they are needed most.
    pub async fn despite_mistakes(global: &Global) -> anyhow::Result<Self> {
        let mistakes = match global.load() {
            Ok(config) => return Self::with(config).await,
            Err(mistakes) => mistakes,
        };
        match locate::state_dir(&global.config) {
            Some(state_dir) if matches!(service_runs(&state_dir).await, Ok(true)) => {
                super::note("warning: the configuration has mistakes; `check` shows them");
                Ok(Self::Service(Link::Service(state_dir)))
            }
            _ => Err(mistakes.into()),
        }
    }

    async fn with(config: Config) -> anyhow::Result<Self> {
        Ok(match service_runs(&config.state_dir).await? {
            true => Self::Service(Link::Service(config.state_dir)),
            false => Self::NoService(Box::new(config)),
        })
    }

    /// Without a service, opens the lines with the devices that are `needed`: device and line.
    pub async fn link(self, needed: impl Fn(&str, &str) -> bool) -> anyhow::Result<Link> {
        let mut config = match self {
            Self::Service(link) => return Ok(link),
            Self::NoService(config) => *config,
        };
        let Config { devices, lines, .. } = &mut config;
        devices.retain(|device| needed(&device.name, &device.line));
        lines.retain(|line| devices.iter().any(|device| device.line == line.name));
        let user = Uid::effective();
        become_owner_of(&config.state_dir)?;
        let gateway = Gateway::start_lines_only(config).await?;
        Ok(Link::Own(Box::new(gateway), user))
    }
}

async fn service_runs(state_dir: &Path) -> anyhow::Result<bool> {
    let socket = Control::path(state_dir);
    match Control::connect(state_dir).await {
        Ok(_) => Ok(true),
        // A socket that refuses was left by a crash.
        Err(error) if error.kind() == ErrorKind::ConnectionRefused => Ok(false),
        Err(error) if crate::files::is_absent(&error) => Ok(false),
        Err(error) if error.kind() == ErrorKind::PermissionDenied => {
            let group = socket.metadata().or_else(|_| state_dir.metadata()).ok();
            let group = group.and_then(|file| unistd::Group::from_gid(file.gid().into()).ok()?);
            let group = group.map_or("its group".into(), |group| {
                format!("the group {}", group.name)
            });
            bail!(
                "no permission to use {}: use sudo, or join {group}",
                socket.display()
            )
        }
        Err(error) => Err(error).context(format!("cannot use {}", socket.display())),
    }
}

/// Files that root made in the service's folder would be closed to the service afterwards.
fn become_owner_of(state_dir: &Path) -> anyhow::Result<()> {
    let owner = state_dir
        .metadata()
        .map(|folder| (Uid::from_raw(folder.uid()), folder.gid()));
    let Some((uid, gid)) = owner
        .ok()
        .filter(|(uid, _)| Uid::effective().is_root() && !uid.is_root())
    else {
        return Ok(());
    };
    let switch = || {
        if let Some(user) = User::from_uid(uid)? {
            unistd::initgroups(&std::ffi::CString::new(user.name)?, user.gid)?;
        }
        unistd::setgid(gid.into())?;
        anyhow::Ok(unistd::setuid(uid)?)
    };
    switch().with_context(|| format!("cannot become the owner of {}", state_dir.display()))
}

impl Link {
    pub async fn get<T: DeserializeOwned>(&self, path: &str) -> anyhow::Result<T> {
        http::call(self.connect().await?, path, None).await
    }

    pub async fn post<T: DeserializeOwned>(
        &self,
        path: &str,
        body: &serde_json::Value,
    ) -> anyhow::Result<T> {
        http::call(self.connect().await?, path, Some(body)).await
    }

    async fn connect(&self) -> anyhow::Result<tokio::net::UnixStream> {
        let stream = match self {
            Self::Service(state_dir) => Control::connect(state_dir).await,
            Self::Own(gateway, user) => {
                Control::connect_in_process(gateway.context().clone(), *user)
            }
        };
        stream.context("the service has gone")
    }

    /// Waits until lines of our own have read the tags that a query of `/tags` finds.
    pub async fn wait_for_values(&self, query: &str) -> anyhow::Result<()> {
        #[derive(Deserialize)]
        struct Waiting {
            total: usize,
        }
        let (mut fewest, mut progress) = (usize::MAX, Instant::now());
        while matches!(self, Self::Own(..)) && progress.elapsed() < MAX_STANDSTILL {
            let path = format!("tags?{query}&only=pending&limit=1");
            match self.get::<Waiting>(&path).await?.total {
                0 => break,
                left if left < fewest => (fewest, progress) = (left, Instant::now()),
                _ => {}
            }
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        Ok(())
    }

    /// Leaves the instruments as a stopping service would.
    pub async fn close(self) {
        if let Self::Own(gateway, _) = self {
            gateway.stop().await;
        }
    }
}

/// Runs `work` unless the user stops the command first.
pub async fn unless<T>(
    stopped: impl Future<Output = ()>,
    work: impl Future<Output = anyhow::Result<T>>,
) -> anyhow::Result<T> {
    tokio::select! {
        biased;
        () = stopped => bail!("interrupted"),
        result = work => result,
    }
}
