import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { formatCsr } from '../../src/agent/certificate/csr.js';
import { softwareKey } from './api.js';
import { run, succeed } from './processes.js';
import { scratchFolder } from './scratch.js';

export const [MINUTE, HOUR] = [60_000, 3_600_000];
export const ENABLED = { nodeCertificates: true };

export const sighting = ({ guid, cn_uuid, signer }) => ({ guid, cn_uuid, fingerprint: signer.keyId });

export async function vouch(server, card) {
  await server.ok('POST', '/vouches', { as: server.operator, body: { cards: [sighting(card)] } });
  return card;
}

export const anyCsr = () => formatCsr(softwareKey(), 'any');

export function askFor(server, card, { csr = anyCsr(), ...body } = {}, options = {}) {
  return server.request('POST', `${card.path}/certificate`, {
    as: card.signer,
    body: { csr, ...body },
    ...options,
  });
}

/** Runs openssl in a folder of its own, which holds `files`. */
export function opensslIn(files = {}, cwd = scratchFolder()) {
  for (const [name, contents] of Object.entries(files)) writeFileSync(join(cwd, name), contents);
  return {
    path: (name) => join(cwd, name),
    ok: async (line) => (await succeed('openssl', line.split(' '), { cwd })).stdout,
    run: (line) => run('openssl', line.split(' '), { cwd }),
  };
}
