// A copy of the state that a release wrote, run by today's executables. scripts/release/state.js says what is in it.
import { copyFileSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { jsonLines } from '../support/kbmctl.js';
import { succeed } from '../support/processes.js';
import { nodeCommands } from '../support/site.js';
import { zfsExecutables } from '../support/zfs-stand-in.js';
import { releasedFile } from './releases.js';

const SHIFTED_CLOCK = join(import.meta.dirname, 'shifted-clock.cjs');

/** With `secondsAfter`, every executable's clock reads that long after the recording. */
export async function releasedSite(release, { secondsAfter = undefined } = {}) {
  const commands = nodeCommands({ KBMAPI_CA: 'server/ca.pem', KBMAPI_IDENTITY: 'server/operator.key' });
  const { env, folder, path } = commands;
  await succeed('tar', ['-xzf', releasedFile(release, 'state.tar.gz'), '--no-same-owner', '-C', folder]);
  const readJson = (name) => JSON.parse(readFileSync(path(name), 'utf8'));
  const recorded = readJson('recorded.json');
  copyFileSync(path('server/kbmapi.db'), path('as-released.db'));

  const zfs = zfsExecutables();
  zfs.withState((state) => Object.assign(state, readJson('zfs.json')));
  zfs.reboot();
  env.PATH = `${zfs.folder}:${env.PATH}`;
  // The nodes' own settings files give these.
  delete env.KBM_CN_UUID;
  delete env.KBM_LOCK_FILE;

  const shift = secondsAfter === undefined ? 0 : recorded.time + secondsAfter * 1000 - Date.now();
  if (shift) {
    env.NODE_OPTIONS = `--require ${JSON.stringify(SHIFTED_CLOCK)}`;
    env.KBM_TEST_CLOCK_SHIFT = String(shift);
  }

  function node(name) {
    const { guid, keys } = recorded.nodes[name];
    const here =
      (runner) =>
      (args, extraEnv = {}) =>
        runner(`kbmadm ${args}`, { env: { KBM_CONFIG: `${name}/node.json`, ...extraEnv } });
    const [run, succeed] = [here(commands.run), here(commands.succeed)];
    const keyOf = async (volume, extraEnv) =>
      (await succeed(`unlock ${volume} --print-key`, extraEnv)).bytes.toString('hex');
    return {
      guid,
      /** In hex, by volume. */
      recordedKeys: keys,
      run,
      succeed,
      /** The same, as the card and the server give them now. */
      async keys(extraEnv = {}) {
        const found = {};
        for (const volume of Object.keys(keys)) found[volume] = await keyOf(volume, extraEnv);
        return found;
      },
    };
  }

  return {
    ...commands,
    recorded,
    zfs,
    node,
    clock: { now: () => Date.now() + shift },
    list: async (command) => jsonLines((await commands.succeed(`kbmctl ${command} --json`)).stdout),
    /** Starts the server, until the end of the test. */
    async serve() {
      const server = commands.start('kbmapi serve --dir server --listen https://127.0.0.1:0');
      onTestFinished(() => server.stop());
      [, env.KBMAPI_URL] = await server.waitFor(/^listening on (\S+)\n/m);
      return server;
    },
  };
}
