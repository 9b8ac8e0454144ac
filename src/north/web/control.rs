//! The API on a Unix socket in the state folder. Whoever may open the socket is an operator.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Context as _;
use axum::Router;
use nix::unistd::{Uid, User};
use tokio::net::{UnixListener, UnixSocket, UnixStream};
use tokio_util::sync::CancellationToken;

use super::connections::{Acceptor, Peer, serve};
use super::{App, Context, Door, routes};

const FILE_NAME: &str = "control.sock";
/// With its closing zero, a socket's path must fit 108 bytes.
const MAX_PATH_BYTES: usize = 107;

pub struct Control {
    path: PathBuf,
    acceptor: Acceptor,
}

impl Control {
    /// Call with the state folder's lock held: a socket that is there is taken for a crash's.
    pub fn start(context: Context) -> anyhow::Result<Self> {
        let path = Self::path(&context.state_dir);
        let listener = listen(&context.state_dir)
            .with_context(|| format!("cannot make the socket {}", path.display()))?;
        let listener = Arc::new(listener);
        let routes = routes(App::new(context, Door::default()));
        let acceptor = Acceptor::start(move |stop| {
            let (listener, routes) = (listener.clone(), routes.clone());
            async move {
                let (stream, _) = listener.accept().await?;
                Ok(Some(serve_terminal(stream, routes, stop)))
            }
        });
        Ok(Self { path, acceptor })
    }

    pub async fn stop(self) {
        fs::remove_file(&self.path).ok();
        self.acceptor.stop().await;
    }

    pub fn path(state_dir: &Path) -> PathBuf {
        state_dir.join(FILE_NAME)
    }

    pub async fn connect(state_dir: &Path) -> io::Result<UnixStream> {
        let (path, _folder) = short_path(state_dir)?;
        UnixStream::connect(path).await
    }

    /// A connection to a gateway in this process, on behalf of `user`.
    pub fn connect_in_process(context: Context, user: Uid) -> io::Result<UnixStream> {
        let (ours, theirs) = UnixStream::pair()?;
        let routes = routes(App::new(context, Door::default()));
        let peer = Peer::Terminal(login_name(user));
        tokio::spawn(serve(theirs, peer, routes, CancellationToken::new()));
        Ok(ours)
    }
}

fn listen(state_dir: &Path) -> io::Result<UnixListener> {
    fs::create_dir_all(state_dir)?;
    let (path, _folder) = short_path(state_dir)?;
    fs::remove_file(&path).ok();
    let socket = UnixSocket::new_stream()?;
    socket.bind(&path)?;
    // Before it listens, so that nobody gets in under the umask's mode.
    fs::set_permissions(&path, Permissions::from_mode(0o660))?;
    socket.listen(128)
}

/// The socket's path; in a deep folder, one that leads through the descriptor that comes with it.
fn short_path(state_dir: &Path) -> io::Result<(PathBuf, Option<File>)> {
    let path = Control::path(state_dir);
    if path.as_os_str().len() <= MAX_PATH_BYTES {
        return Ok((path, None));
    }
    let mut options = File::options();
    let folder = options
        .read(true)
        .custom_flags(nix::libc::O_PATH)
        .open(state_dir)?;
    let path = format!("/proc/self/fd/{}/{FILE_NAME}", folder.as_raw_fd());
    Ok((path.into(), Some(folder)))
}

async fn serve_terminal(stream: UnixStream, routes: Router, stop: CancellationToken) {
    let Ok(credentials) = stream.peer_cred() else {
        return;
    };
    // The user database may be on the network.
    let name = tokio::task::spawn_blocking(move || login_name(credentials.uid().into()));
    if let Ok(name) = name.await {
        serve(stream, Peer::Terminal(name), routes, stop).await;
    }
}

fn login_name(uid: Uid) -> Arc<str> {
    match User::from_uid(uid) {
        Ok(Some(user)) => user.name.into(),
        _ => format!("uid {uid}").into(),
    }
}
