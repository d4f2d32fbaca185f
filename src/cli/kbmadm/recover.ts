import { isDeepStrictEqual } from 'node:util';
import type { Argv } from 'yargs';
import { type UnfinishedRecovery, unfinishedRecovery } from '../../agent/boot/recovered.js';
import { recover, recoverForBoot, type RecoveryOutcome } from '../../agent/recovery/recover.js';
import { noVolumes } from '../../agent/keys/volume-keys.js';
import { explain, UsageError } from '../../common/errors.js';
import { withoutRepeats } from '../../volume/same.js';
import type { Volume } from '../../volume/volume.js';
import { printJson, tell } from '../shared/output.js';
import { confirm } from '../shared/prompt.js';
import { jsonOption, reportError, yesOption } from '../shared/run.js';
import { type GlobalFlags, holderContext, type Node, openNodeAnywhere } from './context.js';
import { failuresJson, reportFailures } from './failures.js';
import { readHolderKey } from './holder-keys.js';
import { InputLines } from './input-lines.js';
import { respond } from './respond.js';
import { ShareDialogue } from './share-dialogue.js';
import { codeFormatter } from './verification.js';

const wordsOption = {
  type: 'string',
  requiresArg: true,
  describe: "A list of 256 words, such as pivy's, to show the code in",
} as const;

/** What the next run of this command will need. */
function whatItTakes(kept: UnfinishedRecovery | undefined, needsNoHolders = false): string {
  if (!kept) return 'Until then each boot needs the holders.';
  const holders = needsNoHolders ? 'no holders' : 'no holders for the volumes that were recovered at boot,';
  return `That needs ${holders} for ${kept.timeLeft} more, or until the next reboot. After that, it and each boot need the holders.`;
}

function tellOutcome(outcome: RecoveryOutcome, kept: UnfinishedRecovery | undefined): void {
  const { failures, card, postponed, cardInPlace, error, needsNoHolders } = outcome;
  reportFailures(failures);
  if (card && failures.length === 0)
    tell(`Recovery is complete. The next boot is unattended, with card ${card}.`);
  if (card && kept)
    tell(`The recovered keys are kept for another try: ${kept.timeLeft} more, or until the next reboot.`);
  if (cardInPlace) {
    tell(`Card ${cardInPlace} is here and needs no replacement, but ${explain(postponed)}`);
    tell("Once that is mended, check with 'kbmadm doctor' that the next boot needs nobody.");
    if (kept) tell("Then run 'kbmadm recover' again, which erases the recovered keys from memory.");
    return;
  }
  if (error !== undefined) {
    reportError('kbmadm', error);
    process.exitCode = 1;
  }
  if (postponed !== undefined) tell(`No new card has taken over: ${explain(postponed)}`);
  if (postponed !== undefined || error !== undefined) {
    tell(
      `Left to do: with a new card plugged in and the server up, run 'kbmadm recover' again. ${whatItTakes(kept, needsNoHolders)}`,
    );
  }
}

function tellBootOutcome(
  { recovered, failures }: RecoveryOutcome,
  kept: UnfinishedRecovery | undefined,
): void {
  reportFailures(failures);
  if (recovered.length === 0) return;
  if (!kept) {
    tell('The keys were only tested. To have the boot go on, run this again without --no-open.');
    return;
  }
  tell(
    failures.length === 0
      ? 'The boot now goes on.'
      : 'The boot now goes on, unless it needs a volume that failed.',
  );
  tell(
    `Left to do: once the system is up, plug in a new card and run 'kbmadm recover' again. ${whatItTakes(kept, true)}`,
  );
  tell('Only a volume with an ebox of its own, such as a file: volume, will still need its holders.');
}

/** All that a recovery can change on the volumes. */
const conditionOf = (volumes: Volume[]) =>
  Promise.allSettled(volumes.map(async (volume) => [await volume.inspect(), await volume.isOpen()]));

interface RecoverFlags extends GlobalFlags {
  volumes: string[] | undefined;
  key: string[] | undefined;
  'holder-card': string[] | undefined;
  words: string | undefined;
  open: boolean;
  staged: boolean | undefined;
  'read-only': boolean | undefined;
  'keep-old-card': boolean | undefined;
  yes: boolean | undefined;
  json: boolean | undefined;
}

/** The disk that is only to be read is another machine's, so this one's own are left out. */
async function volumesToRecover(node: Node, flags: RecoverFlags): Promise<Volume[]> {
  if (flags['read-only'] && !flags.volumes?.length) throw new UsageError('--read-only needs a volume');
  const named = await node.volumes(flags.volumes);
  return flags['read-only'] ? named : withoutRepeats([...named, ...(await node.volumes())]);
}

async function runRecover(flags: RecoverFlags): Promise<void> {
  const node = await openNodeAnywhere(flags);
  const volumes = await volumesToRecover(node, flags);
  if (volumes.length === 0) throw noVolumes();
  const keys = [];
  for (const path of flags.key ?? []) keys.push(await readHolderKey(path));
  const isVirtual = node.settings.card?.startsWith('virtual:') === true;
  const setting = {
    input: new InputLines(),
    challenges: flags.json ? process.stderr : process.stdout,
    showCode: await codeFormatter(flags.words),
    // --card names the new node card, so it must not narrow the search for holders'.
    holderContext: (selector: string | undefined) => holderContext(flags, selector ?? ''),
    holderCards: flags['holder-card'] ?? (isVirtual ? [] : [undefined]),
  };
  const isForBoot = node.settings.initramfs && !flags['read-only'];
  const before = await conditionOf(volumes);
  const keptBefore = node.context.handover?.list('recovered').length;
  try {
    const outcome = await (isForBoot ? recoverForBoot : recover)(node.context, volumes, {
      keys,
      noOpen: !flags.open,
      readOnly: flags['read-only'],
      keepOldCard: flags['keep-old-card'],
      staged: flags.staged,
      gather: (collector, sharing) => new ShareDialogue(setting, collector, sharing).run(),
      confirm(question) {
        setting.input.releaseKeyboard();
        return confirm(question, flags.yes);
      },
    });
    const kept = unfinishedRecovery(node.context);
    const changed = isForBoot
      ? keptBefore !== node.context.handover?.list('recovered').length
      : !isDeepStrictEqual(before, await conditionOf(volumes));
    if (outcome.card && !changed)
      tell('The volumes were sealed to this card already, so nothing was changed');
    if (isForBoot) tellBootOutcome(outcome, flags.open ? kept : undefined);
    else tellOutcome(outcome, kept);
    if (flags.json) {
      const recovered = outcome.recovered.map(({ name }) => name);
      printJson({ changed, card: outcome.card ?? null, recovered, failures: failuresJson(outcome.failures) });
    }
  } finally {
    setting.input.close();
  }
}

export function recoverCommands(parser: Argv<GlobalFlags>): void {
  parser.command(
    'recover [volumes..]',
    "Open the volumes with the holders' help, and let a new card take over",
    (command) =>
      command
        .positional('volumes', {
          type: 'string',
          array: true,
          describe: "The node's other volumes are recovered with them",
        })
        .option('key', {
          type: 'string',
          array: true,
          requiresArg: true,
          describe: "A holder's private key file; repeat it",
        })
        .option('holder-card', {
          type: 'string',
          array: true,
          requiresArg: true,
          describe: "A holder's card, named as for --card; repeat it",
        })
        .option('words', wordsOption)
        .option('open', {
          type: 'boolean',
          default: true,
          describe: 'Map or mount the volumes; --no-open only tests their keys',
        })
        .option('staged', {
          type: 'boolean',
          describe: 'Ask the staged holders first, after a rotation was cut short',
        })
        .option('read-only', {
          type: 'boolean',
          describe:
            "Only open the named volumes for reading, as with a dead machine's disk. No card takes over",
        })
        .option('keep-old-card', {
          type: 'boolean',
          conflicts: 'read-only',
          describe: 'For a clone: register the new card, and leave the old one to its own node',
        })
        .option('yes', yesOption)
        .option('json', {
          ...jsonOption,
          describe: 'Print the outcome as JSON, and challenges on standard error',
        })
        .example('$0 recover /dev/sdb', "Print challenges, and take responses and holders' cards")
        .example('$0 recover /dev/sdb --key safe.pem', 'With one share from an offline key'),
    (flags) => runRecover(flags),
  );

  parser.command(
    'respond [challenge]',
    "Answer a challenge with a holder's card or key",
    (command) =>
      command
        .positional('challenge', { type: 'string', describe: 'Its file. Without one, paste it' })
        .nargs('challenge', 1)
        .option('key', {
          type: 'string',
          requiresArg: true,
          describe: "The holder's private key file, in place of a card",
        })
        .option('words', wordsOption)
        .option('yes', yesOption)
        .example('$0 respond challenge.txt', ''),
    (flags) => respond(flags),
  );
}
