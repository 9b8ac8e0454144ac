//! Signing, padding and encryption of one chunk (Part 6, 6.7.2).
//!
//! A chunk is a header in clear and a payload. The library's primitives trust their lengths, so
//! each length is checked here.

use opcua::crypto::{AesDerivedKeys, KeySize, PrivateKey, PublicKey, SecurityPolicy};

const AES_BLOCK: usize = 16;
/// An opening or a password takes at most five, and each costs milliseconds.
const MAX_RSA_BLOCKS: usize = 8;

pub fn set_size(chunk: &mut [u8], size: usize) {
    chunk[4..8].copy_from_slice(&(size as u32).to_le_bytes());
}

/// What padding, signature and rounding can add to a payload.
pub fn overhead(policy: SecurityPolicy) -> usize {
    policy.symmetric_signature_size() + AES_BLOCK
}

/// Fills up to whole blocks, counting the signature that will follow.
fn pad(chunk: &mut Vec<u8>, header: usize, signature: usize, block: usize, count_bytes: usize) {
    let bare = chunk.len() - header + count_bytes + signature;
    let filling = bare.next_multiple_of(block) - bare;
    let [low, high, ..] = filling.to_le_bytes();
    chunk.resize(chunk.len() + 1 + filling, low);
    chunk.extend((count_bytes == 2).then_some(high));
}

pub fn symmetric(
    policy: SecurityPolicy,
    keys: &AesDerivedKeys,
    mut chunk: Vec<u8>,
    header: usize,
) -> Option<Vec<u8>> {
    let signature_size = policy.symmetric_signature_size();
    pad(&mut chunk, header, signature_size, AES_BLOCK, 1);
    let (signed_size, size) = (chunk.len(), chunk.len() + signature_size);
    set_size(&mut chunk, size);
    chunk.resize(size, 0);
    let (signed, signature) = chunk.split_at_mut(signed_size);
    policy.symmetric_sign(keys, signed, signature).ok()?;
    let mut sealed = vec![0; size + AES_BLOCK];
    sealed[..header].copy_from_slice(&chunk[..header]);
    let (plain, cipher) = (&chunk[header..], &mut sealed[header..]);
    policy.symmetric_encrypt(keys, plain, cipher).ok()?;
    sealed.truncate(size);
    Some(sealed)
}

/// The payload, if the chunk is genuine.
pub fn open_symmetric(
    policy: SecurityPolicy,
    keys: &AesDerivedKeys,
    chunk: &[u8],
    header: usize,
) -> Option<Vec<u8>> {
    let (clear, cipher) = chunk.split_at_checked(header)?;
    let mut plain = vec![0; chunk.len() + AES_BLOCK];
    plain[..header].copy_from_slice(clear);
    let output = &mut plain[header..];
    policy.symmetric_decrypt(keys, cipher, output).ok()?;
    let signed_size = chunk.len().checked_sub(policy.symmetric_signature_size())?;
    let (signed, signature) = plain[..chunk.len()].split_at(signed_size);
    let verified = policy.symmetric_verify_signature(keys, signed, signature);
    verified.ok()?;
    let (filling, padded) = signed.get(header..)?.split_last()?;
    let size = padded.len().checked_sub(usize::from(*filling))?;
    Some(padded[..size].to_vec())
}

pub fn asymmetric(
    policy: SecurityPolicy,
    (ours, theirs): (&PrivateKey, &PublicKey),
    mut chunk: Vec<u8>,
    header: usize,
) -> Option<Vec<u8>> {
    let padding = policy.asymmetric_padding_info(theirs);
    let (block, count_bytes) = (padding.block_size, padding.minimum_padding);
    pad(&mut chunk, header, ours.size(), block, count_bytes);
    let plain_size = chunk.len() - header + ours.size();
    let mut cipher = vec![0; policy.calculate_cipher_text_size(plain_size, theirs)];
    set_size(&mut chunk, header + cipher.len());
    let mut signature = vec![0; ours.size()];
    policy.asymmetric_sign(ours, &chunk, &mut signature).ok()?;
    let plain = [chunk.split_off(header), signature].concat();
    policy
        .asymmetric_encrypt(theirs, &plain, &mut cipher)
        .ok()?;
    chunk.extend(cipher);
    Some(chunk)
}

/// The payload with its padding still on, if the chunk is genuine.
pub fn open_asymmetric(
    policy: SecurityPolicy,
    (ours, theirs): (&PrivateKey, &PublicKey),
    chunk: &[u8],
    header: usize,
) -> Option<Vec<u8>> {
    let (clear, cipher) = chunk.split_at_checked(header)?;
    let mut payload = decrypt_rsa(policy, ours, cipher)?;
    let signature = payload.split_off(payload.len().checked_sub(theirs.size())?);
    let signed = [clear, &payload].concat();
    let verified = policy.asymmetric_verify_signature(theirs, &signed, &signature);
    verified.ok().map(|()| payload)
}

pub fn decrypt_rsa(policy: SecurityPolicy, key: &PrivateKey, cipher: &[u8]) -> Option<Vec<u8>> {
    if !cipher.len().is_multiple_of(key.size()) || cipher.len() > MAX_RSA_BLOCKS * key.size() {
        return None;
    }
    let mut plain = vec![0; cipher.len()];
    let size = policy.asymmetric_decrypt(key, cipher, &mut plain).ok()?;
    plain.truncate(size);
    Some(plain)
}
