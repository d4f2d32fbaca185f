import type { OnWaiting } from '../../agent/boot/approval.js';
import { unfinishedRecovery } from '../../agent/boot/recovered.js';
import type { NodeContext } from '../../agent/context.js';
import type { NodeSettings } from '../../agent/host/settings.js';
import { loadChainChecks } from '../../client/verified-agent.js';
import { explain } from '../../common/errors.js';
import { createLogger, type Logger } from '../../common/log.js';
import { forbidCoreDumps, notifyServiceManager } from '../../common/native.js';
import { warnOfSwap } from '../../common/swap.js';
import { printable } from '../../common/text.js';
import { onHangup } from '../shared/hangup.js';
import { nodeContextFrom } from '../shared/node.js';

const SWEEP_MS = 2000;
const REMINDER_MS = 3_600_000;

/** Erases what is overdue, whichever process left it, and reminds the log of a recovery that is not finished. */
function tendHandover(context: NodeContext, log: Logger, { initramfs }: NodeSettings): void {
  // Only the real system can finish a recovery.
  let remindAt = initramfs ? Infinity : 0;
  function tend(): void {
    try {
      context.handover?.eraseOverdue();
      const unfinished = unfinishedRecovery(context);
      if (!unfinished || performance.now() < remindAt) return;
      remindAt = performance.now() + REMINDER_MS;
      log.warn(unfinished.message);
    } catch (error) {
      log.warn(explain(error));
    }
  }
  tend();
  setInterval(tend, SWEEP_MS).unref();
}

export const showStatus = (status: string) => notifyServiceManager(`STATUS=${printable(status)}`);

/** What every mode of kbmd begins with. `onWaiting` is told of a wait for approval, as the log is. */
export async function prepare(settings: NodeSettings, onWaiting?: OnWaiting) {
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
    onWaiting(message, requestId) {
      log.warn(message);
      showStatus(message);
      onWaiting?.(message, requestId);
    },
    sharesApprovals: true,
    signal,
  });
  tendHandover(context, log, settings);
  // Bad settings stop the daemon now. Everything after this is waited out.
  await context.api();
  await loadChainChecks();
  return { log, context: { ...context, signal } };
}
