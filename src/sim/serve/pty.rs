//! A pseudo-terminal under a link, or a terminal that was there before.

use std::fs::{self, File, OpenOptions};
use std::io::{ErrorKind, IsTerminal, Read, Write};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt, symlink};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::sys::termios::{SetArg, cfmakeraw, tcgetattr, tcsetattr};
use tokio_serial::{DataBits, StopBits};

use super::port::Heard;
use crate::south::line::{LineSettings, Parity};

/// A link that a killed simulator left behind may by now lead to somebody else's terminal. This
/// way of spelling the folder tells our links from those of `socat`, which are served.
const OURS: &str = "/dev/pts/./";

pub struct Terminal {
    file: File,
    own: Option<Own>,
}

struct Own {
    link: PathBuf,
    target: PathBuf,
    /// Held open, or our end would report a hang-up whenever no master is there.
    _near_end: OwnedFd,
}

impl Terminal {
    pub fn open(path: &Path, line: &LineSettings) -> anyhow::Result<Self> {
        if let Ok(target) = fs::read_link(path) {
            let is_stale = target.starts_with("/dev/pts") && !path.exists();
            if is_stale || target.to_string_lossy().starts_with(OURS) {
                fs::remove_file(path)?;
            }
        }
        match fs::symlink_metadata(path) {
            Ok(_) => Self::existing(path, line),
            Err(_) => Self::create(path),
        }
    }

    fn create(link: &Path) -> anyhow::Result<Self> {
        let pty = nix::pty::openpty(None, None)?;
        let mut mode = tcgetattr(&pty.slave)?;
        cfmakeraw(&mut mode);
        tcsetattr(&pty.slave, SetArg::TCSANOW, &mode)?;
        fcntl(&pty.master, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
        let name = nix::unistd::ttyname(&pty.slave)?;
        let target = PathBuf::from(name.to_string_lossy().replace("/dev/pts/", OURS));
        let folder = link.parent().map_or(Ok(()), fs::create_dir_all);
        let linked = folder.and_then(|()| symlink(&target, link));
        linked.context("cannot make a link there; give the line a port in a folder of your own")?;
        Ok(Self {
            file: pty.master.into(),
            own: Some(Own {
                link: link.to_owned(),
                target,
                _near_end: pty.slave,
            }),
        })
    }

    fn existing(path: &Path, line: &LineSettings) -> anyhow::Result<Self> {
        const TAKEN: &str = "something that is no terminal is there, and it is left alone";
        ensure!(
            fs::metadata(path).is_ok_and(|found| found.file_type().is_char_device()),
            TAKEN
        );
        let flags = OFlag::O_NOCTTY | OFlag::O_NONBLOCK;
        let file = OpenOptions::new()
            .read(true)
            .write(true)
            .custom_flags(flags.bits())
            .open(path)?;
        ensure!(file.is_terminal(), TAKEN);
        let format = line.format;
        // The settings outlast this second handle, since the first stays open.
        tokio_serial::new(path.to_string_lossy(), line.baud)
            .data_bits(if format.data_bits == 7 {
                DataBits::Seven
            } else {
                DataBits::Eight
            })
            .stop_bits(if format.stop_bits == 2 {
                StopBits::Two
            } else {
                StopBits::One
            })
            .parity(match format.parity {
                Parity::None => tokio_serial::Parity::None,
                Parity::Even => tokio_serial::Parity::Even,
                Parity::Odd => tokio_serial::Parity::Odd,
            })
            .open()?;
        Ok(Self { file, own: None })
    }

    pub fn read(&mut self) -> Heard {
        let mut buffer = [0; 1024];
        match self.file.read(&mut buffer) {
            Ok(length @ 1..) => Heard::Bytes(buffer[..length].to_vec()),
            Err(error)
                if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
            {
                Heard::Nothing
            }
            Ok(0) | Err(_) => Heard::Gone,
        }
    }

    pub fn write(&mut self, bytes: &[u8]) {
        self.file.write_all(bytes).ok();
    }
}

impl AsFd for Terminal {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        if let Some(own) = &self.own
            && fs::read_link(&own.link).is_ok_and(|target| target == own.target)
        {
            fs::remove_file(&own.link).ok();
        }
    }
}
