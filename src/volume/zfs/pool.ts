import { hasCode, UsageError } from '../../common/errors.js';
import { printable } from '../../common/text.js';
import { type CommandRunner, runCommand } from '../runner.js';
import type { SealedKey, Volume } from '../volume.js';
import { checkEboxSize, creationOptions, OURS, PIVY, zfsFailure } from './zfs.js';
import { ZfsVolume } from './zfs-volume.js';

const RESERVED = ['encryption', 'keyformat', 'keylocation', 'pbkdf2iters', ...OURS, ...PIVY];
const EXAMPLE = 'For example: kbmadm create-zpool -- tank mirror /dev/sdb /dev/sdc';

function checkOption(flags: string, letter: string, value: string): void {
  if (flags.includes('n'))
    throw new UsageError('zpool create -n makes no pool', { hint: 'Run zpool itself for a dry run.' });
  const property = value.replace(/=[^]*/, '').toLowerCase();
  if (letter === 'O' && RESERVED.includes(property))
    throw new UsageError(`kbm sets ${printable(property)} itself`, { hint: 'Leave that option out.' });
}

/** Checks the arguments of `zpool create`, reading them as getopt does, and gives the name the pool will go by. */
export function poolNameOf(args: readonly string[]): string {
  const [rest, operands] = [[...args], [] as string[]];
  let temporaryName: string | undefined;
  for (let arg = rest.shift(); arg !== undefined; arg = rest.shift()) {
    if (arg === '--') operands.push(...rest.splice(0));
    else if (!arg.startsWith('-')) operands.push(arg);
    else {
      const [, flags = '', letter = '', attached] = /^-([^oOmRt]*)([oOmRt]?)([^]+)?$/.exec(arg) ?? [];
      const value = letter ? (attached ?? rest.shift() ?? '') : '';
      checkOption(flags, letter, value);
      if (letter === 't') temporaryName = value;
    }
  }
  const [name, device] = operands;
  if (!name || !device || name.includes('/'))
    throw new UsageError("zpool create needs the pool's name and then its devices", { hint: EXAMPLE });
  return temporaryName ?? name;
}

/** One command makes the pool with its key and its ebox, so no cut can leave one without the other. */
export async function createPool(
  args: readonly string[],
  sealed: SealedKey,
  run: CommandRunner = runCommand,
): Promise<Volume> {
  const name = poolNameOf(args);
  const volume = new ZfsVolume(name, run);
  checkEboxSize(volume.name, sealed.ebox.length);
  if (await volume.holds(sealed)) return volume;
  const result = await run({
    program: 'zpool',
    args: ['create', ...creationOptions('-O', sealed.ebox), ...args],
    input: sealed.key,
    writes: true,
  });
  if (result.code !== 0) throw zfsFailure(`create the pool ${name}`, result);
  return volume;
}

/** The pools that could be imported, while none is. */
export async function awaitedPools(run: CommandRunner = runCommand): Promise<string[]> {
  try {
    const imported = await run({ program: 'zpool', args: ['list', '-H', '-o', 'name'] });
    if (imported.code !== 0 || imported.stdout !== '') return [];
    // With no pool named, this only lists them.
    const { stdout } = await run({ program: 'zpool', args: ['import'] });
    return stdout.match(/(?<=^ +pool: ).+/gm) ?? [];
  } catch (error) {
    if (hasCode(error, 'ProgramMissing')) return [];
    throw error;
  }
}
