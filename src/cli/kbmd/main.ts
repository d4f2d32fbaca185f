#!/usr/bin/env node
import { runDaemon } from '../../agent/daemon.js';
import type { NodeSettings } from '../../agent/settings.js';
import { createLogger, LOG_LEVELS } from '../../common/log.js';
import { forbidCoreDumps, lockMemory, notifyServiceManager } from '../../common/native.js';
import { printable } from '../../common/text.js';
import { nodeContextFrom, nodeOptions, nodeVolumes, settingsFrom } from '../shared/node.js';
import { runProgram } from '../shared/run.js';

async function serve(settings: NodeSettings): Promise<void> {
  const log = createLogger('kbmd', settings.logLevel);
  forbidCoreDumps();
  if (!lockMemory())
    log.warn('keys may reach swap: locking memory takes CAP_IPC_LOCK or an unlimited RLIMIT_MEMLOCK');
  const stop = new AbortController();
  for (const name of ['SIGTERM', 'SIGINT']) process.once(name, () => stop.abort());
  const { signal } = stop;
  const context = await nodeContextFrom(settings, { progress: (message) => log.debug(message), signal });
  // Bad settings stop the daemon now. Everything after this is waited out.
  await context.api();
  log.info('started');
  notifyServiceManager('READY=1');
  await runDaemon(
    { ...context, signal },
    {
      log,
      volumes: () => nodeVolumes(settings),
      shouldOpen: () => Promise.resolve(settings.open),
      showStatus: (status) => notifyServiceManager(`STATUS=${printable(status)}`),
    },
  );
  log.info('stopped');
}

await runProgram('kbmd', (parser) =>
  parser.command(
    '$0',
    "Open the node's volumes, and keep them sealed to the holders that the server wants",
    (command) =>
      command
        .options(nodeOptions)
        .option('open', {
          type: 'boolean',
          describe: 'Open the volumes; with --no-open, only keep them up to date [KBM_OPEN]',
        })
        .option('log-level', {
          type: 'string',
          choices: LOG_LEVELS,
          describe: 'info by default [KBM_LOG_LEVEL]',
        })
        .example('$0 --url https://kbmapi.example.com --ca /etc/kbm/ca.pem', ''),
    async (flags) => serve(await settingsFrom(flags, { open: flags.open, logLevel: flags['log-level'] })),
  ),
);
