//! Modbus RTU, Jbus and Modbus TCP, for any model that a profile describes.

pub mod profile;
