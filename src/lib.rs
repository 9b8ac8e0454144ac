//! A gateway from JUMO's serial recorders and controllers to OPC UA and MQTT.
//!
//! The product's interface is its command line; this library offers nothing else.

mod broker;
mod cli;
mod config;
mod files;
mod gateway;
mod journal;
mod north;
mod sim;
mod source;
mod south;
mod tag;
#[cfg(test)]
mod testing;
mod tls;

pub use cli::main;
