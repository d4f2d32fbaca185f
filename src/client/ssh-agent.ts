import type { KeyObject } from 'node:crypto';
import type { EventEmitter } from 'node:events';
import { createRequire } from 'node:module';
import type { Key, Signature } from 'sshpk';
import { KbmError, messageOf } from '../common/errors.js';
import { parseSshBlob, sshFingerprint, toSshBlob } from '../common/crypto/ssh-key.js';
import { type Signer, signatureAlgorithm } from '../protocol/signature.js';

type Callback<T> = (error: Error | null, value: T) => void;

/** What we use of sshpk-agent, which has no types. */
interface AgentClient extends EventEmitter {
  sign(key: Key, data: Buffer, options: { timeout: number }, done: Callback<Signature>): void;
  doRequest(
    frame: { type: string },
    replies: string[],
    timeout: number,
    done: Callback<{ identities?: { key: Buffer; comment: string }[] }>,
  ): void;
}

const LIST_MILLISECONDS = 5000;
/** The agent may wait for a touch or a confirmation. */
const SIGN_MILLISECONDS = 120_000;

export interface AgentKey {
  publicKey: KeyObject;
  comment: string;
  signer: Signer;
}

function ask<T>(client: AgentClient, request: (done: Callback<T>) => void): Promise<T> {
  return new Promise<T>((resolve, reject) => {
    // A socket that cannot be reached is reported as an event, and the callback is never called.
    client.removeAllListeners('error').on('error', reject);
    request((error, value) => (error ? reject(error) : resolve(value)));
  }).catch((error: unknown) => {
    throw new KbmError('SshAgent', `ssh-agent failed: ${messageOf(error)}`, {
      hint: 'Check SSH_AUTH_SOCK with `ssh-add -l`.',
    });
  });
}

function agentSigner(client: AgentClient, publicKey: KeyObject): Signer {
  return {
    keyId: sshFingerprint(publicKey),
    algorithm: signatureAlgorithm(publicKey),
    async sign(data) {
      const { default: sshpk } = await import('sshpk');
      const key = sshpk.parseKey(toSshBlob(publicKey), 'rfc4253');
      const signature = await ask<Signature>(client, (done) =>
        client.sign(key, data, { timeout: SIGN_MILLISECONDS }, done),
      );
      if (signature.hashAlgorithm === 'sha1') {
        throw new KbmError('SshAgent', 'this ssh-agent signs with RSA only over SHA-1', {
          hint: 'Use an ECDSA or Ed25519 key, or give the key file itself.',
        });
      }
      return signature.toBuffer('asn1');
    },
  };
}

/** The agent's ECDSA, RSA and Ed25519 keys. Throws SshAgent. */
export async function listAgentKeys(socketPath: string): Promise<AgentKey[]> {
  const { Client } = createRequire(import.meta.url)('sshpk-agent') as {
    Client: new (options: { socketPath: string }) => AgentClient;
  };
  const client = new Client({ socketPath });
  // Not listKeys, which fails altogether if the agent also holds a FIDO key.
  const { identities = [] } = await ask<{ identities?: { key: Buffer; comment: string }[] }>(client, (done) =>
    client.doRequest(
      { type: 'request-identities' },
      ['identities-answer', 'failure'],
      LIST_MILLISECONDS,
      done,
    ),
  );
  return identities.flatMap(({ key, comment }) => {
    try {
      const publicKey = parseSshBlob(key);
      return [{ publicKey, comment, signer: agentSigner(client, publicKey) }];
    } catch {
      return [];
    }
  });
}
