import type { Argv } from 'yargs';
import { noVolumes } from '../../agent/keys/volume-keys.js';
import { fetchKey, type UnlockResult, unlock } from '../../agent/boot/unlock.js';
import { BAD_KEY_FILE, checkCrypttab } from '../../agent/doctor/crypttab.js';
import { standsInTheWay } from '../../agent/doctor/finding.js';
import { explain, KbmError, UsageError } from '../../common/errors.js';
import { printJson, tell } from '../shared/output.js';
import { jsonOption } from '../shared/run.js';
import { type GlobalFlags, openNode, openNodeAnywhere } from './context.js';
import { reportFailures } from './failures.js';
import { describeFinding, thisHost } from './findings.js';

interface UnlockFlags extends GlobalFlags {
  volumes: string[] | undefined;
  check: boolean | undefined;
  'print-key': boolean | undefined;
  json: boolean | undefined;
}

const WORDS = { opened: 'Opened', 'already open': 'Already open:', checked: 'The card opens' };

async function printKey(flags: GlobalFlags, named: string[] | undefined): Promise<void> {
  if (process.stdout.isTTY) {
    throw new KbmError('KeyToTerminal', 'the raw key is never written to a terminal', {
      hint: 'Pipe it to the program that needs it.',
    });
  }
  const node = await openNodeAnywhere(flags);
  const [volume, ...others] = await node.volumes(named);
  if (!volume || others.length > 0) throw new UsageError('--print-key takes exactly one volume');
  process.stdout.write(await fetchKey(node.context, volume));
}

/** A slip in a volume's key file fails it. Whatever else crypttab says may be meant, and gets a note. */
async function withCrypttab(results: UnlockResult[]): Promise<UnlockResult[]> {
  const volumes = results.map(({ volume }) => volume);
  const findings = await checkCrypttab(thisHost().crypttab, volumes, { isWholeNode: false });
  for (const finding of findings.filter(standsInTheWay))
    if (finding.code !== BAD_KEY_FILE) tell(`Note: ${describeFinding(finding)}`);
  return results.map((result) => {
    const { volume, outcome } = result;
    const slip = findings.find(({ code, subject }) => code === BAD_KEY_FILE && subject === volume.name);
    if (!slip || outcome === 'failed') return result;
    const problem = `the card opens ${volume.name}, but will not at boot: ${slip.message}`;
    return {
      volume,
      outcome: 'failed',
      error: new KbmError(BAD_KEY_FILE, problem, { hint: slip.fix ?? undefined }),
    };
  });
}

async function runUnlock(flags: UnlockFlags): Promise<void> {
  if (flags['print-key']) return printKey(flags, flags.volumes);
  // In an initramfs the prompt would stay up and hold the boot, though its volume was open.
  const node = await (flags.check ? openNodeAnywhere : openNode)(flags);
  const volumes = await node.volumes(flags.volumes);
  if (volumes.length === 0) throw noVolumes();
  const tried = await unlock(node.context, volumes, { check: flags.check });
  const results = flags.check ? await withCrypttab(tried) : tried;
  for (const { volume, outcome } of results)
    if (outcome !== 'failed') tell(`${WORDS[outcome]} ${volume.name}`);
  reportFailures(results.filter((result) => result.outcome === 'failed'));
  if (!flags.json) return;
  printJson(
    results.map((result) => ({
      volume: result.volume.name,
      outcome: result.outcome,
      changed: result.outcome === 'opened',
      error: result.outcome === 'failed' ? explain(result.error) : null,
    })),
  );
}

export function unlockCommand(parser: Argv<GlobalFlags>): void {
  parser.command(
    'unlock [volumes..]',
    'Open volumes with the card and the server',
    (command) =>
      command
        .positional('volumes', { type: 'string', array: true, describe: "Without any, all of the node's" })
        .option('check', { type: 'boolean', describe: 'Test the key, and open nothing' })
        .option('print-key', {
          type: 'boolean',
          conflicts: ['check', 'json'],
          describe: 'Write the raw key to a pipe, and open nothing',
        })
        .option('json', jsonOption)
        .example('$0 unlock /dev/sdb --check', "Test the key. 'kbmadm doctor' checks the whole boot")
        .example('$0 unlock file:app.ebox --print-key | app', ''),
    (flags) => runUnlock(flags),
  );
}
