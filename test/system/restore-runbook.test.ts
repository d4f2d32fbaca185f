// Runs the commands of the runbook as they are printed, with the real executables.
import { readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { resolveVolume } from '../../src/volume/resolve.js';
import { jsonLines } from '../support/kbmctl.js';
import { ROOT } from '../support/needs.js';
import { executable } from '../support/processes.js';
import { HOLDERS, holdersOn } from '../support/restore.js';
import { startServerProcess } from '../support/server.js';
import { nodeCommands } from '../support/site.js';

const RUNBOOKS = readFileSync(join(ROOT, 'docs/guides/runbooks.md'), 'utf8');

function commandsUnder(heading) {
  const [section] = RUNBOOKS.split(`### ${heading}\n`)[1].split(/^#/m);
  const blocks = [...section.matchAll(/```sh\n([^`]*)```/g)];
  return blocks.flatMap(([, block]) => block.trim().split(/\s*\n\s*/));
}

/** An operator's shell. Only the service manager is stood in for. */
async function operatorsShell() {
  let server = await startServerProcess();
  const shell = nodeCommands(server.env);
  for (const name of ['kbmapi', 'kbmctl']) symlinkSync(executable(name), shell.path(name));
  const words = { '/var/lib/kbmapi': server.dir };
  async function type(line) {
    if (line === 'systemctl stop kbmapi') return server.stop();
    if (line === 'systemctl start kbmapi')
      return (server = await startServerProcess({ folder: server.folder, listen: server.url }));
    const filled = line.replace(/\/var\/lib\/kbmapi|\bUUID\b|\bGUID\b/g, (word) => words[word]);
    const result = await shell.succeed(['sh', '-c', filled]);
    words.UUID = /\(([\w-]{36})\)/.exec(result.stdout)?.[1] ?? words.UUID;
    return result;
  }
  return { ...shell, server, words, type };
}

it('brings a lost server back, and no node with it', async () => {
  const { server, words, type, path } = await operatorsShell();
  writeFileSync(path('holders.tpl'), HOLDERS.A.text);
  await type('kbmctl recovery add holders.tpl');
  const node = nodeCommands({ ...server.env, KBM_CARD: 'virtual:card', KBM_VOLUMES: 'file:key' });
  const volume = resolveVolume(`file:${node.path('key')}`);
  await node.newCardFile('card');
  await node.succeed('kbmadm enroll file:key');
  const { bytes: key } = await node.succeed('kbmadm unlock file:key --print-key');
  const stolen = await server.register();
  words.GUID = stolen.guid;
  await type('kbmapi backup --dir /var/lib/kbmapi kbm-monday.backup');

  writeFileSync(path('holders.tpl'), HOLDERS.B.text);
  const { uuid } = await server.addConfiguration(HOLDERS.B.text);
  await server.ok('DELETE', stolen.path, { as: server.operator });
  for (const action of ['stage', 'activate']) {
    await server.ok('PUT', `/recovery_configs/${uuid}`, { as: server.operator, body: { action } });
    await node.succeed('kbmadm sync');
  }
  const ahead = await volume.inspect();

  let daemon;
  const checks = {
    async 'kbmctl recovery ahead'() {
      await server.ok('DELETE', stolen.path, { as: server.operator });
      const why = expect.stringContaining("'kbmctl recovery ahead'");
      expect(await node.run('kbmadm sync')).toMatchObject({ code: 1, stderr: why });
      expect((await node.succeed('kbmadm status')).stdout).toEqual(why);
      expect((await node.succeed('kbmadm unlock file:key --print-key')).bytes).toEqual(key);
      expect(jsonLines((await type('kbmctl recovery ahead --json')).stdout)).toMatchObject([
        { cn_uuid: node.env.KBM_CN_UUID, state: 'ahead', active: [uuid] },
      ]);
      daemon = node.start('kbmd');
      await daemon.waitFor(/kbmctl recovery ahead/);
      expect(await volume.inspect()).toEqual(ahead);
    },
  };
  const commands = commandsUnder('If you have a backup and the master key');
  expect(commands).toEqual(expect.arrayContaining(Object.keys(checks)));
  expect(commands[0]).toBe('systemctl stop kbmapi');
  for (const line of commands) {
    await checks[line]?.();
    await type(line);
  }
  await daemon.waitFor(/all is well again/);
  await daemon.stop();
  const listed = () => server.ok('GET', '/nodes-ahead', { as: server.operator });
  expect([await holdersOn(volume), await listed()]).toEqual(['B', []]);
  expect((await volume.inspect()).active).not.toEqual(ahead.active);

  for (const line of commandsUnder('If the database went back by other means')) await type(line);
  expect(await listed()).toMatchObject([{ state: 'unconfirmed' }]);
  expect((await node.succeed('kbmadm sync')).stderr).toContain('up to date');
  expect(await listed()).toEqual([]);
});
