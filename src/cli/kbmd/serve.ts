import { Crypttab, KEY_SOCKET } from '../../agent/boot/crypttab.js';
import { inheritedSocket, KeySocket } from '../../agent/boot/key-socket.js';
import { openOnce } from '../../agent/boot/open-once.js';
import { runDaemon } from '../../agent/daemon.js';
import type { NodeSettings } from '../../agent/host/settings.js';
import { explain } from '../../common/errors.js';
import { endDespiteLog, type Logger } from '../../common/log.js';
import { notifyServiceManager } from '../../common/native.js';
import { devicePathOf } from '../../volume/luks/crypttab.js';
import { runCommand } from '../../volume/runner.js';
import type { Volume } from '../../volume/volume.js';
import { certificateRenewal } from './certificate.js';
import { prepare, showStatus } from './prepare.js';
import { volumeSearch, volumesToOpen } from './search.js';

/** Whether kbmd opens a volume itself, as opposed to systemd or the initramfs. */
function ownershipBy(crypttab: Crypttab, log: Logger): (volume: Volume) => Promise<boolean> {
  const warned = new Set<string>();
  return async (volume) => {
    const entry = await crypttab.entryFor(volume);
    if (!entry) return true;
    if (entry.keyFile === KEY_SOCKET || warned.has(entry.name)) return false;
    warned.add(entry.name);
    // The socket on the root's line would leave the machine unbootable.
    if (await crypttab.early.includes(devicePathOf(entry), entry)) return false;
    const advice = `the card will not open it at boot: give "${entry.name}" the key file ${KEY_SOCKET} in ${crypttab.path}`;
    log.warn({ volume: volume.name }, advice);
    return false;
  };
}

export async function serve(settings: NodeSettings): Promise<void> {
  const { log, context } = await prepare(settings);
  const crypttab = new Crypttab();
  const isOursToOpen = ownershipBy(crypttab, log);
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
  const { log, context } = await prepare(settings);
  const isOursToOpen = ownershipBy(new Crypttab(), log);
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
