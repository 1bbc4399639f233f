import { jwtAuthenticator, nkeyAuthenticator, nkeys } from 'nats';
import type { ConnectionOptions } from './connect.js';

/** The options that log in with an NKey seed and perhaps a JWT, or nothing if the seed is damaged. */
export function seedLogin(seedText: string, jwt: string | undefined): ConnectionOptions | undefined {
  const seed = new TextEncoder().encode(seedText);
  try {
    (nkeys as { fromSeed(seed: Uint8Array): unknown }).fromSeed(seed);
  } catch {
    return undefined;
  }
  return { authenticator: jwt === undefined ? nkeyAuthenticator(seed) : jwtAuthenticator(jwt, seed) };
}
