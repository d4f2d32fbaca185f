import type { Argv } from 'yargs';
import { LossyOutput } from '../../common/lossy-output.js';
import { notifyServiceManager } from '../../common/native.js';
import { warnOfSwap } from '../../common/swap.js';
import { onHangup } from '../shared/hangup.js';
import { dirOption, openFolder } from './folder.js';

const STOP_SIGNALS = ['SIGTERM', 'SIGINT'] as const;

/** Only the first is caught, so a second ends the process at once. */
function stopSignal(): Promise<string> {
  return new Promise((resolve) => {
    const stop = (signal: string) => {
      for (const name of STOP_SIGNALS) process.off(name, stop);
      resolve(signal);
    };
    for (const name of STOP_SIGNALS) process.on(name, stop);
  });
}

async function serve(open: () => ReturnType<typeof openFolder>): Promise<void> {
  const [{ createLogger, endDespiteLog }, { startServer }] = await Promise.all([
    import('../../common/log.js'),
    import('../../server/server.js'),
  ]);
  const options = await open();
  const log = createLogger('kbmapi', options.settings.logLevel);
  warnOfSwap(log);
  const server = await startServer({ ...options, log });
  const stopped = stopSignal();
  onHangup(() => void server.services.certificate.reload());
  log.info({ database: server.services.store.name }, 'started');
  // Not `print`, whose failure ends a command.
  const stdout = new LossyOutput(process.stdout);
  for (const url of server.urls) stdout.write(`listening on ${url}\n`);
  notifyServiceManager('READY=1');

  log.info({ signal: await stopped }, 'stopping');
  notifyServiceManager('STOPPING=1');
  await server.stop();
  log.info('stopped');
  endDespiteLog();
}

export function serveCommand(parser: Argv): void {
  parser.command(
    'serve',
    'Run the server until SIGTERM or SIGINT. SIGHUP reloads its certificate',
    (command) =>
      command
        .options({
          dir: dirOption,
          listen: {
            type: 'string',
            array: true,
            requiresArg: true,
            describe:
              'An address to serve, by default https://0.0.0.0:8443. Port 0 picks a free one [KBMAPI_LISTEN]',
          },
          'log-level': {
            type: 'string',
            requiresArg: true,
            describe: 'debug, info, warn, error or silent [KBMAPI_LOG_LEVEL]',
          },
        })
        .example('$0 serve', 'Serve HTTPS on port 8443')
        .example(
          '$0 serve --dir srv --listen https://[::]:8443 --listen http://10.0.0.5',
          "Also Triton's nodes",
        ),
    (argv) => serve(() => openFolder(argv, { listen: argv.listen, logLevel: argv.logLevel })),
  );
}
