// NKeys are Ed25519 keys in base32: a prefix, 32 bytes, and a CRC-16 (XMODEM) of both.
import { Buffer } from 'node:buffer';
import { createPrivateKey, createPublicKey, sign } from 'node:crypto';

const BASE32 = 'ABCDEFGHIJKLMNOPQRSTUVWXYZ234567';
const USER_PREFIX = 0xa0;
/** What precedes the seed in the PKCS #8 form of an Ed25519 key. */
const PKCS8_PREFIX = Buffer.from('302e020100300506032b657004220420', 'hex');

export interface UserKey {
  readonly publicKey: string;
  sign(nonce: string): string;
}

/** The key of a user seed (`SU…`), or nothing if its checksum is wrong. */
export function userKey(seed: string): UserKey | undefined {
  const digits = Array.from(seed, (char) => BASE32.indexOf(char));
  const bytes = Buffer.from(regroup(digits, 5, 8));
  if (bytes.length !== 36 || checksum(bytes.subarray(0, 34)) !== bytes.readUInt16LE(34)) return undefined;

  const key = Buffer.concat([PKCS8_PREFIX, bytes.subarray(2, 34)]);
  const privateKey = createPrivateKey({ key, format: 'der', type: 'pkcs8' });
  const point = createPublicKey(privateKey).export({ format: 'der', type: 'spki' }).subarray(-32);
  const body = [USER_PREFIX, ...point];
  const crc = checksum(body);
  return {
    publicKey: regroup([...body, crc & 0xff, crc >> 8], 8, 5)
      .map((digit) => BASE32[digit])
      .join(''),
    sign: (nonce) => sign(null, Buffer.from(nonce), privateKey).toString('base64url'),
  };
}

function regroup(values: number[], fromBits: number, toBits: number): number[] {
  const bits = values.map((value) => value.toString(2).padStart(fromBits, '0')).join('');
  return Array.from(bits.matchAll(new RegExp(`.{${toBits}}`, 'g')), ([group]) => parseInt(group, 2));
}

function checksum(bytes: Iterable<number>): number {
  let crc = 0;
  for (const byte of bytes) {
    crc ^= byte << 8;
    for (let bit = 0; bit < 8; bit++) crc = ((crc << 1) ^ (crc & 0x8000 ? 0x1021 : 0)) & 0xffff;
  }
  return crc;
}
