//! Finds instruments on a port, by reading only.
