import { stat } from 'node:fs/promises';
import type { Argv } from 'yargs';
import { eboxesOf, notEnrolled } from '../../agent/keys/volume-keys.js';
import { findHolderKeys } from '../../agent/recovery/holder.js';
import type { KeyAgreement } from '../../common/crypto/ec.js';
import { KbmError, UsageError } from '../../common/errors.js';
import { readInput } from '../../common/files.js';
import { isRecord, parseJson } from '../../common/json.js';
import { forbidCoreDumps } from '../../common/native.js';
import { decodeText } from '../../common/text.js';
import { dearmor, MAX_ARMORED_BYTES } from '../../ebox/armor.js';
import { type Ebox, parseEbox, templateOf } from '../../ebox/ebox.js';
import { openEbox } from '../../ebox/open.js';
import { recoveryOnly } from '../../ebox/template.js';
import { mistaken } from '../../ebox/wire.js';
import { nothingStaged } from '../../volume/errors.js';
import { readHeader } from '../../volume/luks/header.js';
import { resolveVolume } from '../../volume/resolve.js';
import { print, printJson, tell } from '../shared/output.js';
import { fileArgument, jsonOption } from '../shared/run.js';
import { type GlobalFlags, holderContext } from './context.js';
import { readHolderKey } from './holder-keys.js';
import { configsAsJson, printConfigs, templateUuid } from './template-view.js';

interface Flags extends GlobalFlags {
  file: string;
  staged: boolean | undefined;
  json: boolean | undefined;
}

/** A bare name that leads nowhere is more likely a mistyped file than a dataset, unless ZFS knows it. */
async function isVolume(name: string): Promise<boolean> {
  const status = await stat(name).catch(() => undefined);
  if (status?.isFile()) return (await readHeader(name)) !== undefined;
  if (status && !status.isDirectory()) return status.isBlockDevice();
  if (/^((luks|zfs|file):|\w+=)/i.test(name)) return true;
  try {
    return (await resolveVolume(name).inspect()).contents !== 'blank';
  } catch (error) {
    if (error instanceof KbmError) return false;
    throw error;
  }
}

async function eboxOfVolume({ file, staged }: Flags): Promise<Ebox> {
  const volume = resolveVolume(file);
  const state = await volume.inspect();
  const [ebox] = staged ? [state.staged] : eboxesOf(state);
  if (!ebox) throw staged ? nothingStaged(volume.name) : notEnrolled(volume, state);
  if (state.staged && ebox !== state.staged) tell(`${volume.name} also has a staged ebox: see --staged.`);
  return parseEbox(ebox);
}

/** Also takes a volume, or a LUKS2 token as `cryptsetup token export` prints it. */
async function readEbox(flags: Flags): Promise<Ebox> {
  const path = flags.file;
  if (flags.staged || (await isVolume(path))) return eboxOfVolume(flags);
  const bytes = await readInput(path, MAX_ARMORED_BYTES);
  const text = decodeText(bytes);
  if (!text.trimStart().startsWith('{')) return parseEbox(dearmor(bytes));
  const token = parseJson(text, path);
  if (isRecord(token) && typeof token.ebox === 'string') return parseEbox(dearmor(token.ebox));
  throw mistaken('ebox', 'it is JSON without an "ebox" field');
}

async function show(flags: Flags): Promise<void> {
  const ebox = await readEbox(flags);
  const template = templateOf(ebox);
  const holders = recoveryOnly(template);
  const recoveryUuid = holders.configs.length > 0 ? templateUuid(holders) : null;
  if (flags.json) {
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
  const ebox = await readEbox(flags);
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
  fileArgument(parser, 'file', 'A volume, an ebox or its LUKS2 token, or - for standard input')
    .option('staged', { type: 'boolean', describe: "Take the volume's staged ebox" })
    .option('json', jsonOption);

export function eboxCommands(parser: Argv<GlobalFlags>): Argv<GlobalFlags> {
  return parser.command('ebox', 'Read and open an ebox, in a file or on a volume', (group) =>
    group
      .command(
        'show <file>',
        'List who can open an ebox',
        (command) =>
          eboxFile(command).example('$0 ebox show node.ebox', '').example('$0 ebox show /dev/sdb', ''),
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
