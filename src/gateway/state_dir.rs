//! The state folder, which one gateway uses at a time.

use std::fs::{DirBuilder, File, TryLockError};
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use anyhow::bail;

/// Held for as long as the folder is in use.
pub struct Claim {
    _folder: Option<File>,
}

/// A folder that can't be made is no reason to leave a plant without its live values.
pub fn claim(path: &Path) -> anyhow::Result<Claim> {
    let made = DirBuilder::new().recursive(true).mode(0o750).create(path);
    let folder = match made.and_then(|()| File::open(path)) {
        Ok(folder) => folder,
        Err(error) => {
            tracing::error!(
                "cannot use the state folder {}: {error}. Nothing will be kept; set `state_dir` to \
                 a folder that this user may write",
                path.display()
            );
            return Ok(Claim { _folder: None });
        }
    };
    if let Err(TryLockError::WouldBlock) = folder.try_lock() {
        bail!(
            "another jumo-gateway is using {}: stop it, or give this one its own `state_dir`",
            path.display()
        );
    }
    Ok(Claim {
        _folder: Some(folder),
    })
}
