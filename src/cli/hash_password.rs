//! `hash-password`: from a password on standard input to a `password_hash`.

use std::io::{self, BufRead, IsTerminal, Read, Write};

use anyhow::Context;
use nix::sys::termios::{self, LocalFlags, SetArg};

use super::{Global, Usage, block_on, print, stop_signal};
use crate::north::users::{MAX_PASSWORD_BYTES, hash_password};

#[derive(clap::Args)]
pub struct Args {}

pub fn run(_args: Args, _global: &Global) -> anyhow::Result<()> {
    let password = if io::stdin().is_terminal() {
        block_on(ask_without_echo())?
    } else {
        first_line(io::stdin().lock())?
    };
    print(hash_password(&password)? + "\n")
}

async fn ask_without_echo() -> anyhow::Result<String> {
    // Ctrl-C is caught so that the terminal gets its echo back.
    let stopped = stop_signal()?;
    let usual = termios::tcgetattr(io::stdin())?;
    let mut quiet = usual.clone();
    quiet.local_flags.remove(LocalFlags::ECHO);
    quiet.local_flags.insert(LocalFlags::ECHONL);
    termios::tcsetattr(io::stdin(), SetArg::TCSANOW, &quiet)?;
    let typed = tokio::select! {
        typed = tokio::task::spawn_blocking(ask_twice) => typed.ok(),
        () = stopped => None,
    };
    termios::tcsetattr(io::stdin(), SetArg::TCSANOW, &usual)?;
    typed.context("interrupted")?
}

fn ask_twice() -> anyhow::Result<String> {
    let ask = |prompt: &str| {
        write!(io::stderr(), "{prompt}: ")?;
        first_line(io::stdin().lock())
    };
    let password = ask("Password")?;
    if ask("Again")? != password {
        return Err(Usage("the two passwords differ".into()).into());
    }
    Ok(password)
}

fn first_line(input: impl BufRead) -> anyhow::Result<String> {
    let mut line = Vec::new();
    let mut input = Read::take(input, 2 * MAX_PASSWORD_BYTES as u64);
    let read = input.read_until(b'\n', &mut line);
    read.context("cannot read standard input")?;
    let text = str::from_utf8(&line).map(|text| text.trim_start_matches('\u{feff}'));
    let problem = match text.map(|text| text.trim_end_matches(['\r', '\n'])) {
        Ok("") => "is empty; it is read from standard input".into(),
        Ok(text) if text.len() > MAX_PASSWORD_BYTES => {
            format!("is longer than {MAX_PASSWORD_BYTES} bytes")
        }
        Ok(text) if !text.contains('\0') => return Ok(text.to_owned()),
        _ => "is not UTF-8 text".into(),
    };
    Err(Usage(format!("the password {problem}")).into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_line_ending_is_no_part_of_the_password_but_spaces_are() {
        for input in [" a b ", " a b \n", " a b \r\nmore", "\u{feff} a b \r\n"] {
            assert_eq!(first_line(input.as_bytes()).unwrap(), " a b ");
        }
    }

    #[test]
    fn what_nobody_could_log_in_with_is_refused() {
        for input in [&b""[..], b"\n", b"\xff\xfea\0", b"a\0b\0", &[b'a'; 5000]] {
            assert!(first_line(input).unwrap_err().is::<Usage>());
        }
    }
}
