import { nkeys } from 'nats';

const UNLIMITED = { subs: -1, data: -1, payload: -1 };

function jwt(issuer, subject, nats) {
  const encode = (value) => Buffer.from(JSON.stringify(value)).toString('base64url');
  const claims = {
    iat: 1,
    iss: issuer.getPublicKey(),
    sub: subject.getPublicKey(),
    nats: { version: 2, ...nats },
  };
  const signed = `${encode({ typ: 'JWT', alg: 'ed25519-nkey' })}.${encode(claims)}`;
  return `${signed}.${Buffer.from(issuer.sign(Buffer.from(signed))).toString('base64url')}`;
}

export const seedOf = (key) => Buffer.from(key.getSeed()).toString();

/** A fresh operator with one account: the configuration of its server, and the creds file of a user. */
export function createOperator() {
  const [operator, account, user] = [nkeys.createOperator(), nkeys.createAccount(), nkeys.createUser()];
  const accountJwt = jwt(operator, account, { type: 'account', limits: { ...UNLIMITED, conn: -1 } });
  const block = (name, content) => `-----BEGIN ${name}-----\n${content}\n------END ${name}------\n\n`;
  return {
    config: `
      operator: "${jwt(operator, operator, { type: 'operator' })}"
      resolver: MEMORY
      resolver_preload: { ${account.getPublicKey()}: "${accountJwt}" }`,
    creds:
      block('NATS USER JWT', jwt(account, user, { type: 'user', ...UNLIMITED })) +
      block('USER NKEY SEED', seedOf(user)),
  };
}
