// systemd-cryptsetup asks us once, and then waits for a person. Starting its unit again makes it look afresh.
import { type CommandRunner, commandFailure } from '../../volume/runner.js';
import type { Volume } from '../../volume/volume.js';
import { eboxesOf, VolumeKeys } from '../keys/volume-keys.js';
import type { BootVolume } from './crypttab.js';
import type { BootContext } from './key-broker.js';
import { recoveredKeyOf } from './recovered.js';

const CHECK_MS = 10_000;

/** As systemd-escape writes it. */
export function cryptsetupUnit(name: string): string {
  const escaped = Buffer.from(name)
    .toString('latin1')
    .replace(/^\.|[^\w:.]/g, (byte) => `\\x${byte.charCodeAt(0).toString(16).padStart(2, '0')}`);
  return `systemd-cryptsetup@${escaped}.service`;
}

/** Has systemd-cryptsetup drop its prompt and look for the volume's key afresh. */
export async function restartCryptsetup(run: CommandRunner, name: string): Promise<void> {
  const unit = cryptsetupUnit(name);
  const result = await run({ program: 'systemctl', args: ['restart', '--no-block', unit] });
  if (result.code !== 0) throw commandFailure(`restart ${unit}`, result);
}

/** Whether the holders have given it, or the card is here and a server knows it. No PIN is released to find out. */
async function isKeyInReach(context: BootContext, volume: Volume): Promise<boolean> {
  try {
    if ((await recoveredKeyOf(context, volume))?.fill(0)) return true;
    const eboxes = eboxesOf({ ...(await volume.inspect()), foreign: [] });
    const { guid } = await context.lock(() => new VolumeKeys(context).presentCard(eboxes));
    return (await (await context.api()).getCard(guid, { signal: context.signal })) !== undefined;
  } catch {
    return false;
  }
}

/**
 * Ends a passphrase prompt that is no longer needed, and tells whether it did: the volume was opened some other
 * way, as by a recovery, or with `mayRetry` its key has come within reach.
 */
export async function watchPrompt(
  context: BootContext,
  run: CommandRunner,
  { name, volume }: BootVolume,
  mayRetry: boolean,
): Promise<boolean> {
  const isActive = { program: 'systemctl', args: ['is-active', cryptsetupUnit(name)] };
  const isStarting = async () => (await run(isActive)).stdout.trim() === 'activating';
  for (let wasOpen = false; ; ) {
    await context.clock.sleep(CHECK_MS, context.signal);
    if (!(await isStarting())) return false;
    const isOpen = await volume.isOpen().catch(() => false);
    // Open at two checks in a row, or it may be systemd itself that has just opened it.
    if (isOpen ? wasOpen : mayRetry && (await isKeyInReach(context, volume))) break;
    wasOpen = isOpen;
  }
  // Somebody may have typed the passphrase meanwhile, and a restart would close the volume again.
  if (!(await isStarting())) return false;
  context.signal.throwIfAborted();
  await restartCryptsetup(run, name);
  return true;
}
