import type { Argv } from 'yargs';
import { findHolderKeys } from '../../agent/recovery/holder.js';
import type { KeyAgreement } from '../../common/crypto/ec.js';
import { UsageError } from '../../common/errors.js';
import { readInput } from '../../common/files.js';
import { isRecord, parseJson } from '../../common/json.js';
import { forbidCoreDumps } from '../../common/native.js';
import { decodeText } from '../../common/text.js';
import { dearmor, MAX_ARMORED_BYTES } from '../../ebox/armor.js';
import { type Ebox, parseEbox, templateOf } from '../../ebox/ebox.js';
import { openEbox } from '../../ebox/open.js';
import { recoveryOnly } from '../../ebox/template.js';
import { mistaken } from '../../ebox/wire.js';
import { print, printJson, tell } from '../shared/output.js';
import { fileArgument, jsonOption } from '../shared/run.js';
import { type GlobalFlags, holderContext } from './context.js';
import { readHolderKey } from './holder-keys.js';
import { configsAsJson, printConfigs, templateUuid } from './template-view.js';

interface Flags extends GlobalFlags {
  file: string;
  json: boolean | undefined;
}

/** Also takes a LUKS2 token, as `cryptsetup token export` prints it. */
async function readEbox(path: string): Promise<Ebox> {
  const bytes = await readInput(path, MAX_ARMORED_BYTES);
  const text = decodeText(bytes);
  if (!text.trimStart().startsWith('{')) return parseEbox(dearmor(bytes));
  const token = parseJson(text, path);
  if (isRecord(token) && typeof token.ebox === 'string') return parseEbox(dearmor(token.ebox));
  throw mistaken('ebox', 'it is JSON without an "ebox" field');
}

async function show({ file, json }: Flags): Promise<void> {
  const ebox = await readEbox(file);
  const template = templateOf(ebox);
  const holders = recoveryOnly(template);
  const recoveryUuid = holders.configs.length > 0 ? templateUuid(holders) : null;
  if (json) {
    printJson({ version: ebox.version, recoveryUuid, configs: configsAsJson(template) });
    return;
  }
  print(
    `Ebox version ${ebox.version}, ${recoveryUuid ? `recovery configuration ${recoveryUuid}` : 'with no holders'}`,
  );
  printConfigs(template);
}

async function keysOnCards({ configs }: Ebox, flags: GlobalFlags): Promise<KeyAgreement[]> {
  return findHolderKeys(
    await holderContext(flags),
    configs.flatMap(({ parts }) => parts),
  );
}

async function open(flags: Flags & { key: string[] | undefined }): Promise<void> {
  if (!flags.json && process.stdout.isTTY) {
    throw new UsageError('the raw key is never written to a terminal', {
      hint: 'Pipe it to a program, or pass --json for hex.',
    });
  }
  forbidCoreDumps();
  const ebox = await readEbox(flags.file);
  const keys: KeyAgreement[] = [];
  for (const path of flags.key ?? []) keys.push(await readHolderKey(path));
  if (keys.length === 0 || flags.card !== undefined) keys.push(...(await keysOnCards(ebox, flags)));
  const { key, recoveryToken, badParts } = await openEbox(ebox, keys);
  for (const id of badParts) tell(`Warning: part ${id} of the ebox is damaged. The others were enough.`);
  if (flags.json)
    printJson({ key: key.toString('hex'), recoveryToken: recoveryToken?.toString('hex') ?? null });
  else process.stdout.write(key);
}

const eboxFile = (parser: Argv<GlobalFlags>) =>
  fileArgument(parser, 'file', 'The ebox or its LUKS2 token, or - for standard input').option(
    'json',
    jsonOption,
  );

export function eboxCommands(parser: Argv<GlobalFlags>): Argv<GlobalFlags> {
  return parser.command('ebox', 'Read and open an ebox in a file', (group) =>
    group
      .command(
        'show <file>',
        'List who can open an ebox',
        (command) => eboxFile(command).example('$0 ebox show node.ebox', ''),
        (flags) => show(flags),
      )
      .command(
        'open <file>',
        "Print an ebox's key: raw to a pipe, or as hex with --json",
        (command) =>
          eboxFile(command)
            .option('key', {
              type: 'string',
              array: true,
              requiresArg: true,
              describe:
                'A private key file; may be repeated. Cards are used without it, or with --card as well',
            })
            .example('$0 ebox open node.ebox --key holder-1.pem --key safe.pem --json', ''),
        (flags) => open(flags),
      )
      .demandCommand(1, 'name an ebox command: show or open')
      .example('$0 ebox show node.ebox', ''),
  );
}
