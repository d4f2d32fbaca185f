import type { NodeSettings } from '../../agent/host/settings.js';
import { answerPrompts } from '../../agent/initramfs/answer-prompts.js';
import { askpassPrompts } from '../../agent/initramfs/askpass.js';
import { systemdPrompts } from '../../agent/initramfs/systemd-prompts.js';
import { endDespiteLog } from '../../common/log.js';
import { printable } from '../../common/text.js';
import { runCommand } from '../../volume/runner.js';
import { prepare } from './prepare.js';

/** Standard output is the console, where a prompt has left its line open. */
export async function serveInitramfs(settings: NodeSettings): Promise<void> {
  let shown: string | undefined;
  function tell(line: string): void {
    if (line === shown) return;
    shown = line;
    log.info(line);
    process.stdout.write(`\nkbm: ${printable(line)}\n`);
  }
  const { log, context } = await prepare(settings, (_message, id) =>
    tell(`waiting for approval of request ${id}`),
  );
  // A console that has been hung up must not end the boot's only way in.
  process.stdout.removeAllListeners('error').on('error', () => undefined);
  const prompts = async () => [...(await askpassPrompts()), ...(await systemdPrompts(runCommand))];
  await answerPrompts(context, { prompts, run: runCommand, tell });
  endDespiteLog();
}
