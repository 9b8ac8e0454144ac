//! An instrument's words.

use std::collections::BTreeMap;
use std::ops::Range;

/// Where a profile's other tables start; holding registers start at 0.
pub const INPUTS: u32 = 0x1_0000;
pub const COILS: u32 = 0x2_0000;
pub const DISCRETES: u32 = 0x3_0000;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kept {
    ReadOnly,
    Ram,
    Eeprom,
}

#[derive(Debug, Clone, Copy)]
struct Cell {
    word: u16,
    kept: Kept,
    /// Set by a command, so the plant leaves it alone.
    pinned: bool,
}

#[derive(Debug, Default)]
pub struct Memory(BTreeMap<u32, Cell>);

pub fn float_words(value: f64) -> [u16; 2] {
    let bits = (value as f32).to_bits();
    [bits as u16, (bits >> 16) as u16]
}

pub fn double_words(value: f64) -> [u16; 4] {
    [48, 32, 16, 0].map(|shift| (value.to_bits() >> shift) as u16)
}

pub fn long_words(value: u32) -> [u16; 2] {
    [(value >> 16) as u16, value as u16]
}

/// Ends with at least one NUL.
pub fn text_words(text: &str, words: usize) -> Vec<u16> {
    let mut bytes: Vec<u8> = text.bytes().take((2 * words).saturating_sub(1)).collect();
    bytes.resize(2 * words, 0);
    let (pairs, _) = bytes.as_chunks();
    pairs.iter().map(|pair| u16::from_be_bytes(*pair)).collect()
}

/// The word with these bits set.
pub fn bits(states: &[(u32, bool)]) -> u16 {
    let set = states.iter().map(|(bit, state)| u16::from(*state) << bit);
    set.fold(0, |word, bit| word | bit)
}

impl Memory {
    pub fn list(&mut self, addresses: Range<u32>, kept: Kept) {
        for address in addresses {
            let blank = Cell {
                word: 0,
                kept,
                pinned: false,
            };
            let cell = self.0.entry(address).or_insert(blank);
            if kept != Kept::ReadOnly && cell.kept != Kept::Eeprom {
                cell.kept = kept;
            }
        }
    }

    /// `None` for a word that the instrument's tables don't list.
    pub fn kept(&self, address: u32) -> Option<Kept> {
        self.0.get(&address).map(|cell| cell.kept)
    }

    pub fn word(&self, address: u32) -> u16 {
        self.0.get(&address).map_or(0, |cell| cell.word)
    }

    pub fn float(&self, address: u32) -> f64 {
        let bits = u32::from(self.word(address + 1)) << 16 | u32::from(self.word(address));
        f64::from(f32::from_bits(bits))
    }

    pub fn long(&self, address: u32) -> u32 {
        u32::from(self.word(address)) << 16 | u32::from(self.word(address + 1))
    }

    /// A change by the instrument itself.
    pub fn put(&mut self, address: u32, words: &[u16]) {
        self.change(address, words, |cell| !cell.pinned);
    }

    pub fn put_float(&mut self, address: u32, value: f64) {
        self.put(address, &float_words(value));
    }

    /// A write by the master.
    pub fn store(&mut self, address: u32, words: &[u16]) {
        self.change(address, words, |cell| {
            cell.pinned = false;
            true
        });
    }

    pub fn pin(&mut self, address: u32, words: &[u16]) {
        self.list(address..address + words.len() as u32, Kept::ReadOnly);
        self.change(address, words, |cell| {
            cell.pinned = true;
            true
        });
    }

    pub fn release(&mut self) {
        self.0.values_mut().for_each(|cell| cell.pinned = false);
    }

    pub fn clear_ram(&mut self) {
        let ram = self.0.values_mut().filter(|cell| cell.kept == Kept::Ram);
        ram.for_each(|cell| cell.word = 0);
    }

    fn change(&mut self, address: u32, words: &[u16], admit: impl Fn(&mut Cell) -> bool) {
        for (at, cell) in self.0.range_mut(address..address + words.len() as u32) {
            if admit(cell) {
                cell.word = words[(at - address) as usize];
            }
        }
    }
}
