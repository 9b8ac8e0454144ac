//! Modbus RTU, Jbus and Modbus TCP, for any model that a profile describes.

pub mod command;
pub mod frame;
pub mod profile;
