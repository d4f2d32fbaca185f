import { Crypttab, KEY_SOCKET } from '../../agent/boot/crypttab.js';
import { inheritedSocket, KeySocket } from '../../agent/boot/key-socket.js';
import { openOnce } from '../../agent/boot/open-once.js';
import { runDaemon } from '../../agent/daemon.js';
import type { NodeSettings } from '../../agent/host/settings.js';
import { loadChainChecks } from '../../client/verified-agent.js';
import { explain } from '../../common/errors.js';
import { createLogger, endDespiteLog } from '../../common/log.js';
import { forbidCoreDumps, notifyServiceManager } from '../../common/native.js';
import { warnOfSwap } from '../../common/swap.js';
import { printable } from '../../common/text.js';
import { runCommand } from '../../volume/runner.js';
import type { Volume } from '../../volume/volume.js';
import { onHangup } from '../shared/hangup.js';
import { nodeContextFrom } from '../shared/node.js';
import { certificateRenewal } from './certificate.js';
import { volumeSearch, volumesToOpen } from './search.js';

const showStatus = (status: string) => notifyServiceManager(`STATUS=${printable(status)}`);

async function prepare(settings: NodeSettings) {
  const log = createLogger('kbmd', settings.logLevel);
  forbidCoreDumps();
  warnOfSwap(log);
  const stop = new AbortController();
  for (const name of ['SIGTERM', 'SIGINT']) process.once(name, () => stop.abort());
  // Ending here could cut a write to a header short, or leave a boot without its key.
  onHangup(() => log.info('SIGHUP changes nothing: restart kbmd to have it read its settings again'));
  const { signal } = stop;
  const context = await nodeContextFrom(settings, {
    progress: (message) => log.debug(message),
    warn: (message) => log.warn(message),
    onWaiting(message) {
      log.warn(message);
      showStatus(message);
    },
    signal,
  });
  // Bad settings stop the daemon now. Everything after this is waited out.
  await context.api();
  await loadChainChecks();
  const crypttab = new Crypttab();
  const warned = new Set<string>();

  async function isOursToOpen(volume: Volume): Promise<boolean> {
    const entry = await crypttab.entryFor(volume);
    if (entry && entry.keyFile !== KEY_SOCKET && !warned.has(entry.name)) {
      warned.add(entry.name);
      const advice = `the card will not open it at boot: give "${entry.name}" the key file ${KEY_SOCKET} in ${crypttab.path}`;
      log.warn({ volume: volume.name }, advice);
    }
    return entry === undefined;
  }

  return { log, context: { ...context, signal }, crypttab, isOursToOpen };
}

export async function serve(settings: NodeSettings): Promise<void> {
  const { log, context, crypttab, isOursToOpen } = await prepare(settings);
  const keepCertificate = certificateRenewal(settings, log);
  const keys = new KeySocket(context, {
    crypttab,
    timeout: settings.bootTimeout,
    run: runCommand,
    log,
    showStatus,
  });
  const socket = inheritedSocket(process.env, process.pid);
  if (socket) await keys.listen(socket);
  log.info('started');
  notifyServiceManager('READY=1');
  const daemon = runDaemon(
    { ...context, lock: keys.lockWhenIdle },
    {
      log,
      volumes: volumeSearch(settings, log),
      shouldOpen: async (volume) => settings.open && (await isOursToOpen(volume)),
      showStatus,
    },
  );
  await Promise.all([daemon, keepCertificate(context)]);
  log.info('stopped');
  endDespiteLog();
}

export async function openAndExit(settings: NodeSettings): Promise<void> {
  const { log, context, isOursToOpen } = await prepare(settings);
  const search = volumeSearch(settings, log);
  const find = async () => volumesToOpen(await search(), isOursToOpen);
  for (const result of await openOnce(context, find, settings.bootTimeout)) {
    const about = { volume: result.volume.name };
    if (result.outcome === 'failed') {
      log.error(about, explain(result.error));
      process.exitCode = 1;
    } else log.info(about, `volume ${result.outcome}`);
  }
  endDespiteLog();
}
