import { once } from 'node:events';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { createCardFile } from '../../../src/vcard/card-file.js';
import { run, start, until } from '../../support/processes.js';
import { scratchFolder } from '../../support/scratch.js';
import { bulkBody, ccid, frame, hello, SELECT_PIV } from '../../support/usbredir.js';

const WRONG_PIN = '0020008008303030303030ffff';

async function folderWithCard() {
  const cwd = scratchFolder();
  await createCardFile(join(cwd, 'card.json'));
  return cwd;
}

const exchange = (message) =>
  Buffer.concat([frame(101, 1, bulkBody(0x02, message.length, message)), frame(101, 2, bulkBody(0x82, 512))]);

describe('kbm-vcard usb', () => {
  it('waits for QEMU, saves the card, comes back with QEMU, and unplugs on a signal', async () => {
    const cwd = await folderWithCard();
    const usb = start('kbm-vcard', ['usb', 'card.json', '--socket', 'card.sock'], { cwd });
    await usb.waitFor(/^Waiting for QEMU/);
    for (const triesLeft of [2, 1]) {
      const qemu = createServer().listen(join(cwd, 'card.sock')).unref();
      const [socket] = await once(qemu, 'connection');
      qemu.close();
      let received = '';
      socket.on('data', (chunk) => (received += chunk.toString('hex')));
      const commands = [ccid(0x62), ccid(0x6f, SELECT_PIV), ccid(0x6f, WRONG_PIN)];
      socket.write(Buffer.concat([hello(), ...commands.map(exchange)]));
      await until(
        () => received.endsWith(`63c${triesLeft}`),
        () => `a refused PIN in ${received}`,
      );
      if (triesLeft === 2) socket.destroy();
      else await Promise.all([once(socket, 'close'), usb.stop()]);
    }
    expect(await usb.finished).toMatchObject({
      code: 0,
      stderr: expect.stringMatching(/^(Waiting for QEMU.*\nAttached card.json.*\n){2}$/),
    });
  });

  it('refuses a socket that speaks something else', async () => {
    const cwd = await folderWithCard();
    const monitor = createServer((socket) => socket.resume().end('{"QMP": {}}\n'));
    await once(monitor.listen(join(cwd, 'qmp.sock')), 'listening');
    expect(await run('kbm-vcard', ['usb', 'card.json', '--socket', 'qmp.sock'], { cwd })).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(/does not speak usbredir\nName the socket/),
    });
    monitor.close();
  });

  it.each([
    ['no socket', ['card.json'], 2, /socket/],
    ['an empty path', ['card.json', '--socket', ''], 2, /--socket/],
    ['a long path', ['card.json', '--socket', 'x'.repeat(108)], 2, /1 to 107 bytes/],
    ['a path through a file', ['card.json', '--socket', 'card.json/s'], 1, /cannot connect to card.json\/s/],
    ['a missing card', ['absent.json', '--socket', 'card.sock'], 1, /kbm-vcard create/],
  ])('refuses %s', async (_, args, code, message) => {
    const result = await run('kbm-vcard', ['usb', ...args], { cwd: await folderWithCard() });
    expect(result).toMatchObject({ code, stderr: expect.stringMatching(message) });
  });
});
