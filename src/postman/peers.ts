import { invalid } from '../errors.js';

export interface Peers {
  readonly amqp: typeof import('amqplib');
  readonly wire: typeof import('@bufbuild/protobuf/wire');
}

/** Loaded on demand, so that the `ibus` command and this entry point load without them. */
export async function loadPeers(): Promise<Peers> {
  const [amqp, wire] = await Promise.all([
    import('amqplib').catch(absent),
    import('@bufbuild/protobuf/wire').catch(absent),
  ]);
  if (amqp && wire) return { amqp, wire };
  const missing = [amqp ? [] : 'amqplib', wire ? [] : '@bufbuild/protobuf'].flat();
  throw invalid(`the Postman bridge needs ${missing.join(' and ')}: run npm install ${missing.join(' ')}`);
}

function absent(error: NodeJS.ErrnoException): undefined {
  if (/MODULE_NOT_FOUND|PACKAGE_PATH_NOT_EXPORTED/.test(error.code ?? '')) return;
  throw error;
}
