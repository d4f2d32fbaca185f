import { inheritedSocket, KeySocket } from '../../agent/boot/key-socket.js';
import { openOnce } from '../../agent/boot/open-once.js';
import { runDaemon } from '../../agent/daemon.js';
import type { NodeSettings } from '../../agent/host/settings.js';
import { explain } from '../../common/errors.js';
import { endDespiteLog } from '../../common/log.js';
import { notifyServiceManager } from '../../common/native.js';
import { runCommand } from '../../volume/runner.js';
import { certificateRenewal } from './certificate.js';
import { prepare, showStatus } from './prepare.js';
import { volumeSearch, volumesToOpen } from './search.js';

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
