import { randomBytes } from 'node:crypto';
import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { signRequest } from '../../src/protocol/signature.js';
import { restore } from '../../src/server/admin/restore.js';
import { readSettings } from '../../src/server/settings.js';
import { onEachEngine } from '../support/postgres.js';
import { succeed } from '../support/processes.js';
import { releaseOf } from '../support/release.js';
import { scratchFolder } from '../support/scratch.js';
import { startServerProcess } from '../support/server.js';

async function backedUpServer(engine) {
  const server = await startServerProcess({ engine });
  await server.addConfiguration();
  const [card, backup] = [await server.register(), join(scratchFolder(), 'backup')];
  await succeed('kbmapi', ['backup', '--dir', server.dir, backup]);
  /** Gets the PIN with a clock that is `ahead`, and returns a function that sends the same request again. */
  async function spend(ahead) {
    const target = `${card.path}/pin`;
    const request = { method: 'GET', target, now: Date.now() + ahead, random: randomBytes };
    const headers = await signRequest(card.signer, request);
    expect((await server.ok('GET', target, { headers })).pin).toBe(card.pin);
    return (at) => at.request('GET', target, { headers });
  }
  return {
    server,
    card,
    backup,
    spend,
    restore: () => succeed('kbmapi', ['restore', '--dir', server.dir, '-y', backup]),
  };
}

onEachEngine('a signature that was spent after the backup', (engine) => {
  it('stays spent through a restore, whatever its date', async () => {
    const { server, card, spend, restore } = await backedUpServer(engine);
    const replays = [await spend(-120_000), await spend(0), await spend(120_000)];
    await restore();
    for (const replay of replays) expect((await replay(server)).body.reason).toBe('Replayed');
    expect((await releaseOf(server).pin(card)).body.pin).toBe(card.pin);
  });
});

it('turns away what was signed before the restore of a database that is lost', async () => {
  const { server, card, spend, restore } = await backedUpServer('sqlite');
  const replay = await spend(-1000);
  await server.stop();
  rmSync(join(server.dir, 'kbmapi.db'));
  await restore();
  const next = await startServerProcess({ folder: server.folder });
  expect(await replay(next)).toMatchObject({
    status: 503,
    text: expect.stringContaining('was restored after'),
  });
  expect((await releaseOf(next).pin(card)).body.pin).toBe(card.pin);
});

it('keeps no node waiting after a restore under a clock that was ahead', async () => {
  const { server, card, backup } = await backedUpServer('sqlite');
  const clock = { now: () => Date.now() + 365 * 86_400_000 };
  const options = { settings: await readSettings(server.dir), clock, random: randomBytes };
  await restore(options, { path: backup, confirmOverwrite: async () => {} });
  expect((await releaseOf(server).pin(card)).body.pin).toBe(card.pin);
});
