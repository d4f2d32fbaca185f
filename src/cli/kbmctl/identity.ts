import type { KeyObject } from 'node:crypto';
import { stat } from 'node:fs/promises';
import { type AgentKey, listAgentKeys } from '../../client/ssh-agent.js';
import { hasCode, KbmError } from '../../common/errors.js';
import { readPrivateKey, readPublicKey } from '../../common/crypto/key-files.js';
import { samePublicKey, sshFingerprint } from '../../common/crypto/ssh-key.js';
import { keySigner, type Signer } from '../../protocol/signature.js';
import { askPassphrase } from '../shared/prompt.js';

export const FINGERPRINT = /^(?:SHA256:[\w+/]{43}|(?:MD5:)?[0-9a-f]{2}(?::[0-9a-f]{2}){15})$/i;

async function agentKeys(): Promise<AgentKey[]> {
  const socket = process.env.SSH_AUTH_SOCK;
  return socket ? listAgentKeys(socket) : [];
}

/** For when the agent was not asked for by name, so that a stale SSH_AUTH_SOCK is no obstacle. */
const agentKeysIfAny = () => agentKeys().catch((): AgentKey[] => []);

async function fromAgent(name: string, matches: (key: KeyObject) => boolean): Promise<Signer> {
  const found = (await agentKeys()).find(({ publicKey }) => matches(publicKey));
  if (found) return found.signer;
  const problem = process.env.SSH_AUTH_SOCK ? 'ssh-agent does not hold it' : 'SSH_AUTH_SOCK is not set';
  throw new KbmError('KeyNotInAgent', `${name} names a public key, and ${problem}`, {
    hint: "Load its private key with ssh-add, or give --identity the private key's file.",
  });
}

const hasFingerprint = (fingerprint: string) => (key: KeyObject) =>
  fingerprint.startsWith('SHA256:')
    ? fingerprint === sshFingerprint(key)
    : fingerprint.toLowerCase().replace(/^md5:/, '') === sshFingerprint(key, 'md5');

async function agentCopyOf(path: string): Promise<Signer | undefined> {
  const wanted = await readPublicKey(`${path}.pub`).catch(() => undefined);
  return wanted && (await agentKeysIfAny()).find(({ publicKey }) => samePublicKey(publicKey, wanted))?.signer;
}

/** A private key is read only once, since it may come down a pipe from a password manager. */
async function fromFile(path: string): Promise<Signer> {
  let agentCopy: Signer | undefined;
  // As ssh does, prefer the agent's copy of a locked key to asking.
  async function askUnlessInAgent(): Promise<string> {
    agentCopy = await agentCopyOf(path);
    if (agentCopy) throw new KbmError('PassphraseNeeded', `${path} needs a passphrase`);
    return askPassphrase(path);
  }
  try {
    return keySigner(await readPrivateKey(path, askUnlessInAgent));
  } catch (error) {
    if (agentCopy) return agentCopy;
    const mayBePublic = hasCode(error, 'BadKey') && (await stat(path).catch(() => undefined))?.isFile();
    const wanted = mayBePublic && (await readPublicKey(path).catch(() => undefined));
    if (!wanted) throw error;
    return fromAgent(path, (key) => samePublicKey(key, wanted));
  }
}

async function onlyAgentKey(): Promise<Signer | undefined> {
  const keys = await agentKeysIfAny();
  if (keys.length <= 1) return keys[0]?.signer;
  // Trying each in turn would fill the audit trail with refused credentials.
  const choices = keys.map(({ signer, comment }) => `${signer.keyId} (${comment})`).join(', ');
  throw new KbmError('SeveralKeys', `ssh-agent holds ${keys.length} keys`, {
    hint: `Choose one with --identity or KBMAPI_IDENTITY: ${choices}.`,
  });
}

/** `identity` is a private key's file, or the file or fingerprint of a public key whose other half is in ssh-agent. */
export async function findSigner(identity: string | undefined): Promise<Signer | undefined> {
  if (identity === undefined) return onlyAgentKey();
  if (FINGERPRINT.test(identity)) return fromAgent(identity, hasFingerprint(identity));
  return fromFile(identity);
}
