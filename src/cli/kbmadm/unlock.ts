import type { Argv } from 'yargs';
import { noVolumes } from '../../agent/keys/volume-keys.js';
import { fetchKey, unlock } from '../../agent/boot/unlock.js';
import { explain, KbmError, UsageError } from '../../common/errors.js';
import { printJson, tell } from '../shared/output.js';
import { jsonOption } from '../shared/run.js';
import { type GlobalFlags, openNode } from './context.js';
import { reportFailures } from './failures.js';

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
  const node = await openNode(flags);
  const [volume, ...others] = await node.volumes(named);
  if (!volume || others.length > 0) throw new UsageError('--print-key takes exactly one volume');
  process.stdout.write(await fetchKey(node.context, volume));
}

async function runUnlock(flags: UnlockFlags): Promise<void> {
  if (flags['print-key']) return printKey(flags, flags.volumes);
  const node = await openNode(flags);
  const volumes = await node.volumes(flags.volumes);
  if (volumes.length === 0) throw noVolumes();
  const results = await unlock(node.context, volumes, { check: flags.check });
  for (const { volume, outcome } of results)
    if (outcome !== 'failed') tell(`${WORDS[outcome]} ${volume.name}`);
  reportFailures(results.filter((result) => result.outcome === 'failed'));
  if (!flags.json) return;
  printJson(
    results.map((result) => ({
      volume: result.volume.name,
      outcome: result.outcome,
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
        .example('$0 unlock /dev/sdb --check', 'See whether the next boot will work')
        .example('$0 unlock file:app.ebox --print-key | app', ''),
    (flags) => runUnlock(flags),
  );
}
