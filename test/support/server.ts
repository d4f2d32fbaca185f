import { randomBytes } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { pino } from 'pino';
import { onTestFinished } from 'vitest';
import { systemClock } from '../../src/common/clock.js';
import { readPrivateKey } from '../../src/common/crypto/key-files.js';
import { keySigner } from '../../src/protocol/signature.js';
import { initServer } from '../../src/server/admin/init.js';
import { JOBS } from '../../src/server/jobs.js';
import { startServer } from '../../src/server/server.js';
import { readSettings } from '../../src/server/settings.js';
import { apiAt } from './api.js';
import { afterFile } from './cleanup.js';
import { newPostgresDatabase } from './postgres.js';
import { executable, start } from './processes.js';
import { scratchFolder } from './scratch.js';

function stopLater(stop) {
  try {
    onTestFinished(stop);
  } catch {
    // Not within a test, so the server is for several.
    afterFile(stop);
  }
}

/** Real time, which a test can move. Sleeping takes real time all the same. */
export function movableClock() {
  let [offset, passed] = [0, 0];
  return {
    now: () => Date.now() + offset,
    uptime: () => Math.floor(performance.now() + passed),
    sleep: systemClock.sleep,
    /** Time passes, and the server lives through it. */
    advance(milliseconds) {
      offset += milliseconds;
      passed += Math.max(0, milliseconds);
    },
    /** Somebody sets the clock, and no time passes. */
    jump(milliseconds) {
      offset += milliseconds;
    },
  };
}

/** What `kbmapi init` has made in `dir`. `operator` is a signer. */
export async function readServerFolder(dir, operatorKey = undefined) {
  const [caFile, operatorKeyFile] = [join(dir, 'ca.pem'), join(dir, 'operator.key')];
  const operator = keySigner(operatorKey ?? (await readPrivateKey(operatorKeyFile)));
  return { dir, caFile, ca: readFileSync(caFile, 'utf8'), operatorKeyFile, operator };
}

/** A server's folder with an empty database. `operatorKey` is a private key. */
export async function serverFolder({
  engine = 'sqlite',
  database = undefined,
  operatorKey = undefined,
  clock = systemClock,
} = {}) {
  const dir = join(scratchFolder(), 'server');
  const flags = { database: engine === 'postgres' ? await newPostgresDatabase() : database };
  await initServer({ dir, names: [], operatorKey, flags, clock, random: randomBytes });
  return readServerFolder(dir, operatorKey);
}

function describeServer(folder, url, clock) {
  const env = { KBMAPI_URL: url, KBMAPI_CA: folder.caFile, KBMAPI_IDENTITY: folder.operatorKeyFile };
  return { ...folder, folder, url, clock, env, ...apiAt({ ...folder, url, clock }) };
}

/**
 * A server in this process, on HTTPS unless `settings.listen` says otherwise. It has the methods of `apiAt`.
 * It has nodes rekey daily, so that a test need not age all else by months to see that.
 * Give the `folder` of another to share its database. It stops after the test, or after the file if none is running.
 */
export async function startTestServer({ folder, settings = {}, clock = movableClock(), ...options } = {}) {
  folder ??= await serverFolder({ ...options, clock });
  const logs = [];
  const { urls, services, stop } = await startServer({
    settings: await readSettings(folder.dir, {
      flags: { listen: 'https://127.0.0.1:0', rekeyInterval: '1d', ...settings },
    }),
    clock,
    random: randomBytes,
    log: pino({ level: 'debug' }, { write: (line) => logs.push(line) }),
  });
  stopLater(stop);
  /** Runs every background job once, or only the ones named. */
  async function runJobs(...names) {
    for (const job of JOBS) if (names.length === 0 || names.includes(job.name)) await job.run(services);
  }
  return { ...describeServer(folder, urls[0], clock), urls, services, logs, runJobs, stop };
}

/** As `startTestServer`, with a recovery configuration that is active. */
export async function startReadyServer(options = {}) {
  const server = await startTestServer(options);
  return { ...server, configuration: await server.addConfiguration() };
}

/** The real `kbmapi serve`. `process` is as `start` returns it, and `stop` takes a signal.
 * `under` is a command that runs it in its own place, such as `['prlimit', '--nofile=200']`.
 * `clock` may be a `fakeClock`. */
export async function startServerProcess({
  folder,
  listen = 'https://127.0.0.1:0',
  env = {},
  under = [],
  clock = systemClock,
  ...options
} = {}) {
  folder ??= await serverFolder(options);
  const [name, ...args] = [...under, executable('kbmapi'), 'serve', '--dir', folder.dir, '--listen', listen];
  const process = start(name, args, { env: { ...clock.env, ...env } });
  const [, url] = await process.waitFor(/^listening on (\S+)\n/m);
  return { ...describeServer(folder, url, clock), process, stop: process.stop };
}
