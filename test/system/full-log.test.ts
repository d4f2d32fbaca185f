import { closeSync, constants, openSync, readFileSync, readSync, writeSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { systemClock } from '../../src/common/clock.js';
import { apiAt } from '../support/api.js';
import { describeNeeding } from '../support/needs.js';
import { startServerWithHolders } from '../support/node.js';
import { executable, start, succeed, until } from '../support/processes.js';
import { releaseOf } from '../support/release.js';
import { operatorOf } from '../support/rotation.js';
import { scratchFolder } from '../support/scratch.js';
import { serverFolder } from '../support/server.js';
import { nodeCommands } from '../support/site.js';

const DROPPED = 'kbmapi_log_lines_dropped_total';

/** The arguments with which `sh` becomes the program. */
const redirected = (how, name, ...args) => ['-c', `exec "$0" "$@" ${how}`, executable(name), ...args];

function freePort() {
  return new Promise((resolve) => {
    const probe = createServer().listen(0, '127.0.0.1', () => {
      const { port } = probe.address();
      probe.close(() => resolve(port));
    });
  });
}

/** It cannot be relied on to say where it listens. */
async function serve(how) {
  const [folder, url] = [await serverFolder(), `https://127.0.0.1:${await freePort()}`];
  const process = start('sh', redirected(how, 'kbmapi', 'serve', '--dir', folder.dir, '--listen', url));
  const server = { ...folder, ...apiAt({ ...folder, url, clock: systemClock }), process };
  await until(() => process.child.exitCode !== null || server.request('GET', '/health').catch(() => false));
  await server.addConfiguration();
  const card = await server.register();
  return {
    ...server,
    expectPin: async () => expect((await releaseOf(server).pin(card)).body.pin).toBe(card.pin),
  };
}

function unlessBlocked(transfer) {
  try {
    return transfer();
  } catch (error) {
    if (error.code !== 'EAGAIN') throw error;
    return 0;
  }
}

/** A FIFO that is open for reading, and is read only when the test says so. */
async function pipe() {
  const path = join(scratchFolder(), 'log');
  await succeed('mkfifo', [path]);
  const open = () => openSync(path, constants.O_RDWR | constants.O_NONBLOCK);
  const buffer = Buffer.alloc(65_536);
  let [descriptor, text] = [open(), ''];
  return {
    path,
    fill() {
      while (unlessBlocked(() => writeSync(descriptor, '\n'.repeat(4096))) > 0);
    },
    /** All that has come so far, as lines. */
    read() {
      for (let count; (count = unlessBlocked(() => readSync(descriptor, buffer))) > 0; )
        text += buffer.toString('utf8', 0, count);
      return text.split('\n').slice(0, -1).filter(Boolean);
    },
    close: () => closeSync(descriptor),
    reopen: () => (descriptor = open()),
  };
}

const lossIn = (lines) => lines.filter((line) => line.includes('"lost":')).map(JSON.parse)[0];

describeNeeding(['mkfifo', 'prlimit'], 'a service that cannot write its output', () => {
  it('serves with both outputs on a full disk, and counts the lines', async () => {
    const server = await serve('>/dev/full 2>/dev/full');
    const before = await server.metric(DROPPED);
    await server.expectPin();
    await until(async () => (await server.metric(DROPPED)) > before);
    expect((await server.process.stop()).code).toBe(0);
  });

  it('serves with only standard output full', async () => {
    const server = await serve('>/dev/full');
    await server.expectPin();
    expect([await server.metric(DROPPED), (await server.process.stop()).code]).toEqual([0, 0]);
  });

  it('says how many lines were lost once the disk has room, on a line of its own', async () => {
    const path = join(scratchFolder(), 'log');
    // The limit holds for the database too, so the log starts out far longer than that.
    await succeed('truncate', ['--size', '8M', path]);
    const server = await serve(`2>>${path}`);
    const limit = (bytes) => succeed('prlimit', [`--pid=${server.process.child.pid}`, `--fsize=${bytes}:`]);
    await until(() => readFileSync(path).includes('"status":201'));
    await limit(readFileSync(path).length + 20);
    for (let count = 0; count < 3; count++) await server.expectPin();
    await until(async () => (await server.metric(DROPPED)) >= 3);
    await limit('unlimited');
    await server.expectPin();
    const lost = await server.metric(DROPPED);
    await server.process.stop();
    const lines = readFileSync(path, 'utf8').replaceAll('\0', '').trimEnd().split('\n');
    expect(lossIn(lines)).toMatchObject({ level: 'error', lost });
    expect(lines.filter((line) => !/^{"level"(?!.*{"level").*}$/.test(line))).toHaveLength(1);
  });

  it('serves while the pipe has no reader, and logs again to the next', async () => {
    const log = await pipe();
    const server = await serve(`2>${log.path}`);
    log.close();
    await server.expectPin();
    await until(async () => (await server.metric(DROPPED)) > 0);
    log.reopen();
    await server.expectPin();
    expect((await until(() => lossIn(log.read()))).lost).toBe(await server.metric(DROPPED));
    expect((await server.process.stop()).code).toBe(0);
  });

  it('serves while nobody reads the pipe, and ends on SIGTERM', async () => {
    const log = await pipe();
    log.fill();
    const server = await serve(`>${log.path} 2>&1`);
    await server.expectPin();
    expect((await server.process.stop()).code).toBe(0);
  });

  it('loses no line to a reader that comes late', async () => {
    const log = await pipe();
    log.fill();
    const server = await serve(`2>${log.path}`);
    for (let count = 0; count < 20; count++) await server.register();
    const stopped = server.process.stop();
    await until(() => log.read().at(-1)?.includes('"stopped"'));
    expect(log.read().filter((line) => line.includes('"status":201'))).toHaveLength(22);
    expect((await stopped).code).toBe(0);
  });

  it.each(['a full disk', 'a full pipe'])('keeps kbmd at work with its log on %s', async (where) => {
    const [server, log] = [await startServerWithHolders(), await pipe()];
    const node = nodeCommands({ ...server.env, KBM_CARD: 'virtual:node.card' });
    await node.newCardFile('node.card');
    await node.succeed('kbmadm enroll file:key.ebox --format');
    log.fill();
    const how = `2>${where === 'a full disk' ? '/dev/full' : log.path}`;
    const daemon = node.start(['sh', ...redirected(how, 'kbmd', '--volume', 'file:key.ebox')]);
    const operator = operatorOf(server);
    const next = await operator.add(7);
    await operator.begin('stage', next);
    await until(async () => (await operator.stateOf(next)) === 'staged');
    expect((await daemon.stop()).code).toBe(0);
  });
});
