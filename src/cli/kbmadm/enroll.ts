import type { Argv } from 'yargs';
import { enroll, enrollNew } from '../../agent/enrolment/enroll.js';
import { provision } from '../../agent/enrolment/provision.js';
import { hasCode, KbmError } from '../../common/errors.js';
import { readInput } from '../../common/files.js';
import { resolveVolume } from '../../volume/resolve.js';
import { includesVolume } from '../../volume/same.js';
import type { Volume } from '../../volume/volume.js';
import { createPool, poolNameOf } from '../../volume/zfs/pool.js';
import { print, printJson, tell } from '../shared/output.js';
import { askSecretBytes, confirm } from '../shared/prompt.js';
import { jsonOption, yesOption } from '../shared/run.js';
import { type GlobalFlags, type Node, openNode } from './context.js';
import { crypttabOption, planLine, tellWhatIsLeft, updateImagesFor, writeLine } from './enroll-boot.js';

/** cryptsetup's own limit. */
const MAX_KEY_FILE_BYTES = 8 * 1024 * 1024;

async function askPassphraseOf(volume: Volume): Promise<Buffer | undefined> {
  if (!volume.canChangeKey) return undefined;
  try {
    return await askSecretBytes(`a passphrase of ${volume.name}`, 'KBM_VOLUME_PASSPHRASE');
  } catch (error) {
    if (hasCode(error, 'SecretNeeded')) return undefined;
    throw error;
  }
}

/** kbmd would not rotate it, and its recovery token would expire. */
async function warnIfUnlisted(node: Node, enrolled: Volume[]): Promise<void> {
  const listed = node.settings.volumes?.length ? await enrolledVolumes(node) : undefined;
  for (const volume of enrolled) {
    const { name, canChangeKey } = volume;
    const isFound = listed ? await includesVolume(listed, volume) : canChangeKey;
    if (!isFound) tell(`Add ${name} to "volumes" in kbmd's settings, so that it follows changes of holders.`);
  }
}

/** A user who may enrol a file need not be allowed to read the disks. */
const enrolledVolumes = (node: Node) =>
  node.volumes().catch((error: unknown) => {
    if (error instanceof KbmError) return [];
    throw error;
  });

async function createZpool(
  flags: GlobalFlags & { json: boolean | undefined },
  args: string[],
): Promise<void> {
  const pool = resolveVolume(`zfs:${poolNameOf(args)}`);
  const node = await openNode(flags);
  const others = await enrolledVolumes(node);
  const done = await enrollNew(node.context, pool, (sealed) => createPool(args, sealed), others);
  await warnIfUnlisted(node, [pool]);
  const left = await tellWhatIsLeft(node, [pool]);
  if (flags.json) printJson({ ...done, volumes: [pool.name], left });
}

export function enrollCommands(parser: Argv<GlobalFlags>): void {
  parser.command(
    'provision',
    'Set up a factory card and register it with the server',
    (command) =>
      command
        .option('json', jsonOption)
        .example('$0 provision --url https://kbmapi.example.com --ca ca.pem', ''),
    async (flags) => {
      const { context } = await openNode(flags);
      const { card, changed } = await provision(context);
      if (!changed) tell('The card was provisioned already');
      if (flags.json) printJson({ guid: card.guid, node: await context.nodeUuid(), changed });
      else print(card.guid);
    },
  );

  parser.command(
    ['enroll <volumes..>', 'enrol'],
    'Seal volumes to the card, provisioning it if it is new',
    (command) =>
      command
        .positional('volumes', { type: 'string', array: true, demandOption: true })
        .option('key-file', {
          type: 'string',
          nargs: 1,
          describe: 'A key that opens the volume today; - for standard input',
        })
        .option('format', {
          type: 'boolean',
          conflicts: 'key-file',
          describe: 'Make a new, empty encrypted volume. One that is enrolled already is kept',
        })
        .option('wipe', {
          type: 'boolean',
          conflicts: 'key-file',
          describe: 'As --format, but destroy even a volume that is enrolled',
        })
        .option('crypttab', crypttabOption)
        .option('yes', yesOption)
        .option('json', jsonOption)
        .example('$0 enroll /dev/sdb /dev/sdc --format', 'Encrypt two blank disks')
        .example('$0 enroll /dev/sda3', 'Add the card to a LUKS2 volume, asking for its passphrase'),
    async (flags) => {
      const node = await openNode(flags);
      const volumes = await node.volumes(flags.volumes);
      const line = await planLine(flags.crypttab, volumes);
      const keyFile =
        flags['key-file'] === undefined ? undefined : await readInput(flags['key-file'], MAX_KEY_FILE_BYTES);
      const done = await enroll(node.context, volumes, {
        format: flags.format === true || flags.wipe === true,
        wipe: flags.wipe,
        existingKey: async (volume) => keyFile ?? (await askPassphraseOf(volume)),
        confirm: (question) => confirm(question, flags.yes),
        others: await enrolledVolumes(node),
        finish: line && (() => writeLine(line)),
      });
      // Once the images hold kbm, the volumes that they open need no listing.
      const images = await updateImagesFor(node, volumes).finally(() => warnIfUnlisted(node, volumes));
      const left = await tellWhatIsLeft(node, volumes, images.left);
      const changed = done.changed || images.changed;
      if (flags.json) printJson({ ...done, changed, volumes: volumes.map(({ name }) => name), left });
    },
  );

  parser.command(
    'create-zpool',
    "Create an encrypted pool. zpool create's arguments follow --",
    (command) =>
      command.option('json', jsonOption).example('$0 create-zpool -- zones mirror /dev/sdb /dev/sdc', ''),
    (flags) => createZpool(flags, (flags['--'] ?? []) as string[]),
  );
}
