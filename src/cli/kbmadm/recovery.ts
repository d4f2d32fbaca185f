import type { Argv } from 'yargs';
import { noVolumes } from '../../agent/keys/volume-keys.js';
import { activateRecovery, addRecovery, cancelRecovery } from '../../agent/rotation/manual-rotation.js';
import { volumeStatus } from '../../agent/status.js';
import { decodeBase64 } from '../../common/bytes.js';
import { KbmError } from '../../common/errors.js';
import { readText } from '../../common/files.js';
import { print, printJson, printTable, tell } from '../shared/output.js';
import { jsonOption } from '../shared/run.js';
import { readTemplateFile } from '../shared/template-file.js';
import { type GlobalFlags, openNode, openNodeAnywhere } from './context.js';
import { describeHolders } from './status.js';

const MIN_TOKEN_BYTES = 16;
/** What fits in an ebox beside a 32-byte key. */
const MAX_TOKEN_BYTES = 187;

const withVolumes = (command: Argv<GlobalFlags>) =>
  command
    .positional('volumes', { type: 'string', array: true, describe: "Without any, all of the node's" })
    .option('json', jsonOption);

function report(json: boolean | undefined, changed: boolean): void {
  if (json) printJson({ changed });
  if (!changed) tell('Nothing changed');
}

function parseToken(text: string): Buffer {
  const token = decodeBase64(text.replace(/\s/g, ''));
  if (token && token.length >= MIN_TOKEN_BYTES && token.length <= MAX_TOKEN_BYTES) return token;
  throw new KbmError(
    'BadToken',
    `the recovery token must be ${MIN_TOKEN_BYTES} to ${MAX_TOKEN_BYTES} bytes in base64`,
  );
}

interface ListFlags extends GlobalFlags {
  volumes: string[] | undefined;
  parsable: boolean | undefined;
  verbose: boolean | undefined;
  json: boolean | undefined;
}

async function list(flags: ListFlags): Promise<void> {
  const volumes = await (await openNodeAnywhere(flags)).volumes(flags.volumes);
  if (volumes.length === 0) throw noVolumes();
  const rows = [];
  for (const each of volumes) {
    const { volume, error, ...eboxes } = await volumeStatus(each);
    if (error) throw new KbmError('BadVolume', error);
    for (const state of ['active', 'staged'] as const) {
      const ebox = eboxes[state];
      if (ebox) rows.push({ volume, state, ...ebox });
    }
  }
  if (flags.json) printJson(rows);
  else if (flags.parsable)
    for (const line of new Set(rows.map(({ state, hash }) => `${state}:${hash ?? ''}`))) print(line);
  else {
    const cells = rows.map((row) => [
      row.volume,
      row.state,
      flags.verbose ? describeHolders(row) : (row.configuration ?? '-'),
    ]);
    printTable([['VOLUME', 'STATE', 'CONFIGURATION'], ...cells]);
  }
}

export function recoveryCommands(parser: Argv<GlobalFlags>): void {
  parser.command('recovery', "Change a node's holders by hand, where kbmd does not run", (group) =>
    group
      .command(
        ['list [volumes..]', 'ls'],
        'Show the active and staged configurations',
        (command) =>
          withVolumes(command)
            .option('parsable', {
              type: 'boolean',
              alias: 'p',
              describe: 'Print active:HASH and staged:HASH lines',
            })
            .option('verbose', { type: 'boolean', alias: 'v', describe: 'Show the holders' })
            .example('$0 recovery list -p zones', ''),
        (flags) => list(flags),
      )
      .command(
        'add [volumes..]',
        'Stage a template',
        (command) =>
          withVolumes(command)
            .option('template', {
              type: 'string',
              alias: 't',
              nargs: 1,
              demandOption: true,
              describe: "The template's file",
            })
            .option('activate', { type: 'boolean', alias: 'a', describe: 'Activate it at once' })
            .option('token-file', {
              type: 'string',
              nargs: 1,
              describe: 'A recovery token in base64. Without one, the server issues it',
            })
            .option('token', {
              type: 'string',
              alias: 'r',
              nargs: 1,
              conflicts: 'token-file',
              describe: "The same as an argument, as Triton's cn-agent passes it",
            })
            .example('$0 recovery add -t holders.tpl zones', ''),
        async (flags) => {
          const { template } = await readTemplateFile(flags.template);
          const text = flags['token-file'] === undefined ? flags.token : await readText(flags['token-file']);
          const options = {
            template,
            token: text === undefined ? undefined : parseToken(text),
            activate: flags.activate,
          };
          const node = await openNode(flags);
          report(flags.json, await addRecovery(node.context, await node.volumes(flags.volumes), options));
        },
      )
      .command(
        'activate [volumes..]',
        'Change to the staged key and holders',
        (command) => withVolumes(command).example('$0 recovery activate zones', ''),
        async (flags) => {
          const node = await openNode(flags);
          report(flags.json, await activateRecovery(node.context, await node.volumes(flags.volumes)));
        },
      )
      .command(
        'cancel [volumes..]',
        'Drop the staged holders',
        (command) => withVolumes(command).example('$0 recovery cancel zones', ''),
        async (flags) => {
          const node = await openNode(flags);
          report(flags.json, await cancelRecovery(node.context, await node.volumes(flags.volumes)));
        },
      )
      .example('$0 recovery list', '')
      .demandCommand(1, 'name a recovery command'),
  );
}
