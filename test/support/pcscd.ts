import { join } from 'node:path';
import { pcscSource } from '../../src/piv/pcsc.js';
import { VPCD_PORT } from '../../src/vcard/vpcd.js';
import { ROOT } from './needs.js';
import { executable, run, start, succeed, until } from './processes.js';
import { scratchFolder } from './scratch.js';

const SCRIPT = join(ROOT, 'scripts/lib/private-pcscd');

export const READERS = ['Yubico YubiKey CCID 00 00', 'Yubico YubiKey CCID 00 01'];

/** A private pcscd with two empty readers. It and its cards end with the test file at the latest. */
export async function startPcscd({ readers = true } = {}) {
  const folder = scratchFolder();
  const socket = join(folder, 'run/pcscd.comm');
  const server = start(SCRIPT, ['serve', folder, ...(readers ? [] : ['--no-readers'])]);
  const control = (action) =>
    succeed(SCRIPT, [action, folder]).catch((error) => {
      throw new Error(`${error.message}${server.output()}`);
    });
  await control('start');

  const source = pcscSource({ socket });
  const cards = new Map();
  const occupied = async (reader) => (await source.readers()).some(({ name }) => name === READERS[reader]);
  const tool = (name, args, options) => run(SCRIPT, ['tool', folder, name, ...args], options);

  const pcscd = {
    folder,
    socket,
    /** For our executables. */
    env: { PCSCLITE_CSOCK_NAME: socket },
    /** For code in this process. */
    source,

    /** Puts a card file in reader 0 or 1, in place of any that is there. Returns the attaching process. */
    async insert(file, reader = 0) {
      await pcscd.remove(reader);
      const attach = [executable('kbm-vcard'), 'attach', file, '--port', String(VPCD_PORT + reader)];
      cards.set(reader, start(SCRIPT, ['attach', folder, ...attach]));
      await cards.get(reader).waitFor(/^Attached/m);
      return cards.get(reader);
    },

    async remove(reader = 0) {
      if (!cards.has(reader)) return;
      await cards.get(reader).stop();
      cards.delete(reader);
      await until(async () => !(await occupied(reader)), 'pcscd to notice the removal');
    },

    /** Kills the daemon. The cards wait for `start`. */
    stop: () => control('stop'),

    async start() {
      await control('start');
      for (const reader of cards.keys()) await until(() => occupied(reader), 'the card to come back');
    },

    restart: () => pcscd.stop().then(pcscd.start),

    /** Both return what `run` does. They see no real device, and ykman's pkill reaches nothing outside. */
    ykman: (args, { reader = 0, ...options } = {}) =>
      tool('ykman', ['--reader', READERS[reader], ...args], options),
    pivTool: (args, { reader = 0, ...options } = {}) =>
      tool('yubico-piv-tool', ['--reader', READERS[reader], ...args], options),

    async close() {
      await Promise.all([...cards.values(), server].map((started) => started.stop()));
    },
  };
  return pcscd;
}
