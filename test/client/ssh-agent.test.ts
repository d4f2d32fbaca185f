import { join } from 'node:path';
import { expect, it } from 'vitest';
import { listAgentKeys } from '../../src/client/ssh-agent.js';
import { readPublicKey } from '../../src/common/crypto/key-files.js';
import { signRequest } from '../../src/protocol/signature.js';
import { readSignature, verifySignature } from '../../src/protocol/signature-verify.js';
import { describeNeeding } from '../support/needs.js';
import { seededRandom } from '../support/random.js';
import { scratchFolder } from '../support/scratch.js';
import { failureOf } from './samples.js';
import { sshKeygen, startSshAgent } from './ssh-agent.js';

describeNeeding(['ssh-agent', 'ssh-add', 'ssh-keygen'], "OpenSSH's agent", () => {
  it.each([
    ['ecdsa', '256'],
    ['ecdsa', '384'],
    ['ecdsa', '521'],
    ['rsa', '2048'],
    ['ed25519', '256'],
  ])('makes signatures that verify with a key of type %s, %s bits', async (type, bits) => {
    const [agent, path] = [await startSshAgent(), await sshKeygen('-t', type, '-b', bits)];
    await agent.add(path);
    const [{ signer, comment }] = await listAgentKeys(agent.socket);
    const [key, random, line] = [
      await readPublicKey(`${path}.pub`),
      seededRandom(type),
      { method: 'GET', target: '/' },
    ];
    expect(comment).toBe('test key');
    // Several, because the length of an ECDSA signature's integers varies.
    for (let round = 0; round < 12; round++) {
      const headers = await signRequest(signer, { ...line, now: 0, random });
      expect(verifySignature(readSignature({ ...line, headers }), key)).toBeDefined();
    }
  });

  it('reports a key that has been taken out', async () => {
    const agent = await startSshAgent();
    await agent.add(await sshKeygen('-t', 'ed25519'));
    const [{ signer }] = await listAgentKeys(agent.socket);
    await agent.add('-D');
    expect((await failureOf(signer.sign(Buffer.of(1)))).code).toBe('SshAgent');
    expect(await listAgentKeys(agent.socket)).toEqual([]);
  });

  it('reports a socket that is gone', async () => {
    expect((await failureOf(listAgentKeys(join(scratchFolder(), 'gone')))).code).toBe('SshAgent');
  });
});
